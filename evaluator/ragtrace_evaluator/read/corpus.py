"""The corpus: the evidence store that traces are checked against."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from msgspec import Struct

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read import cells
from ragtrace_evaluator.read.columns import Columns, key_of
from ragtrace_evaluator.read.layouts import CORPUS, NESTS
from ragtrace_evaluator.read.lines import Reading
from ragtrace_evaluator.read.rows import convert
from ragtrace_evaluator.read.sources import Source
from ragtrace_evaluator.read.tables import read_rows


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
    source: str | None = None
    page: str | None = None
    section: str | None = None


class Corpus:
    """A chunk id may stand once per version. Looked up by id alone, it gives the current one."""

    def __init__(self) -> None:
        self.chunks: dict[str, CorpusChunk] = {}
        self.documents: set[str] = set()
        self.has_access_rules = False

    def add(
        self, name: object, rows: Iterable[tuple[str, Mapping[str, Any]]], columns: Columns, reading: Reading
    ) -> None:
        taken, nest, inner = 0, "", Columns(CORPUS, name, reading.fresh())
        for where, row in rows:
            place = f"{name}, {where}"
            try:
                fields, others = columns.read(row, place)
                for key, value in others.items():
                    if key_of(key) in NESTS and isinstance(nested := cells.nested(value), dict):
                        fields = inner.read(nested, place)[0] | fields
                        nest = key
                self.has_access_rules |= not fields.keys().isdisjoint(("tenant_id", "acl_roles", "permitted"))
                self._add(convert(fields, CorpusChunk, place), place)
                taken += 1
            except InputError as error:
                reading.reject(error)
        for header, read_as in inner.reading.seen.get(str(name), {}).items():
            reading.note(str(name), f"{nest}.{header}", read_as)
        reading.absorb(replace(inner.reading, seen={}))
        if not taken:
            raise InputError(f"{name}: no chunks; give one row per chunk, with chunk_id and text")

    def _add(self, chunk: CorpusChunk, place: str) -> None:
        other = self.chunks.setdefault(chunk.chunk_id, chunk)
        if other != chunk and (other.version == chunk.version or (other.current and chunk.current)):
            differing = [name for name in chunk.__struct_fields__ if getattr(chunk, name) != getattr(other, name)]
            raise InputError(
                f"{place}: field 'chunk_id': {chunk.chunk_id!r} is repeated with another {' and '.join(differing)}; "
                "remove one, or give the older its own version and current: false. "
                "The corpus of an earlier index goes in --baseline-corpus"
            )
        if chunk.current:
            self.chunks[chunk.chunk_id] = chunk
        self.documents.add(chunk.document_id or document_of(chunk.chunk_id))


def read_corpus(sources: Iterable[Source], reading: Reading) -> Corpus:
    corpus = Corpus()
    for source in sources:
        columns = Columns(CORPUS, source, reading)
        corpus.add(source, read_rows(source, columns, reading), columns, reading)
    return corpus


def given_corpus(rows: Iterable[Mapping[str, Any]], reading: Reading) -> Corpus:
    corpus, numbered = Corpus(), ((f"chunk {number}", row) for number, row in enumerate(rows, 1))
    corpus.add("corpus", numbered, Columns(CORPUS, "corpus", reading), reading)
    return corpus


def document_of(chunk_id: str) -> str:
    """The document that an id implies: the part before its first `:` or `#`."""
    return chunk_id.partition(":")[0].partition("#")[0]
