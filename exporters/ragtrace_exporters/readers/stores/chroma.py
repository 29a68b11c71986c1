"""Chroma's results: a list per field, and for a query one such list per question. A distance is no score."""

import itertools
from collections.abc import Mapping
from typing import Any

from ragtrace_exporters.readers.values import is_prose


def read(result: Any) -> list[dict[str, Any]] | None:
    if not (isinstance(result, Mapping) and "metadatas" in result and isinstance(result.get("ids"), list)):
        return None
    columns = [result.get(name) or [] for name in ("ids", "documents", "metadatas")]
    if columns[0] and isinstance(columns[0][0], list):
        columns = [list(itertools.chain.from_iterable(column)) for column in columns]
    rows = itertools.zip_longest(*columns)
    return list({name: {"id": name, "text": text, "metadata": about} for name, text, about in rows}.values())


def read_column(lists: list[Any]) -> list[Any]:
    """A query's `documents` or `ids` alone. Other lists of lists, such as `[id, text]` pairs, stay."""
    if not all(type(inner) is list for inner in lists):
        return lists
    values = list(itertools.chain.from_iterable(lists))
    if not all(type(value) is str for value in values):
        return lists
    has_spaces = [" " in value or is_prose(value) for value in values]
    if all(has_spaces) and any(map(is_prose, values)):
        return [value if is_prose(value) else {"text": value} for value in dict.fromkeys(values)]
    are_pairs = len(lists) > 1 and all(len(inner) == 2 for inner in lists)
    return lists if any(has_spaces) or are_pairs else list(dict.fromkeys(values))
