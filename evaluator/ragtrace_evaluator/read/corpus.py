"""The corpus: the evidence store that traces are checked against."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from msgspec import Struct

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read.rows import as_id, convert, numbered_lines, parse_object


class CorpusChunk(Struct, gc=False, omit_defaults=True):
    """One chunk of the corpus. Without `tenant_id` and `acl_roles`, anyone may see it."""

    chunk_id: str
    text: str | None = None
    document_id: str | None = None
    version: str | None = None
    current: bool = True
    permitted: bool = True
    tenant_id: str | None = None
    acl_roles: tuple[str, ...] = ()


class Corpus:
    """A chunk id may stand once per version. Looked up by id alone, it gives the current one."""

    def __init__(self, name: str, rows: Iterable[tuple[int, Mapping[str, Any]]]) -> None:
        self.name = name
        self.chunks: dict[str, CorpusChunk] = {}
        for number, row in rows:
            place = f"{name}, line {number}"
            chunk = convert(_tidied(row), CorpusChunk, place)
            other = self.chunks.setdefault(chunk.chunk_id, chunk)
            if other is not chunk and (other.version == chunk.version or (other.current and chunk.current)):
                raise InputError(
                    f"{place}: field 'chunk_id': {chunk.chunk_id!r} is repeated; "
                    "remove one, or give the older its own version and current: false"
                )
            if chunk.current:
                self.chunks[chunk.chunk_id] = chunk
        if not self.chunks:
            raise InputError(f"{name}: no chunks; write one JSON object per line, with chunk_id and text")
        self.documents = {chunk.document_id or document_of(name) for name, chunk in self.chunks.items()}


def read_corpus(path: Path) -> Corpus:
    rows = ((number, parse_object(line, f"{path}, line {number}")) for number, line in numbered_lines(path))
    return Corpus(str(path), rows)


def document_of(chunk_id: str) -> str:
    """The document that an id implies: the part before its first `:` or `#`."""
    return chunk_id.partition(":")[0].partition("#")[0]


def _tidied(row: Mapping[str, Any]) -> dict[str, Any]:
    tidy = {key: value for key, value in row.items() if value is not None}
    for key, other in (("chunk_id", "id"), ("version", "document_version")):
        if key not in tidy and other in tidy:
            tidy[key] = tidy[other]
    return tidy | {key: as_id(tidy[key]) for key in ("chunk_id", "document_id", "version", "tenant_id") if key in tidy}
