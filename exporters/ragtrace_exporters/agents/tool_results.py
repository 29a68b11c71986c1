"""Chunks from what a tool told the model, when no retriever's span lists them."""

import ast
from collections.abc import Iterable
from typing import Any

from ragtrace_exporters.contract import Chunk, text_hash
from ragtrace_exporters.jsontext import dumps, loads
from ragtrace_exporters.readers.chunks import read_chunk

_IDS = ("chunk_id", "id")
_TEXTS = ("text", "page_content", "content")
_NO_EVIDENCE = frozenset((*_IDS, *_TEXTS, "score"))
_MAX_REPR_CHARS = 200_000


def chunks_of_results(results: Iterable[str]) -> list[Chunk]:
    """Documents keep their ids. Any other result is one chunk, named by its hash."""
    found: dict[str | int, Chunk] = {}
    for result in results:
        for chunk in _documents(result) or [Chunk(text_hash(result), text=result)]:
            if chunk.chunk_id in found and found[chunk.chunk_id].text != chunk.text:
                chunk.chunk_id = text_hash(chunk.text or "")  # each search may number its hits from 1
            found.setdefault(chunk.chunk_id, chunk)
    return list(found.values())


def _documents(result: str) -> list[Chunk]:
    items = _parsed(result)
    if isinstance(items, dict):
        items = next(iter(items.values())) if len(items) == 1 else [items]
    if not isinstance(items, list) or not all(map(_is_document, items)):
        return []
    chunks = list(map(read_chunk, items))
    for chunk, item in zip(chunks, items, strict=True):
        if item.keys() - _NO_EVIDENCE:
            # The model read the other fields too, and a claim may rest on them.
            chunk.text = dumps({key: value for key, value in item.items() if key != "score"}).decode()
    return chunks


def _is_document(item: Any) -> bool:
    return (
        isinstance(item, dict)
        and any(type(item.get(key)) in (str, int) and item[key] != "" for key in _IDS)
        and any(isinstance(item.get(key), str) and item[key] for key in _TEXTS)
    )


def _parsed(result: str) -> Any:
    """JSON, or the repr that some frameworks send in its place."""
    if (value := loads(result)) is not None or not result.startswith(("[{'", "{'")) or len(result) > _MAX_REPR_CHARS:
        return value
    try:
        return loads(dumps(ast.literal_eval(result)).decode())
    except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError, OverflowError):
        return None
