"""Elasticsearch's and OpenSearch's response objects, which wrap the body that the server sent."""

from collections.abc import Mapping
from typing import Any

from ragtrace_exporters.readers.values import get, get_stored


def read(result: Any) -> list[Any] | None:
    if isinstance(get_stored(result, "_l_"), list):  # the query DSL's `hits`
        return list(result)
    # The query DSL keeps the body in `_d_`.
    body = result if isinstance(result, Mapping) else get_stored(result, "_d_") or get(result, "body")
    hits = get(get(body, "hits"), "hits") if isinstance(body, Mapping) else None
    return hits if isinstance(hits, list) else None


def read_hit(hit: Any) -> dict[str, Any] | None:
    """A hit of the query DSL: the fields are its own, while the id and score are in `meta`."""
    fields, about = get_stored(hit, "_d_"), get_stored(get_stored(hit, "meta"), "_d_")
    if not (isinstance(fields, dict) and isinstance(about, dict)):
        return None
    return {"id": about.get("id"), "score": about.get("score"), "metadata": fields}
