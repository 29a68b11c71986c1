"""A pair of equally long lists or arrays: the hits, and their scores."""

from typing import Any

from ragtrace_exporters.readers.stores.faiss import without_padding
from ragtrace_exporters.readers.values import finite


def read(result: Any) -> list[tuple[Any, Any]] | None:
    if isinstance(result, tuple) and len(result) == 2 and _is_column(result[0]) and _is_column(result[1]):
        hits, scores = result
        if len(hits) == len(scores) and all(finite(score) is not None for score in scores):
            return without_padding(list(zip(hits, scores, strict=True)))
    return None


def _is_column(value: object) -> bool:
    return isinstance(value, list) or getattr(value, "ndim", None) == 1
