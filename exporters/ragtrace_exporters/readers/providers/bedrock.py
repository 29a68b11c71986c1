"""Amazon Bedrock's Converse and ConverseStream, and its knowledge bases' RetrieveAndGenerate."""

from typing import Any

from ragtrace_exporters.contract import text_hash
from ragtrace_exporters.readers.reply_parts import Cited, Reply, citing, reply_with_usage, text_in
from ragtrace_exporters.readers.stores.bedrock import read_reference
from ragtrace_exporters.readers.values import get

_ONLY_CITED = "RetrieveAndGenerate shows only the passages that it cites; call Retrieve to trace the search"


def read_converse(value: Any) -> Reply | None:
    if (message := get(get(value, "output"), "message")) is not None:
        content, cited = get(message, "content"), []
        if isinstance(content, list):
            cited = [_cited(one) for block in content for one in get(get(block, "citationsContent"), "citations") or ()]
            content = [part for block in content for part in get(get(block, "citationsContent"), "content") or [block]]
        return reply_with_usage(text_in(content), value, "aws.bedrock", citing(cited))
    if isinstance(value, dict) and ("contentBlockDelta" in value or get(value.get("metadata"), "usage")):
        delta = get(value.get("contentBlockDelta"), "delta")
        grounding = citing([_cited(citation)]) if (citation := get(delta, "citation")) else None
        return reply_with_usage(text_in(get(delta, "text")), value.get("metadata"), "aws.bedrock", grounding)
    return None


def read_generated(value: Any) -> Reply | None:
    if not (isinstance(value, dict) and "sessionId" in value and (text := text_in(get(value.get("output"), "text")))):
        return None
    references = [
        one for citation in value.get("citations") or () for one in get(citation, "retrievedReferences") or ()
    ]
    cited = [Cited(one["id"] or text_hash(one["text"] or ""), one["text"]) for one in map(read_reference, references)]
    return Reply(text, provider="aws.bedrock", grounding=citing(cited), warning=_ONLY_CITED)


def _cited(citation: Any) -> Cited:
    name = get(citation, "source") or get(get(get(citation, "location"), "web"), "url")
    return Cited(name, text_in(get(citation, "sourceContent")), get(citation, "title"))
