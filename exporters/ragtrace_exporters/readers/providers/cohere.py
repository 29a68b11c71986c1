"""Cohere's Chat, in versions 1 and 2. Its replies do not name the model."""

from typing import Any

from ragtrace_exporters.readers.reply_parts import Cited, Grounding, Reply, citing, text_in
from ragtrace_exporters.readers.usage import read_usage
from ragtrace_exporters.readers.values import get


def read_chat(value: Any) -> Reply | None:
    if (billed := get(get(value, "usage") or get(value, "meta"), "billed_units")) is None:
        return None
    message = get(value, "message") or value
    text = text_in(get(message, "content")) or text_in(get(value, "text"))
    return Reply(text, read_usage(billed), None, "cohere", grounding=_grounding(get(message, "citations")))


def read_event(event: Any) -> Reply | None:
    if not isinstance(kind := get(event, "type") or get(event, "event_type"), str):
        return None
    message = get(get(event, "delta"), "message")
    if kind == "content-delta":
        return Reply(text_in(get(get(message, "content"), "text")))
    if kind == "citation-start":
        return Reply(grounding=_grounding([get(message, "citations")]))
    if kind in ("message-end", "stream-end"):
        whole = read_chat(get(event, "delta") or get(event, "response"))
        return whole._replace(text=None) if whole else Reply()
    return Reply() if kind == "tool-calls-chunk" or kind == "tool-calls-generation" else None


def _grounding(citations: Any) -> Grounding | None:
    cited = []
    for citation in citations or ():
        if get(citation, "type") in ("PLAN", "THINKING_CONTENT"):
            continue
        cited += [Cited(name) for name in get(citation, "document_ids") or ()]
        for source in get(citation, "sources") or ():
            document = get(source, "document") or get(source, "tool_output")
            quote = get(document, "text") or get(document, "snippet") or get(document, "content")
            cited.append(Cited(get(source, "id"), text_in(quote)))
    return citing(cited)
