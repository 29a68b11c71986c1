"""Readers of search results that are not a plain list of chunks.

A reader takes a whole result, and returns None unless the result is of its kind. Otherwise it returns one item per hit,
in a form that `chunks.read_chunk` knows, such as `{"id": ..., "score": ..., "text": ..., "metadata": ...}`.
"""

from collections.abc import Callable, Collection
from typing import Any

from ragtrace_exporters.readers.stores import chroma, data_frame, score_columns

# The first reader that answers wins.
STORE_READERS: tuple[Callable[[Any], Collection[Any] | None], ...] = (
    score_columns.read,
    data_frame.read,
    chroma.read,
)
