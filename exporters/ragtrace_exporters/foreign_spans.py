"""Recover from other instrumentors' spans what they do not state outright."""

import re

from ragtrace_exporters.agents.calls import ancestors
from ragtrace_exporters.contract import text_hash
from ragtrace_exporters.grouping import Request
from ragtrace_exporters.step import Step


def complete_foreign_steps(request: Request) -> None:
    """Fill in chunk ids, rerankers and the outcome, in place."""
    foreign = [step for step in request.steps if not step.native]
    _recover_ids(request, foreign)
    _tell_rerankers_from_retrievers(request)
    root = request.root
    calls = [step for step in foreign if step.stage in ("retrieve", "generate")]
    if root.stage is None and root.status == "ok" and calls and calls[-1].status == "error":
        # A web framework's span often stays unmarked when the handler turns an exception into a reply.
        root.status, root.error = "error", calls[-1].error


def _recover_ids(request: Request, foreign: list[Step]) -> None:
    known = {
        chunk.text: chunk.chunk_id
        for step in request.steps
        for chunk in (*(step.given_chunks or ()), *(step.unmasked().chunks or ()))
        if chunk.chunk_id != "" and chunk.text
    }
    # A retriever's span may have lost the metadata that a later task's input still has.
    described = {c.text: c for step in foreign for c in step.given_chunks or () if c.text and c.source}
    for step in foreign:
        for chunk in step.chunks or ():
            if chunk.source is None and (fuller := described.get(chunk.text or "")):
                chunk.source, chunk.page, chunk.section = fuller.source, fuller.page, fuller.section
            if chunk.chunk_id == "" and chunk.text:
                chunk.chunk_id = known.get(chunk.text) or text_hash(chunk.text)
                if chunk.text not in known:
                    step.warn(f"{step.name}: documents have no ids, so the hash of their text stands in")
        if step.chunks and any(chunk.chunk_id == "" for chunk in step.chunks):
            step.warn(f"{step.name}: the ranking has gaps where a document has neither id nor text")
            step.chunks = [chunk for chunk in step.chunks if chunk.chunk_id != ""] or None
    searches = [step for step in request.steps if step.stage == "retrieve" and step.status == "ok"]
    if searches and not searches[-1].native and all(step.chunks is None for step in searches):
        searches[-1].warn(f"{searches[-1].name}: the span lists no documents; turn on the instrumentor's capture")


def _tell_rerankers_from_retrievers(request: Request) -> None:
    """A retriever that only cuts or reorders the result of the one inside it is a reranker."""
    inside: dict[int, list[Step]] = {}
    for step in request.steps:
        if step.stage != "retrieve" or step.chunks is None:
            continue
        inner = inside.get(step.span_id, [])
        if len(inner) == 1 and inner[0].stage == "rerank" and _ids(inner[0]) == _ids(step):
            step.stage = step.chunks = None  # it only hands on what the two stages inside it made
        elif len(inner) == 1 and not step.native and _reranks(step, inner[0]):
            step.stage, step.start = "rerank", max(step.start, inner[0].end or 0)
        if outer := next((above for above in ancestors(step, request) if above.stage == "retrieve"), None):
            inside.setdefault(outer.span_id, []).extend(inner if step.chunks is None else [step])


def _reranks(outer: Step, inner: Step) -> bool:
    if re.search("compress|rerank", outer.name, re.IGNORECASE) and outer.name.split(".")[0] != inner.name.split(".")[0]:
        return True
    # LlamaIndex's `retrieve` calls the same object's `_retrieve`, and drops repeats.
    if "." in outer.name and outer.name.split(".")[0] == inner.name.split(".")[0]:
        return False
    return _ids(outer) != _ids(inner) and set(_ids(outer)) <= set(_ids(inner))


def _ids(step: Step) -> list[str | int]:
    return list(dict.fromkeys(chunk.chunk_id for chunk in step.chunks or ()))
