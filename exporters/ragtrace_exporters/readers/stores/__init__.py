"""Readers of search results that are not a plain list of chunks.

A reader takes a whole result, and returns None unless the result is of its kind. Otherwise it returns one item per hit,
in a form that `chunks.read_chunk` knows, such as `{"id": ..., "score": ..., "text": ..., "metadata": ...}`.
"""

from collections.abc import Callable, Collection
from typing import Any

from ragtrace_exporters.readers.stores import (
    arrow,
    bedrock,
    chroma,
    data_frame,
    elasticsearch,
    faiss,
    score_columns,
    sql_rows,
    weaviate,
)

# The first reader that answers wins.
STORE_READERS: tuple[Callable[[Any], Collection[Any] | None], ...] = (
    faiss.read,
    score_columns.read,
    arrow.read,
    data_frame.read,
    chroma.read,
    elasticsearch.read,
    weaviate.read,
    bedrock.read,
)
# The same for a single hit, since apps also pass on lists of them.
HIT_READERS: tuple[Callable[[Any], Any], ...] = (elasticsearch.read_hit, weaviate.read_hit, sql_rows.read_hit)
