"""Read chunks from whatever a retriever returns, by duck typing."""

import itertools
import numbers
import uuid
from collections.abc import Collection, Iterator, Mapping, MappingView, Sequence, Set
from typing import Any

from msgspec.structs import replace

from ragtrace_exporters.contract import Chunk, text_hash
from ragtrace_exporters.readers.limits import UnknownShape
from ragtrace_exporters.readers.origins import note_origin
from ragtrace_exporters.readers.stores import HIT_READERS, STORE_READERS, chroma, faiss, sql_rows
from ragtrace_exporters.readers.values import finite, first_field, get, identifier, is_prose

_WRAPPERS = ("chunks", "documents", "points", "matches", "hits", "results", "nodes", "source_nodes")
_IDS = ("id", "node_id", "id_", "_id")
_SCORES = ("score", "relevance_score", "_score", "_relevance_score", "similarity")
_TEXTS = ("text", "page_content", "content")
# Asked of plain data only: on a mapped object, `document` may be a relation that is loaded on demand.
_TEXT_COLUMNS = ("chunk_text", "body", "document")
_METADATA = ("metadata", "meta", "payload", "_source", "cmetadata")


def items_in(value: Any) -> Collection[Any]:
    """The collection that holds the chunks. Never an iterator, since reading one would use it up."""
    if type(value) is list:
        if not value or type(value[0]) is dict:
            return value
        return chroma.read_column(value) if type(value[0]) is list else faiss.without_padding(value)
    if isinstance(value, str | bytes | Iterator):
        raise UnknownShape(type(value).__name__)
    for read in STORE_READERS:
        if (items := read(value)) is not None:
            return items
    if type(value) is tuple and len(lists := [part for part in value if type(part) is list]) == 1 < len(value):
        return items_in(lists[0])  # the chunks beside something else, such as a prompt or a timing
    if isinstance(value, Collection) and _holds_its_items(value):
        return value
    for name in _WRAPPERS:
        if isinstance(inner := get(value, name), list | tuple | Mapping):
            return items_in(inner)
    if isinstance(value, Mapping) and all(finite(score) is not None for score in itertools.islice(value.values(), 8)):
        return value.items()
    raise UnknownShape(type(value).__name__)


def _holds_its_items(value: Any) -> bool:
    """False for a container that gives its keys or fields when iterated: they are no chunk ids."""
    if isinstance(value, Mapping) or hasattr(type(value), "_fields"):
        return False
    if isinstance(value, Sequence | Set | MappingView) or hasattr(type(value), "ndim"):
        return True
    if callable(get(value, "keys")):
        return False
    if not isinstance(first := next(iter(value), None), str):
        return True
    try:
        return bool(value[0] == first)
    except Exception:
        return False


def read_chunk(item: Any) -> Chunk:
    if type(item) is dict:
        # The common case, spelled out for speed.
        chunk_id, score, text = item.get("chunk_id") or item.get("id"), item.get("score"), item.get("text")
        if type(chunk_id) is type(text) is str and len(item) == 3 and type(score) is float and score - score == 0:
            return Chunk(chunk_id, score, text=text)
        return _read_document(item)
    if isinstance(item, str):
        return _chunk_of_text(item) if is_prose(item) else Chunk(str.__str__(item))
    if isinstance(item, Chunk):
        digest = item.text_hash if item.text is None else None
        copy = replace(item, chunk_id=str(item.chunk_id), rank=None, stage=None, text_hash=digest)
        return note_origin(copy, item, {})
    if isinstance(item, tuple | list) and not hasattr(item, "_fields"):
        if len(item) == 1 and isinstance(item, tuple):
            return read_chunk(item[0])
        if len(item) > 2 and isinstance(item, tuple):
            return _read_document(sql_rows.read_unnamed(item))
        return _read_pair(item)
    if (name := identifier(item)) is not None:
        return Chunk(name)
    for read in HIT_READERS:
        if (fields := read(item)) is not None:
            return _read_document(fields)
    return _read_document(item)


def _read_pair(pair: Any) -> Chunk:
    if len(pair) != 2:
        raise UnknownShape(f"a {type(pair).__name__} of {len(pair)}")
    item, score = pair
    if isinstance(score, str) and isinstance(item, str | numbers.Integral | uuid.UUID):
        name, text = (score, item) if isinstance(item, str) and is_prose(item) else (identifier(item), score)
        return Chunk(name, text=text) if name and not is_prose(name) else _chunk_of_text(text)
    if score is not None and not hasattr(type(score), "__float__"):
        item, score = score, item
        if not hasattr(type(score), "__float__"):
            raise UnknownShape("a pair without a score")
    chunk = read_chunk(item)
    chunk.score = finite(score)
    return chunk


def _read_document(item: Any) -> Chunk:
    node = get(item, "node")
    document = item if node is None else node
    metadata = first_field(document, _METADATA)
    metadata = metadata if isinstance(metadata, Mapping) else {}
    text = first_field(document, _TEXTS) or first_field(metadata, _TEXTS)
    if text is None:
        text = first_field(document if type(document) is dict else None, _TEXT_COLUMNS)
        text = text or first_field(metadata, _TEXT_COLUMNS[:-1])  # there, `document` is often a file's name
    text = text if isinstance(text, str) else None
    # A `chunk_id` is the user's own choice, while a store's `id` is often a fresh UUID on every indexing.
    candidates = (get(document, "chunk_id"), metadata.get("chunk_id"), first_field(document, _IDS), metadata.get("id"))
    chunk_id = next((name for name in map(identifier, candidates) if name is not None), None)
    if chunk_id is None and text is None:
        raise UnknownShape(type(item).__name__)
    score = first_field(item, _SCORES)
    version = get(document, "version") if isinstance(document, Mapping) else None  # Qdrant's is an update counter
    chunk = Chunk(
        chunk_id or text_hash(text or ""),
        score=finite(first_field(metadata, _SCORES) if score is None else score),
        version=identifier(metadata.get("version") if version is None else version),
        text_hash=digest if text is None and isinstance(digest := get(document, "text_hash"), str) else None,
        text=text,
    )
    return note_origin(chunk, document, metadata)


def _chunk_of_text(text: str) -> Chunk:
    return Chunk(text_hash(text), text=text)
