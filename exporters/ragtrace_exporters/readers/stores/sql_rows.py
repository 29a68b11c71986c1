"""Rows of a database query, as pgvector's users get them from psycopg, asyncpg or SQLAlchemy."""

import numbers
import re
import uuid
from collections.abc import Mapping
from typing import Any

from ragtrace_exporters.readers.limits import UnknownShape
from ragtrace_exporters.readers.values import get_stored, is_prose

# Without its adapter, a vector column arrives as text.
_VECTOR = re.compile(r"\[[-\d.,e]+\]")


def read_hit(row: Any) -> Any:
    """A row whose columns have names."""
    kind = type(row)
    if hasattr(kind, "_asdict"):
        columns = row._asdict()
    elif hasattr(kind, "keys") and hasattr(kind, "__getitem__") and not isinstance(row, Mapping):
        columns = {name: row[name] for name in row.keys()}  # noqa: SIM118 - iterating gives the values
    else:
        return None
    entities = [state for value in columns.values() if (state := get_stored(value, "_sa_instance_state"))]
    if len(entities) == 1:
        # Only what is loaded: asking a mapped object for anything else would run a query.
        return {**entities[0].dict, **columns}
    return dict(columns)


def read_unnamed(row: tuple[Any, ...]) -> dict[str, Any]:
    """The id comes first. The text and the score are known by their kind, if there is just one of it."""
    is_text = isinstance(row[0], str) and is_prose(row[0])
    name, rest = (None, row) if is_text else (row[0], row[1:])
    strings = [value for value in rest if isinstance(value, str) and not _VECTOR.fullmatch(value)]
    texts = [text for text in strings if is_prose(text)] or strings
    scores = [value for value in rest if isinstance(value, float)]
    could_be_id = [value for value in row if isinstance(value, str | numbers.Integral | uuid.UUID)]
    if len(texts) != 1 or not could_be_id or could_be_id[0] is not row[0] or (is_text and len(could_be_id) > 1):
        raise UnknownShape(f"a tuple of {len(row)}")
    about = next((value for value in rest if isinstance(value, dict)), None)
    return {"id": name, "text": texts[0], "score": scores[0] if len(scores) == 1 else None, "metadata": about}
