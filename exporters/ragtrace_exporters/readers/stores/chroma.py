"""Chroma's results: a list per field, and for a query one such list per question. A distance is no score."""

import itertools
from collections.abc import Mapping
from typing import Any


def read(result: Any) -> list[dict[str, Any]] | None:
    if not (isinstance(result, Mapping) and "metadatas" in result and isinstance(result.get("ids"), list)):
        return None
    columns = [result.get(name) or [] for name in ("ids", "documents", "metadatas")]
    if columns[0] and isinstance(columns[0][0], list):
        columns = [list(itertools.chain.from_iterable(column)) for column in columns]
    return [{"id": name, "text": text, "metadata": about} for name, text, about in itertools.zip_longest(*columns)]
