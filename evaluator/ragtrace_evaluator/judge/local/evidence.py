"""Index a context by sentence, and find the sentences that bear on a claim."""

import math
from collections import Counter
from collections.abc import Collection, Mapping
from functools import cached_property
from itertools import pairwise

from msgspec import Struct

from ragtrace_evaluator.judge.claims import parsed_json, sentences
from ragtrace_evaluator.judge.local.records import Field, fields_of
from ragtrace_evaluator.judge.local.terms import NUMBER, TextTerms, stems_of, terms_of

_CANDIDATES = 6
# A term that is in more sentences than this says little about which is meant, and would make the search quadratic.
_MOST_POSTINGS = 300
_MOST_SWITCHES = 1000


class Sentence(Struct, gc=False):
    chunk_id: str
    place: int
    text: str
    terms: TextTerms


class BooleanField(Struct, gc=False):
    """A JSON field that is true, false or null."""

    key: frozenset[str]
    joined: frozenset[str]
    """A key that ends in a particle, as one word: `TakeOut` is written "takeout"."""
    value: bool | None
    sentence: Sentence | None


class Context:
    def __init__(self, chunks: Mapping[str, str]) -> None:
        self.sentences: list[Sentence] = []
        self.postings: dict[str, list[int]] = {}
        self.switches: list[BooleanField] = []
        self._chunk_ids = list(chunks)
        in_records = 0
        for chunk_id, text in chunks.items():
            if (record := parsed_json(text)) is None:
                for sentence in sentences(text):
                    self._add(chunk_id, sentence)
            else:
                in_records += len(text)
                for field in fields_of(record):
                    self._add_field(chunk_id, field)
        if self.switches:
            self._narrow_keys()
        self.structured = 2 * in_records > sum(map(len, chunks.values()))

    @cached_property
    def pairs(self) -> set[tuple[str, str]]:
        return set().union(*(pairwise(sentence.terms.stems) for sentence in self.sentences))

    @cached_property
    def vocabulary(self) -> dict[str, set[str]]:
        """By chunk."""
        found: dict[str, set[str]] = {chunk_id: set() for chunk_id in self._chunk_ids}
        for sentence in self.sentences:
            found[sentence.chunk_id] |= _indexed(sentence.terms)
        return found

    def _narrow_keys(self) -> None:
        """A word that several keys share, like the record's type, is not how a claim names one of them."""
        uses = Counter(stem for key in {switch.key for switch in self.switches} for stem in key)
        for switch in self.switches:
            switch.key = frozenset(stem for stem in switch.key if uses[stem] == 1) or switch.key

    def _add_field(self, chunk_id: str, field: Field) -> None:
        place = len(self.sentences)
        if field.value is not None:
            self._add(chunk_id, field.text)
        if not isinstance(field.value, str) and len(self.switches) < _MOST_SWITCHES and (key := stems_of(field.key)):
            words = field.key.split()
            joined = key if stems_of(words[-1]) else stems_of("".join(words[-2:]))
            sentence = self.sentences[place] if place < len(self.sentences) else None
            self.switches.append(BooleanField(key, joined, field.value, sentence))

    def _add(self, chunk_id: str, text: str) -> None:
        terms = terms_of(text)
        if not terms.stems:
            return
        place, postings = len(self.sentences), self.postings
        for stem in _indexed(terms):
            if stem in postings:
                postings[stem].append(place)
            else:
                postings[stem] = [place]
        self.sentences.append(Sentence(chunk_id, place, text, terms))

    def nearest(self, stems: list[str], within: Collection[str] | None = None) -> list[Sentence]:
        """The sentences that share the most, and the rarest, terms with a claim. Best first."""
        scores: dict[int, float] = {}
        known = {stem: self.postings[stem] for stem in stems if stem in self.postings}
        for stem, places in sorted(known.items(), key=lambda item: len(item[1])):
            weight = 1 + 1 / math.sqrt(len(places))
            if len(places) > _MOST_POSTINGS:
                begun = list(scores)[:_MOST_POSTINGS] or places[:_MOST_POSTINGS]
                places = [place for place in begun if stem in self.sentences[place].terms.stems]
            for place in places:
                scores[place] = scores.get(place, 0) + weight
        found = [self.sentences[place] for place in scores]
        if within is not None:
            found = [sentence for sentence in found if sentence.chunk_id in within]
        found.sort(key=lambda sentence: (-scores[sentence.place], len(sentence.terms.stems)))
        return found[:_CANDIDATES]


def _indexed(terms: TextTerms) -> set[str]:
    stems = set(terms.stems)
    if ":" in "".join(terms.stems):
        stems.update(*(_other_readings(stem) for stem in terms.stems if ":" in stem))
    return stems


def _other_readings(clock: str) -> set[str]:
    """A time may be restated by its hour alone, or on a 12-hour clock."""
    hour, minute = clock[1:].split(":")
    readings = {f"{NUMBER}{int(hour) % 12 or 12}"} if minute == "00" else set()
    return readings | {f"{NUMBER}{int(hour) % 12 or 12}:{minute}"}
