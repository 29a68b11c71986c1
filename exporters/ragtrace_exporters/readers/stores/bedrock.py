"""Amazon Bedrock's knowledge bases."""

from typing import Any

from ragtrace_exporters.readers.values import get


def read(result: Any) -> list[dict[str, Any]] | None:
    found = get(result, "retrievalResults")
    return list(map(read_reference, found)) if isinstance(found, list) else None


def read_reference(reference: Any) -> dict[str, Any]:
    about = get(reference, "metadata")
    places = (get(place, "uri") or get(place, "url") for place in (get(reference, "location") or {}).values())
    return {
        "id": get(about, "x-amz-bedrock-kb-chunk-id"),
        "score": get(reference, "score"),
        "text": get(get(reference, "content"), "text"),
        "source": next(filter(None, places), None),
        "page": get(about, "x-amz-bedrock-kb-document-page-number"),
        "metadata": about,
    }
