"""The runs of pydantic-ai and OpenAI Agents, finished or still streaming."""

from typing import Any

from msgspec.structs import replace

from ragtrace_exporters.readers.replies import read_reply
from ragtrace_exporters.readers.reply_parts import Reply, text_in
from ragtrace_exporters.readers.results.outcome import Outcome, of_run
from ragtrace_exporters.readers.usage import read_usage
from ragtrace_exporters.readers.values import get


def read_pydantic_ai(run: Any) -> Outcome | None:
    if not callable(get(run, "new_messages")):
        return None
    responses = [message for message in run.new_messages() if get(message, "kind") == "response"]
    last = get(run, "response") or (responses[-1] if responses else None)
    if (output := get(run, "output")) is None:  # a streamed run
        parts = [part for part in get(last, "parts") or () if get(part, "part_kind") == "text"]
        output = "".join(part.content for part in parts) or None
    usage = get(run, "usage")
    if get(usage, "input_tokens") is None and callable(usage):  # a method before version 2
        usage = usage()
    if (tokens := read_usage(usage)) is not None:
        tokens = replace(
            tokens,
            cached=get(usage, "cache_read_tokens") or None,
            cache_write=get(usage, "cache_write_tokens") or None,
            reasoning=get(usage, "output_reasoning_tokens") or get(get(usage, "details"), "reasoning_tokens") or None,
        )
    reply = Reply(tokens=tokens, provider=text_in(get(last, "provider_name")))
    return _without_zeros(of_run(output, reply, (get(message, "model_name") for message in (*responses, last))))


def read_openai_agents(run: Any) -> Outcome | None:
    if not isinstance(get(run, "raw_responses"), list):
        return None
    agents = [get(run, "last_agent"), *(get(item, "agent") for item in get(run, "new_items") or ())]
    models = [get(model, "model") or model for model in (get(agent, "model") for agent in agents if agent is not None)]
    if any(isinstance(model, str) for model in models):
        models = [model if isinstance(model, str) else "the default model" for model in models]
    reply = Reply(tokens=read_usage(get(get(run, "context_wrapper"), "usage")))
    return _without_zeros(of_run(get(run, "final_output"), reply, models))


def read_openai_agents_event(event: Any) -> Reply | None:
    if not isinstance(kind := get(event, "type"), str):
        return None
    if kind == "raw_response_event":
        return Reply(read_reply(get(event, "data")).text)
    return Reply() if kind.endswith("_stream_event") else None


def _without_zeros(outcome: Outcome) -> Outcome:
    """Both count from 0, and stay there when the provider reports nothing."""
    tokens = outcome.reply.tokens
    if tokens is None or tokens.prompt or tokens.completion:
        return outcome
    return outcome._replace(reply=outcome.reply._replace(tokens=None))
