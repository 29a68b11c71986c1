"""A passage that is written as an object: its id, its text and where it comes from."""

from collections.abc import Iterable, Mapping
from typing import Any

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read import cells
from ragtrace_evaluator.read.columns import key_of
from ragtrace_evaluator.read.layouts import NESTS, ORIGIN
from ragtrace_exporters.contract import Chunk, text_hash

_TEXTS = [
    "text",
    "page_content",
    "content",
    "snippet",
    "evidence_text",
    "quote",
    "excerpt",
    "passage",
    "fact",
    "evidence",
]
_ORIGIN = {name: (name, *field.aliases.split()) for name, field in ORIGIN.items()}
_ORIGIN["document_id"] = ("document_id", "doc_id", "ref_doc_id", "document", "doc")


def flattened(item: Mapping[Any, Any]) -> dict[str, Any]:
    """Its own keys, and behind them those of its metadata."""
    own = {key_of(key): value for key, value in item.items() if value is not None}
    inner = (nest for key in NESTS if isinstance(nest := own.get(key), dict))
    return {key_of(key): value for nest in inner for key, value in nest.items()} | own


def first_of(flat: Mapping[str, Any], keys: Iterable[str]) -> str | None:
    return next((found for key in keys if key in flat and (found := cells.scalar(flat[key])) is not None), None)


def text_of(flat: Mapping[str, Any]) -> str | None:
    return next((flat[key] for key in _TEXTS if isinstance(flat.get(key), str)), None)


def origin_of(flat: Mapping[str, Any]) -> dict[str, str]:
    return {name: found for name, keys in _ORIGIN.items() if (found := first_of(flat, keys)) is not None}


def as_chunk(item: Mapping[str, Any], name: Any = None) -> dict[str, Any] | None:
    """In the contract's shape. None if nothing identifies it."""
    flat = flattened(item)
    text, origin = text_of(flat), origin_of(flat)
    own = next((item[key] for key in ("chunk_id", "id") if item.get(key) not in (None, "")), None)
    named = (name, own, first_of(flat, ("chunk_id",)), None if text is None else text_hash(text)[:19])
    whole = origin.get("source") or origin.get("document_id")
    place = whole and whole + (f"#page={origin['page']}" if "page" in origin else "")
    if (chunk_id := next((found for found in (*named, place) if found not in (None, "")), None)) is None:
        return None
    kept = {key: item[key] for key in Chunk.__struct_fields__ if item.get(key) is not None}
    return {**kept, **origin, "chunk_id": chunk_id, "text": text}


def passages_as_chunks(passages: Any, ids: Any, sources: Any, place: str) -> list[dict[str, Any]]:
    """`ids` and `sources` describe the passages if there is one for each."""
    if not isinstance(passages, list):
        raise InputError(f"{place}: field 'contexts': expected a list of passages")
    ids, sources = (
        given if isinstance(given, list) and len(given) == len(passages) else [None] * len(passages)
        for given in (ids, sources)
    )
    chunks: dict[str, dict[str, Any]] = {}
    for passage, name, source in zip(passages, ids, sources, strict=True):
        if isinstance(passage, str) and source is None and not isinstance(name, dict):
            chunk_id = text_hash(passage)[:19] if name in (None, "") else name
            chunks.setdefault(str(chunk_id), {"chunk_id": chunk_id, "text": passage})
            continue
        item = passage if isinstance(passage, dict) else {"text": passage}
        told = origin_of(flattened(source if isinstance(source, dict) else {"source": source}))
        if isinstance(name, dict):
            told, name = told | origin_of(flattened(name)), name.get("chunk_id")
        if (chunk := as_chunk(item, name)) is None:
            raise InputError(f"{place}: field 'contexts': each passage must be text, or have text or an id")
        chunks.setdefault(str(chunk["chunk_id"]), told | chunk)
    return list(chunks.values())
