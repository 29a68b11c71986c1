"""Where a chunk comes from, under the names that loaders and frameworks give it."""

import numbers
import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

from ragtrace_exporters.contract import Chunk
from ragtrace_exporters.readers.values import get, identifier

# The likeliest first.
_SOURCES = ("source", "file_path", "filepath", "file_name", "filename", "url", "source_url", "uri", "doc_name")
_PAGES = ("page", "page_number", "page_num", "page_no", "page_label")
_SECTIONS = ("section", "section_title", "heading", "header_path")
_HEADERS = tuple(f"Header {level}" for level in range(1, 7))
_DOCUMENTS = ("document_id", "ref_doc_id", "doc_id", "source_id")
_KEYS = frozenset({*_SOURCES, *_PAGES, *_SECTIONS, *_HEADERS, *_DOCUMENTS, "relationships"})
_LONGEST = 1000
_FILE = re.compile(r"[/\\]|\.\w{2,5}$")

_LOGIN = re.compile(r"(?<=://)[^/?#]*@")
_PARAMETER = re.compile(r"([?&;#])([^?&;#=]*)=([^&;#]*)")
_SIGNED = re.compile(r"[?&][\w-]*(?:sig|signature)=", re.IGNORECASE)
_SECRET_NAME = re.compile(r"token|key|secret|auth|pass|pwd|cred|sess|jwt|ticket|^(?:code|sid)$", re.IGNORECASE)
_OPAQUE = re.compile(r"(?=.*\d)[\w.~%+/=-]{20,}", re.ASCII)


def note_origin(chunk: Chunk, document: Any, metadata: Mapping[str, Any]) -> Chunk:
    """Fill in `source`, `page`, `section` and `document_id`. A dict's own keys win over its metadata."""
    found: dict[str, Any] = {}
    for place in (metadata, document):
        if type(place) is dict:
            found.update({key: value for key in _KEYS.intersection(place) if (value := place[key]) is not None})
        elif isinstance(place, Mapping):
            found.update({key: place[key] for key in _KEYS if key in place and place[key] is not None})
        elif place is not None:
            named = ("document_id", "ref_doc_id", "source", "page", "section")
            found.update({key: value for key in named if (value := get(place, key)) is not None})
    if found:
        # In a serialised LlamaIndex node, relationship 1 is the document that it was cut from.
        parent = identifier(get(get(found.get("relationships"), "1"), "node_id"))
        chunk.document_id = next(_names(found, _DOCUMENTS), parent)
        chunk.source = _fullest(list(_names(found, _SOURCES)))
        chunk.page = next((page for key in _PAGES if (page := _page(found.get(key))) is not None), None)
        section = next(_names(found, _SECTIONS), "").strip("/") or " > ".join(_names(found, _HEADERS))
        chunk.section = section or None
    return chunk


def origin_fields(item: Mapping[str, Any]) -> dict[str, Any]:
    """The same, as keys of the contract, for a chunk that is plain data."""
    nested = (inner for key in ("metadata", "meta", "payload") if isinstance(inner := item.get(key), Mapping))
    chunk = note_origin(Chunk(""), item, next(nested, {}))
    chunk.source = chunk.source and without_credentials(chunk.source)
    names = ("document_id", "source", "page", "section")
    return {name: value for name in names if (value := getattr(chunk, name)) is not None}


@lru_cache(maxsize=4096)
def without_credentials(source: str, only_numbers: bool = False) -> str:
    """A URL keeps the parameters that may tell its page from another, as `?id=7` does."""
    is_signed = bool(_SIGNED.search(source))

    def kept(match: re.Match[str]) -> str:
        _, name, value = match.groups()
        is_opaque = _OPAQUE.fullmatch(value) and not name.lower().endswith(("id", "file", "title", "name", "path"))
        is_secret = (is_signed and name != "page") or _SECRET_NAME.search(name) or is_opaque
        return "?" * (match[1] == "?") if is_secret or (only_numbers and not value.isdecimal()) else match[0]

    if "://" not in source and "?" not in source:
        return source
    return re.sub(r"\?(?=#|$)", "", _PARAMETER.sub(kept, _LOGIN.sub("", source)).replace("?&", "?"))


def _names(found: Mapping[str, Any], keys: tuple[str, ...]) -> Iterator[str]:
    return (name for key in keys if key in found and (name := identifier(found[key])) and len(name) <= _LONGEST)


def _fullest(names: list[str]) -> str | None:
    """`source` may be a mere kind, as "wiki" is, and `file_name` only the end of `file_path`."""
    if len(names) < 2:
        return names[0] if names else None
    first = next(filter(_FILE.search, names), names[0])
    return max((name for name in names if name.endswith((f"/{first}", f"\\{first}"))), key=len, default=first)


def _page(value: Any) -> int | str | None:
    name = None if value is None else identifier(value)
    if name is None or len(name) > 16:
        return None
    return int(name) if isinstance(value, numbers.Real) else name
