"""A model server's replies in the wire formats of OpenAI and Anthropic, whole or streamed."""

import json

PIECES = ["You get ", "24 days."]
ANSWER = "".join(PIECES)
GPT, CLAUDE = "gpt-4o-mini", "claude-sonnet-4-5"


def respond(request, body):
    asked = json.loads(body)
    api = {"completions": chat, "responses": responses, "messages": messages}[request.path.rsplit("/")[-1]]
    whole, events = api(asked)
    if not asked.get("stream"):
        return 200, {}, whole
    lines = [(f"event: {e['type']}\n" if "type" in e else "") + f"data: {json.dumps(e)}\n\n" for e in events]
    return 200, {"Content-Type": "text/event-stream"}, "".join([*lines, "data: [DONE]\n\n" * (api is chat)]).encode()


def chat(asked):
    usage = {"prompt_tokens": 1000, "completion_tokens": 20, "total_tokens": 1020}
    head = {"id": "c", "created": 1, "model": asked["model"], "object": "chat.completion.chunk"}
    deltas = [{"role": "assistant", "content": ""}, *({"content": piece} for piece in PIECES), {}]
    events = [head | {"choices": [{"index": 0, "delta": d, "finish_reason": None if d else "stop"}]} for d in deltas]
    choice = {"index": 0, "message": {"role": "assistant", "content": ANSWER}, "finish_reason": "stop"}
    whole = head | {"object": "chat.completion", "choices": [choice], "usage": usage}
    return whole, [*events, head | {"choices": [], "usage": usage}]


def responses(asked):
    part = {"type": "output_text", "text": ANSWER, "annotations": []}
    item = {"type": "message", "id": "m", "role": "assistant", "status": "completed", "content": [part]}
    usage = {"input_tokens": 1000, "output_tokens": 20, "total_tokens": 1020}
    usage |= {"input_tokens_details": {"cached_tokens": 0}, "output_tokens_details": {"reasoning_tokens": 0}}
    head = {"id": "r", "object": "response", "created_at": 1, "model": asked["model"], "output": []}
    whole = head | {"status": "completed", "output": [item], "usage": usage}
    at = {"item_id": "m", "output_index": 0, "content_index": 0, "logprobs": []}
    events = [
        {"type": "response.created", "response": head},
        {"type": "response.output_item.added", "output_index": 0, "item": item | {"content": []}},
        {"type": "response.content_part.added", "part": part | {"text": ""}, **at},
        *({"type": "response.output_text.delta", "delta": piece, **at} for piece in PIECES),
        {"type": "response.output_text.done", "text": ANSWER, **at},
        {"type": "response.output_item.done", "output_index": 0, "item": item},
        {"type": "response.completed", "response": whole},
    ]
    return whole, [event | {"sequence_number": number} for number, event in enumerate(events)]


def messages(asked):
    head = {"id": "m", "type": "message", "role": "assistant", "model": asked["model"], "content": []}
    events = [
        {"type": "message_start", "message": head | {"usage": {"input_tokens": 1000, "output_tokens": 1}}},
        {"type": "content_block_start", "index": 0, "content_block": {"type": "text", "text": ""}},
        *({"type": "content_block_delta", "index": 0, "delta": {"type": "text_delta", "text": p}} for p in PIECES),
        {"type": "content_block_stop", "index": 0},
        {"type": "message_delta", "delta": {"stop_reason": "end_turn"}, "usage": {"output_tokens": 20}},
        {"type": "message_stop"},
    ]
    usage = {"input_tokens": 1000, "output_tokens": 20}
    return head | {"content": [{"type": "text", "text": ANSWER}], "usage": usage}, events
