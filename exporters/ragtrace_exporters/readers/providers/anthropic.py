"""Anthropic's Messages."""

from typing import Any

from ragtrace_exporters.readers.reply_parts import Cited, Reply, citing, reply_with_usage, text_in
from ragtrace_exporters.readers.values import get


def read_message(value: Any) -> Reply | None:
    if not isinstance(kind := get(value, "type"), str) or kind != "message":
        return None
    if (content := get(value, "content")) is None:
        return None
    blocks = content if isinstance(content, list) else ()
    cited = [_cited(citation) for block in blocks for citation in get(block, "citations") or ()]
    return reply_with_usage(text_in(content), value, "anthropic", citing(cited))


def read_event(event: Any) -> Reply | None:
    if not isinstance(kind := get(event, "type"), str):
        return None
    if kind == "content_block_delta":
        delta = get(event, "delta")
        if (text := get(delta, "text")) is None and (citation := get(delta, "citation")) is not None:
            return Reply(grounding=citing([_cited(citation)]))
        return Reply(text_in(text))
    if kind in ("message_start", "message_delta"):
        return reply_with_usage(None, get(event, "message") or event, "anthropic")
    # The stream helper repeats each delta as a `text` event, which has a snapshot.
    return Reply() if kind.endswith(("_start", "_stop")) or get(event, "snapshot") is not None else None


def _cited(citation: Any) -> Cited:
    name = get(citation, "source") or get(citation, "url") or get(citation, "file_id")
    return Cited(name, get(citation, "cited_text"), get(citation, "document_title") or get(citation, "title"))
