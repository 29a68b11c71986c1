"""Work out a request's retrieved, reranked and context lists from its steps."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

from msgspec.structs import replace

from ragtrace_exporters.contract import Chunk, Chunks, Lane, Trace
from ragtrace_exporters.step import Step


def fill_chunk_lists(trace: Trace, steps: Sequence[Step], by_id: Mapping[int | None, Step]) -> None:
    """Set the trace's chunk lists. `steps` are in order of their end."""
    with_chunks = [step for step in steps if step.chunks is not None and not step.chunks_are_context]
    searches = [step for step in with_chunks if step.stage in ("retrieve", "fuse") or step.own_search]
    searches = searches or [step for step in with_chunks if step.stage == "request"][-1:]
    reranks = [step for step in with_chunks if step.stage == "rerank"]
    contexts = [step for step in with_chunks if step.stage == "build_context"]
    contexts = contexts or [step for step in with_chunks if step.stage == "generate" and not step.own_search]
    contexts += [step for step in with_chunks if step.own_search]

    candidates = _final_searches(searches, by_id) if len(searches) > 1 else searches
    # A reranker's list is replaced by a later one, or by a fusion, unless a new search came between.
    last_reranks = [
        step for step, later in pairwise([*reranks, None]) if step and not _superseded(step, later, searches)
    ]
    trace.retrieved_chunks = _joined(candidates)
    trace.reranked_chunks = _joined(last_reranks)
    trace.context_chunks = _joined(contexts or [step for step in steps if step.chunks_are_context])

    shown = [*(candidates if len(candidates) == 1 else ()), *last_reranks, *contexts]
    if len(shown) < len(with_chunks):
        rest = [step for step in with_chunks if not any(step is other or _repeats(step, other) for other in shown)]
        rest.sort(key=lambda step: step.start)
        trace.lanes = [Lane(step.name, _ranked(step.chunks or []), step.stage or "") for step in rest] or None
    if candidates and (first := candidates[0].chunks) and first[0].text is not None:
        _drop_repeated_text(trace)


def _drop_repeated_text(trace: Trace) -> None:
    """Lanes and the reranker leave out what `retrieved_chunks` says. The context stays whole, for judges."""
    known = {(c.chunk_id, c.text) for c in trace.retrieved_chunks or () if isinstance(c, Chunk)}

    def lean(chunks: Chunks) -> Chunks:
        return [replace(c, text=None) if isinstance(c, Chunk) and (c.chunk_id, c.text) in known else c for c in chunks]

    trace.reranked_chunks = trace.reranked_chunks and lean(trace.reranked_chunks)
    for lane in trace.lanes or ():
        lane.chunks = lean(lane.chunks)


def _final_searches(searches: list[Step], by_id: Mapping[int | None, Step]) -> list[Step]:
    """The searches that no fusion and no enclosing retriever took in."""
    ids = {step.span_id for step in searches}
    result: list[Step] = []
    for step in searches:
        parent = by_id.get(step.parent_id)
        while parent is not None and parent.span_id not in ids:
            parent = by_id.get(parent.parent_id)
        if parent is None:
            if step.stage == "fuse":
                merged = {chunk.chunk_id for chunk in step.chunks or ()}
                result = [s for s in result if s.stage == "fuse" and not _has_any_chunk(s, merged)]
            result.append(step)
    return sorted(result, key=lambda step: step.start)


def _has_any_chunk(step: Step, ids: set[str | int]) -> bool:
    return any(chunk.chunk_id in ids for chunk in step.chunks or ())


def _superseded(step: Step, later: Step | None, searches: list[Step]) -> bool:
    end = step.end or 0
    if any(search.stage == "fuse" and search.start >= end for search in searches):
        return True
    if later is None or any(end <= search.start <= later.start for search in searches):
        return False
    own = {chunk.chunk_id for chunk in step.chunks or ()}
    return all(chunk.chunk_id in own for chunk in later.chunks or ())


def _repeats(inner: Step, outer: Step) -> bool:
    """Whether one span only repeats another, as a wrapper or a second instrumentor does."""
    related = inner.parent_id == outer.span_id or inner.stage == "generate"
    return related and [c.chunk_id for c in inner.chunks or ()] == [c.chunk_id for c in outer.chunks or ()]


def _joined(steps: list[Step]) -> list[Chunk] | None:
    if len(steps) < 2:
        return _ranked(steps[0].chunks or []) if steps else None
    union: dict[str | int, Chunk] = {}
    for step in steps:
        for c in step.chunks or ():
            if c.chunk_id not in union:
                union[c.chunk_id] = replace(c, rank=len(union) + 1, stage=step.name)
    return list(union.values())


def _ranked(chunks: list[Chunk]) -> list[Chunk]:
    for rank, chunk in enumerate(chunks, 1):
        chunk.rank = chunk.rank or rank
    return chunks
