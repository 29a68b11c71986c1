"""What each stage of one request returned, kept so that two runs of a case can be held side by side."""

import math
import zlib

from msgspec import Struct
from msgspec.structs import replace

from ragtrace_evaluator.diagnose.reference import FOLLOWS_FROM_EVIDENCE, went_wrong
from ragtrace_evaluator.diagnose.stages import checked_failure
from ragtrace_evaluator.measure.case import Case, ReferenceSupport
from ragtrace_evaluator.measure.depths import named_lanes
from ragtrace_evaluator.measure.label import ranks_of
from ragtrace_evaluator.measure.ranking import ranks_in
from ragtrace_exporters.contract import Chunk, Chunks


class Listing(Struct, gc=False, array_like=True):
    """One stage's chunks, in order."""

    ids: list[str]
    scores: list[float | None]
    hashes: list[str | None]

    def has_chunks_of(self, other: "Listing", top: int | None = None) -> bool:
        """The same ids in the same order, with the same text as far as both say."""
        hashes = zip(self.hashes[:top], other.hashes[:top], strict=True)
        return self.ids[:top] == other.ids[:top] and all(not a or not b or a == b for a, b in hashes)

    def equals(self, other: "Listing", top: int | None = None) -> bool:
        """The scores too, within the noise of a model's arithmetic."""
        return self.has_chunks_of(other, top) and all(
            a is None or b is None or math.isclose(a, b, rel_tol=0.01, abs_tol=1e-4)
            for a, b in zip(self.scores[:top], other.scores[:top], strict=True)
        )


class Need(Struct, gc=False, array_like=True):
    """A piece of evidence, and how many chunks of each list it takes to have it. Infinite where it is absent."""

    name: str
    retrieved: float
    reranked: float
    context: float


class Route(Struct, gc=False, array_like=True):
    rewrite: str | list[str] | None
    lanes: dict[str, list[str]]
    retrieved: Listing | None
    reranked: Listing | None
    context: Listing | None
    needs: list[Need]
    """What the golden case requires."""
    used: list[str]
    """The chunks of the context that the answer cites or rests on."""
    answer: int | None
    """A checksum."""
    texts: dict[str, int]
    """A checksum for each chunk that has its text and no hash of it."""
    reference: ReferenceSupport | None = None
    """For a case whose only label is its expected answer."""
    wrong_at: str | None = None
    """Where such a case fails by its answer alone, if missing evidence would explain that."""

    @property
    def ranked(self) -> Listing | None:
        """What the context was taken from."""
        return self.reranked or self.retrieved

    @property
    def last(self) -> Listing | None:
        """The nearest that the trace comes to what the generator saw."""
        return self.context or self.ranked

    def ranked_depth(self, need: Need) -> float:
        return need.reranked if self.reranked else need.retrieved

    def has(self, need: Need) -> bool:
        return (need.context if self.context else self.ranked_depth(need)) < math.inf

    def need_of(self, chunk_id: str) -> Need:
        lists = (self.retrieved, self.reranked, self.context)
        return Need(chunk_id, *(ranks_in(found.ids if found else [], [chunk_id])[0] for found in lists))

    def chunks(self) -> dict[str, str | int | None]:
        """Each id, and what stands for its text. The earliest stage's counts, since later ones may trim it."""
        lists = filter(None, (self.context, self.reranked, self.retrieved))
        pairs = [pair for found in lists for pair in zip(found.ids, found.hashes, strict=True)]
        return {name: self.texts.get(name) for name, _ in pairs} | {name: mark for name, mark in pairs if mark}

    def shares_ids_with(self, other: "Route") -> bool:
        """False after re-chunking, when only the labels can be followed from one run to the other."""
        return not self.chunks().keys().isdisjoint(other.chunks())

    def in_ids_of(self, other: "Route") -> "Route":
        """A chunk that re-indexing only renamed is the same chunk, and no change in what a stage returned."""
        if self.shares_ids_with(other):
            return self
        mine, theirs = self.chunks(), other.chunks()
        named = {mark: name for name, mark in theirs.items() if mark is not None}
        names = {name: named.pop(mark) for name, mark in mine.items() if mark in named}

        def renamed(ids: list[str]) -> list[str]:
            return [names.get(name, name) for name in ids]

        retrieved, reranked, context = (
            found and replace(found, ids=renamed(found.ids)) for found in (self.retrieved, self.reranked, self.context)
        )
        lanes = {lane: renamed(ids) for lane, ids in self.lanes.items()}
        return replace(
            self, lanes=lanes, retrieved=retrieved, reranked=reranked, context=context, used=renamed(self.used)
        )


def route_of(case: Case) -> Route:
    trace = case.trace
    route = Route(
        trace.query_rewrite,
        named_lanes(trace, "retrieve"),
        _listing(case.readable(case.retrieved), trace.retrieved_chunks),
        _listing(case.readable(case.reranked), trace.reranked_chunks),
        _listing(case.readable(case.context), trace.context_chunks),
        [],
        [],
        None if trace.answer is None else zlib.crc32(trace.answer.encode(errors="replace")),
        {
            str(chunk.chunk_id): zlib.crc32(chunk.text.encode(errors="replace"))
            for chunks in (trace.context_chunks, trace.reranked_chunks, trace.retrieved_chunks)
            for chunk in chunks or ()
            if isinstance(chunk, Chunk) and chunk.text and not chunk.text_hash
        },
    )
    if case.reranked is not None and route.reranked is None:
        route.retrieved = None  # or the reranker would seem not to have run
    if case.expected == "answer":
        ranks = [ranks_of(found.ids if found else None) for found in (route.retrieved, route.reranked, route.context)]
        route.needs = [Need(str(label), *map(label.depth, ranks)) for label in case.required]
    if case.reference is not None and not (case.relevant or case.failed or case.label_problems):
        route.reference = case.reference
        failure = checked_failure(case, explained=False) if went_wrong(case) else None
        route.wrong_at = failure.stage if failure and failure.symptom in FOLLOWS_FROM_EVIDENCE else None
    if not case.refused and route.last:
        supporting = [claim.evidence_id for claim in case.claims or () if claim.verdict == "supported"]
        route.used = [name for name in dict.fromkeys(case.citations or supporting) if name and name in route.last.ids]
    return route


def _listing(ids: list[str] | None, chunks: Chunks | None) -> Listing | None:
    if ids is None or chunks is None:
        return None
    described = [chunk if isinstance(chunk, Chunk) else None for chunk in chunks]
    hashes = [chunk.text_hash[-12:] if chunk and chunk.text_hash else None for chunk in described]
    return Listing(ids, [chunk.score if chunk else None for chunk in described], hashes)
