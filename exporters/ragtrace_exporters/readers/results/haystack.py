"""Haystack's messages and answers, and the dicts in which components and pipelines return them."""

from typing import Any

from ragtrace_exporters.readers.reply_parts import Reply, reply_with_usage, text_in
from ragtrace_exporters.readers.results.outcome import Outcome
from ragtrace_exporters.readers.values import get

# An answer builder comes after the generator, so it has the last word.
_SOCKETS = ("answers", "last_message", "replies")


def read_object(value: Any) -> Outcome | None:
    if not isinstance(meta := get(value, "meta"), dict) or type(value) is dict:
        return None
    if isinstance(documents := get(value, "documents"), list):  # GeneratedAnswer
        return Outcome(reply_with_usage(text_in(get(value, "data")), meta, None), documents)
    if get(value, "role") is not None:  # ChatMessage
        return Outcome(reply_with_usage(text_in(get(value, "text")), meta, None))
    return None


def read_outputs(result: dict[Any, Any]) -> Outcome | None:
    """One component's outputs, or a pipeline's, which has those of each component under its name."""
    components = [result, *(outputs for outputs in result.values() if type(outputs) is dict)]
    for socket in _SOCKETS:
        found = [outcome for outputs in components if socket in outputs and (outcome := _read_socket(outputs, socket))]
        if len(found) == 1:
            return found[0]
        if found:
            return Outcome(doubt=f"{len(found)} components returned {socket}, so the answer is unknown; pass extract=")
    return None


def _read_socket(outputs: dict[Any, Any], socket: str) -> Outcome | None:
    value = outputs[socket]
    first = value[0] if type(value) is list and value else value
    if socket == "replies" and isinstance(first, str):
        meta = outputs.get("meta")
        return Outcome(reply_with_usage(first, meta[0] if type(meta) is list and meta else None, None))
    outcome = read_object(first)
    if outcome and socket == "last_message" and any(get(m, "tool_calls") for m in outputs.get("messages") or ()):
        reply = Reply(outcome.reply.text, model=outcome.reply.model)
        return Outcome(reply, doubt="the agent's last message has the usage of one call only, which is left out")
    return outcome
