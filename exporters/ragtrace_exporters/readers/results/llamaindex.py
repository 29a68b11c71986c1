"""What LlamaIndex's models, query engines, chat engines and agents return."""

from typing import Any

from ragtrace_exporters.readers.replies import read_reply
from ragtrace_exporters.readers.reply_parts import Reply, text_in
from ragtrace_exporters.readers.results.outcome import Outcome, text_of_output
from ragtrace_exporters.readers.usage import read_usage
from ragtrace_exporters.readers.values import get


def read_engine_response(value: Any) -> Outcome | None:
    if not isinstance(nodes := get(value, "source_nodes"), list) or get(value, "answer") is not None:
        return None
    output = get(value, "response") or get(value, "response_txt") or None
    return Outcome(Reply(text_of_output(output)), nodes, None if isinstance(output, str) else output)


def read_model_response(value: Any) -> Outcome | None:
    """A ChatResponse or a CompletionResponse. In a stream, each has all the text so far."""
    if not isinstance(extra := get(value, "additional_kwargs"), dict) or not hasattr(value, "raw"):
        return None
    text = text_in(get(get(value, "message"), "content")) or text_in(get(value, "text"))
    reply = read_reply(value.raw)
    return Outcome(reply._replace(text=text, tokens=reply.tokens or read_usage(extra)))


def read_agent_output(value: Any) -> Outcome | None:
    if get(value, "current_agent_name") is None or get(message := get(value, "response"), "role") is None:
        return None
    output = get(value, "structured_response")
    reply = read_reply(get(value, "raw"))._replace(text=text_of_output(output or get(message, "content")))
    if get(value, "tool_calls") and reply.tokens is not None:
        doubt = "the agent's output has the usage of its last call only, which is left out"
        return Outcome(reply._replace(tokens=None), output=output, doubt=doubt)
    return Outcome(reply, output=output)


def read_piece(piece: Any) -> Reply | None:
    """A piece has the text so far beside its `delta`, and an agent's other events repeat it."""
    if isinstance(get(piece, "additional_kwargs"), dict):
        outcome = read_model_response(piece)
        return outcome and outcome.reply._replace(text=text_in(get(piece, "delta")))
    if get(piece, "current_agent_name") is not None:
        return Reply(text_in(get(piece, "delta")))
    return None
