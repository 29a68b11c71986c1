"""FAISS's `(distances, indices)`, or the indices alone. It pads with -1 when it finds fewer than it was asked for."""

import numbers
from typing import Any

from ragtrace_exporters.readers.limits import UnknownShape


def read(result: Any) -> list[Any] | None:
    if _kind(result) == "i":
        return _ids(_rows(result))
    if not (isinstance(result, tuple) and len(result) == 2):
        return None
    kinds = _kind(result[0]), _kind(result[1])
    is_nested = getattr(result[0], "ndim", None) == 2
    if kinds == ("f", "i") or (kinds == ("i", "f") and is_nested):
        measures, ids = map(_rows, result if kinds[0] == "f" else result[::-1])
    elif is_nested:
        raise UnknownShape("two arrays, of which either or neither could be the ids")
    else:
        return None
    if len(ids) != 1:
        return _ids(ids)
    hits = [(name, measure) for name, measure in zip(ids[0], measures[0], strict=True) if name != -1]
    # The best comes first, so only numbers that fall are similarities. A distance is no score.
    return hits if hits and hits[0][1] > hits[-1][1] else _ids(ids)


def without_padding(hits: list[Any]) -> list[Any]:
    """For indices, or pairs of index and distance, that the app has put into a list."""
    return [hit for hit in hits if not _is_padding(hit)] if hits and _is_padding(hits[-1]) else hits


def _is_padding(hit: Any) -> bool:
    name = hit[0] if type(hit) is tuple and hit else hit
    return type(name) is not str and isinstance(name, numbers.Integral) and int(name) == -1


def _kind(column: Any) -> str | None:
    """NumPy's letter for the kind of number: `i` or `f`."""
    if type(column) is list:
        return {int: "i", float: "f"}.get(type(column[0])) if column else None
    return getattr(getattr(column, "dtype", None), "kind", None) if getattr(column, "ndim", 0) in (1, 2) else None


def _rows(column: Any) -> list[list[Any]]:
    if type(column) is list:
        return [column]
    return list(column.tolist()) if column.ndim == 2 else [column.tolist()]


def _ids(rows: list[list[Any]]) -> list[Any]:
    return list(dict.fromkeys(name for row in rows for name in row if name != -1))
