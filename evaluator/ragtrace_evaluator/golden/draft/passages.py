"""Cut documents into passages, order them so that every document gets its turn, and search them."""

import hashlib
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from ragtrace_evaluator.judge.local.terms import terms_of
from ragtrace_evaluator.read.corpus import document_of, read_corpus
from ragtrace_evaluator.read.documents import Unreadable, read_pages
from ragtrace_evaluator.read.lines import Reading
from ragtrace_evaluator.read.sources import Source
from ragtrace_evaluator.read.text import counted, normalised

# Two passages and a prompt must fit the 512 tokens that the smallest models read.
_LONGEST, _FEWEST_TERMS = 800, 5
_HEADING = re.compile(r"^#{1,6}(?: +(.*))?$|^(```|~~~)", re.M)
_BREAKS = [re.compile(mark) for mark in (r"\n\s*\n", r"(?<=[.!?])\s+(?![a-z])|(?<=[。！？])", r"\n", r"\s")]
_K1, _B = 1.2, 0.75


class Passage(NamedTuple):
    document: str
    text: str
    page: int | str | None = None
    title: str = ""
    """The headings above it, which say what "it" is."""
    user: dict[str, Any] | None = None
    """Someone who may read it, where not everyone may."""

    @property
    def key(self) -> str:
        return hashlib.sha256(normalised(self.text).encode()).hexdigest()[:10]

    @property
    def shown(self) -> str:
        return f"{self.title}\n{self.text}".strip()


def read_passages(documents: Sequence[Source], corpora: Sequence[Source], reading: Reading) -> list[Passage]:
    passages, empty = [], []
    for source in documents:
        try:
            pages = read_pages(source, reading)
        except Unreadable as error:
            if len(documents) + len(corpora) == 1:
                raise
            reading.warn(f"left out {error}")
            continue
        found = [Passage(source.name, text, page, title) for page, whole in pages for title, text in _cut(whole)]
        passages += found
        empty += [source.name] * (not found)
    if empty:
        reading.warn(f"no text in {counted(len(empty), 'document')}, such as {empty[0]}; a scan needs OCR first")
    for chunk in read_corpus(corpora, reading).chunks.values():
        if chunk.current and chunk.permitted and chunk.text:
            rights = {"tenant_id": chunk.tenant_id, "roles": list(chunk.acl_roles[:1])}
            user = {name: value for name, value in rights.items() if value} or None
            name = chunk.document_id or chunk.source or document_of(chunk.chunk_id)
            passages += (
                Passage(name, text, chunk.page, title or chunk.section or "", user) for title, text in _cut(chunk.text)
            )
    return passages


def _cut(text: str) -> Iterator[tuple[str, str]]:
    """Each passage is a slice of the text within one section."""
    start, titles, in_code = 0, list[str](), False
    for mark in _HEADING.finditer(text):
        in_code ^= bool(mark[2])
        if not mark[2] and not in_code:
            yield from ((": ".join(titles), piece) for piece in _pieces(text[start : mark.start()]))
            start, titles = mark.end(), [*titles[:1], mark[1][:100]] if mark[1] else titles
    yield from ((": ".join(titles), piece) for piece in _pieces(text[start:]))


def _pieces(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):
        end = start + _LONGEST
        if end < len(text):
            ends = ([found.end() for found in mark.finditer(text, start + _LONGEST // 4, end)] for mark in _BREAKS)
            end = next((found[-1] for found in ends if found), end)
        if piece := text[start:end].strip():
            yield piece
        start = end


class Library:
    def __init__(self, passages: Sequence[Passage]) -> None:
        self.passages = passages
        self._terms = [Counter(terms_of(passage.shown).stems) for passage in passages]

    def spread(self, salt: str) -> list[Passage]:
        """One passage of each document before a second of any. After that, longer documents come up more often."""
        by_document: dict[str, dict[str, Passage]] = {}
        seen = set()
        for passage in self.passages:
            if (key := passage.key) not in seen and len(set(terms_of(passage.text).stems)) >= _FEWEST_TERMS:
                seen.add(key)
                order = hashlib.sha256(f"{salt} {key}".encode()).hexdigest()
                by_document.setdefault(passage.document, {})[order] = passage
        turns = {
            (turn / math.sqrt(len(own)), order): own[order]
            for own in by_document.values()
            for turn, order in enumerate(sorted(own))
        }
        return [turns[turn] for turn in sorted(turns)]

    @cached_property
    def _postings(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for place, terms in enumerate(self._terms):
            for term in terms:
                found.setdefault(term, []).append(place)
        return found

    def search(self, text: str, most: int) -> list[Passage]:
        """By BM25."""
        lengths = [terms.total() for terms in self._terms]
        mean, scores = sum(lengths) / len(lengths), dict[int, float]()
        for term in dict.fromkeys(terms_of(text).stems):
            places = self._postings.get(term, [])
            rarity = math.log(1 + (len(lengths) - len(places) + 0.5) / (len(places) + 0.5))
            for place in places:
                count = self._terms[place][term]
                weight = count / (count + _K1 * (1 - _B + _B * lengths[place] / mean))
                scores[place] = scores.get(place, 0) + rarity * weight
        return [self.passages[place] for place in sorted(scores, key=lambda place: (-scores[place], place))[:most]]
