"""A pandas data frame with a row per hit."""

from typing import Any

from ragtrace_exporters.readers.limits import MAX_CHUNKS, UnknownShape


def read(result: Any) -> list[dict[str, Any]] | None:
    if not hasattr(type(result), "columns"):
        return None
    if not hasattr(type(result), "iloc"):
        # Another library's table. Iterating over it would give its columns.
        raise UnknownShape(type(result).__name__)
    return list(result.iloc[: MAX_CHUNKS + 1].to_dict("records"))
