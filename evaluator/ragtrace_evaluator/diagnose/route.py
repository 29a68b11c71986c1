"""What each stage of one request returned, kept so that two runs of a case can be held side by side."""

import math
import zlib

from msgspec import Struct

from ragtrace_evaluator.measure.case import Case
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
    )
    if case.reranked is not None and route.reranked is None:
        route.retrieved = None  # or the reranker would seem not to have run
    if case.expected == "answer":
        ranks = [ranks_of(found.ids if found else None) for found in (route.retrieved, route.reranked, route.context)]
        route.needs = [Need(str(label), *map(label.depth, ranks)) for label in case.required]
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
