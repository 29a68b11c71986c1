"""Columns that were not read, and whose values occur among the ids, documents or texts of the chunks."""

import shlex
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import chain, islice
from typing import Any

from ragtrace_evaluator.measure import documents
from ragtrace_evaluator.measure.quotes import Haystack, Quote
from ragtrace_evaluator.read import cells
from ragtrace_evaluator.read.columns import leaves
from ragtrace_evaluator.read.corpus import Corpus, CorpusChunk
from ragtrace_evaluator.read.text import shortened
from ragtrace_exporters.contract import Chunk, Trace, chunk_ids

_ENOUGH = 0.2
"""A poor retriever finds few of the labels, and a column of anything else matches hardly ever."""
_MOST_VALUES, _MOST_TEXTS, _MOST_CORPUS_CHUNKS = 40, 2000, 20_000
_SHORTEST_QUOTE, _LONGEST_NAME = 24, 300
_HOLDS = {
    "expected_chunk_ids": "chunk ids",
    "relevance": "graded chunk ids",
    "expected_documents": "names of documents",
    "reference_texts": "passages of the chunks",
}

Sampled = Sequence[tuple[Any, Trace | None]]
"""A column's values, each with the trace of its row."""


def _chunks(trace: Trace) -> list[Any]:
    return [*(trace.retrieved_chunks or ()), *(trace.reranked_chunks or ()), *(trace.context_chunks or ())]


class KnownChunks:
    """Those of some traces, and of the corpus."""

    def __init__(self, traces: Sequence[Trace], corpus: Corpus | None) -> None:
        self._traces, self._stored = traces, corpus.chunks if corpus else {}

    @cached_property
    def _described(self) -> dict[str, list[Chunk | CorpusChunk]]:
        found: dict[str, list[Chunk | CorpusChunk]] = {}
        for item in chain.from_iterable(map(_chunks, self._traces)):
            chunk = item if isinstance(item, Chunk) else Chunk(item)
            found.setdefault(str(chunk.chunk_id), []).append(chunk)
        for name in [*found, *islice(self._stored, _MOST_CORPUS_CHUNKS)]:
            if name in self._stored:
                found.setdefault(name, []).append(self._stored[name])
        return found

    @cached_property
    def _names(self) -> str:
        """To rule most values out before any name is parsed."""
        told = {str(name) for found in self._described.values() for c in found for name in (c.source, c.document_id)}
        return "/".join(documents.path_of("/".join(name.replace("#", "/") for name in (*told, *self._described))))

    @cached_property
    def _paths(self) -> dict[str, set[documents.Path]]:
        found: dict[str, set[documents.Path]] = {}
        for name, chunks in self._described.items():
            for path in documents.origin_of(name, chunks).paths:
                found.setdefault(documents.stem_of(path), set()).add(path)
        return found

    @cached_property
    def _texts(self) -> Haystack:
        texts = dict.fromkeys(chunk.text for found in self._described.values() for chunk in found if chunk.text)
        return Haystack(list(islice(texts, _MOST_TEXTS if self._traces else None)))

    def has_id(self, name: str) -> bool:
        return name in self._described or name in self._stored

    def has_document(self, name: str) -> bool:
        wanted = documents.wanted_by(name).paths[0]
        if name.isdecimal() or (stem := documents.stem_of(wanted)) not in self._names:
            return False
        return any(documents.same_document(wanted, path) for path in self._paths.get(stem, ()))

    def has_passage(self, text: str) -> bool:
        quote = Quote(text[:600])
        return quote.size >= _SHORTEST_QUOTE and self._texts.share_of(quote) * quote.size >= quote.enough


def label_hints(
    source: str, column: str, values: Sampled, known: KnownChunks, declined: Iterable[str]
) -> Iterator[str]:
    """A warning for the column, or each dotted path inside it, that holds labels of a field not `declined`."""
    paths: dict[tuple[str, bool], list[tuple[str, Trace | None]]] = {}
    for value, trace in values:
        for path, are_keys, text in _texts_in(value, column):
            paths.setdefault((path, are_keys), []).append((text, trace))
    warned = set(declined)
    for (path, are_keys), texts in paths.items():
        if (found := _kind(texts[:_MOST_VALUES], known)) is None or (are_keys and found[0] != "expected_chunk_ids"):
            continue
        if (field := "relevance" if are_keys else found[0]) not in warned:
            warned.add(field)
            yield (
                f"{source}: {path!r} is not read, and holds {_HOLDS[field]}, such as {shortened(found[1], 40)!r}; "
                f"if they are labels, give --column {shlex.quote(f'{field}={path}')}"
            )


def _texts_in(value: Any, column: str) -> Iterator[tuple[str, bool, str]]:
    """Each with its path, and whether it is the key of a grade."""
    grades = cells.nested(value)
    if isinstance(grades, Mapping) and all(type(grade) in (int, float) for grade in grades.values()):
        yield from ((column, True, str(name)) for name in grades)
    for path, leaf in leaves(value, column):
        if (text := cells.scalar(leaf)) is not None:
            yield path, False, text


def _names_in(text: str) -> list[str]:
    with suppress(ValueError):
        if len(text) <= _LONGEST_NAME and isinstance(found := cells.identifiers(cells.Cell(text)), list):
            return [text, *map(str, found)]
    return []


def _kind(texts: Sequence[tuple[str, Trace | None]], known: KnownChunks) -> tuple[str, str] | None:
    """The field that the values fit best, with one that does."""
    if all(name.isdecimal() for text, _ in texts for name in _names_in(text)[1:] or [text]):
        return _numbers_kind(texts)
    hits = []
    for text, _ in texts:
        if name := next(filter(known.has_id, names := _names_in(text)), None):
            hits.append(("expected_chunk_ids", name))
        elif name := next(filter(known.has_document, names), None):
            hits.append(("expected_documents", name))
        elif known.has_passage(text):
            hits.append(("reference_texts", text))
    for field, count in Counter(field for field, _ in hits).most_common(1):
        if count >= _ENOUGH * len(texts):
            return next(hit for hit in hits if hit[0] == field)
    return None


def _numbers_kind(texts: Sequence[tuple[str, Trace | None]]) -> tuple[str, str] | None:
    """Counts and row numbers are numeric ids too. Labels differ from row to row, and turn up in their own trace."""
    hits = [name for text, trace in texts for name in _own(_names_in(text), trace)]
    is_varied = len(set(hits)) >= len(hits) / 2
    return ("expected_chunk_ids", hits[0]) if is_varied and len(hits) >= 1.5 * _ENOUGH * len(texts) else None


def _own(names: Iterable[str], trace: Trace | None) -> list[str]:
    ids = chunk_ids(_chunks(trace)) if trace else ()
    return [name for name in names if name in ids][:1]
