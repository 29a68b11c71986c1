"""An Arrow table or record batch with a row per hit, as LanceDB and DuckDB return, or one of its columns."""

from typing import Any

from ragtrace_exporters.readers.limits import MAX_CHUNKS


def read(result: Any) -> list[Any] | None:
    if not (hasattr(type(result), "to_pylist") and hasattr(type(result), "slice")):
        return None
    if hasattr(type(result), "column_names"):
        # Vectors are most of such a table, and slow to turn into Python's numbers.
        result = result.select(
            [place for place, field in enumerate(result.schema) if "list<" not in str(field.type)[:17]]
        )
    return list(result.slice(0, MAX_CHUNKS + 1).to_pylist())
