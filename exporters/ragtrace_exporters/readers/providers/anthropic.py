"""Anthropic's Messages. A whole message needs no reader, since its text is under `content`."""

from typing import Any

from ragtrace_exporters.readers.reply_parts import Reply, reply_with_usage, text_in
from ragtrace_exporters.readers.values import get


def is_message(value: Any) -> bool:
    return isinstance(kind := get(value, "type"), str) and kind == "message"


def read_event(event: Any) -> Reply | None:
    if not isinstance(kind := get(event, "type"), str):
        return None
    if kind == "content_block_delta":
        return Reply(text_in(get(get(event, "delta"), "text")))
    if kind in ("message_start", "message_delta"):
        return reply_with_usage(None, get(event, "message") or event, "anthropic")
    # The stream helper repeats each delta as a `text` event, which has a snapshot.
    return Reply() if kind.endswith(("_start", "_stop")) or get(event, "snapshot") is not None else None
