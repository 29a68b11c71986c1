"""The stream helpers of Anthropic and OpenAI, which gather the reply themselves however the app reads them."""

from typing import Any

from ragtrace_exporters.readers.replies import read_reply
from ragtrace_exporters.readers.reply_parts import Reply, is_litellm_hit
from ragtrace_exporters.readers.results.outcome import Outcome
from ragtrace_exporters.readers.values import first_field, get


def read_snapshot(stream: Any) -> Outcome | None:
    snapshot = first_field(stream, ("current_message_snapshot", "current_completion_snapshot"))
    if snapshot is None:  # the Responses helper has no public way to look without reading on
        snapshot = get(get(stream, "_state"), "_completed_response")
    return None if snapshot is None else Outcome(read_reply(snapshot))


def read_cached_stream(stream: Any) -> Outcome | None:
    """When litellm replays a stream from its cache, the stream says so and its pieces do not."""
    return Outcome(Reply(free=True)) if hasattr(stream, "__anext__") and is_litellm_hit(stream) else None


def read_chat_event(event: Any) -> Reply | None:
    """`chat.completions.stream()` passes each chunk on, and then repeats its parts in events of their own."""
    if not isinstance(kind := get(event, "type"), str):
        return None
    if kind == "chunk" and get(event, "snapshot") is not None:
        return read_reply(get(event, "chunk"))
    return Reply() if kind in ("content.done", "refusal.done") else None
