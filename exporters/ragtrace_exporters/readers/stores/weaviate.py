"""Weaviate's query results. A distance is no score."""

from typing import Any

from ragtrace_exporters.readers.values import get


def read(result: Any) -> list[Any] | None:
    objects = get(result, "objects")
    return objects if isinstance(objects, list) and (not objects or read_hit(objects[0])) else None


def read_hit(hit: Any) -> dict[str, Any] | None:
    if (name := get(hit, "uuid")) is None or not isinstance(properties := get(hit, "properties"), dict):
        return None
    about = get(hit, "metadata")
    # A vector search that is asked for a score answers 0.
    score = get(about, "score") if get(about, "distance") is None else get(about, "score") or None
    return {"id": name, "score": get(about, "certainty") if score is None else score, "metadata": properties}
