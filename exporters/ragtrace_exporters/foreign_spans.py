"""Recover from other instrumentors' spans what they do not state outright."""

from msgspec.structs import replace

from ragtrace_exporters.chunk_lists import chunks_quoted_in
from ragtrace_exporters.contract import text_hash
from ragtrace_exporters.grouping import Request
from ragtrace_exporters.step import Step


def complete_foreign_steps(request: Request) -> None:
    """Fill in chunk ids, the context, the question, the answer and the outcome, in place."""
    foreign = [step for step in request.steps if not step.native]
    _recover_ids(request, foreign)
    _recover_context(request, foreign)
    _keep_request_question_and_answer(request, foreign)
    root = request.root
    calls = [step for step in foreign if step.stage in ("retrieve", "generate")]
    if root.stage is None and root.status == "ok" and calls and calls[-1].status == "error":
        # A web framework's span often stays unmarked when the handler turns an exception into a reply.
        root.status, root.error = "error", calls[-1].error


def _recover_ids(request: Request, foreign: list[Step]) -> None:
    known = {
        chunk.text: chunk.chunk_id
        for step in request.steps
        for chunk in (*(step.given_chunks or ()), *(step.chunks or ()))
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


def _recover_context(request: Request, foreign: list[Step]) -> None:
    if any(step.chunks is not None and step.stage in ("build_context", "generate") for step in request.steps):
        return
    listed = [chunk for step in request.steps for chunk in step.chunks or ()]
    seen = {chunk.chunk_id: chunk for chunk in listed} | {chunk.chunk_id: chunk for chunk in listed if chunk.text}
    for step in foreign:
        if step.stage == "generate" and step.prompt and seen:
            chunks = chunks_quoted_in(step.prompt, seen.values())
            if not chunks and not any(chunk.text for chunk in seen.values()):
                places = {step.prompt.find(f"[{name}]"): chunk for name, chunk in seen.items()}
                chunks = [places[place] for place in sorted(places) if place >= 0]
            step.chunks = [replace(chunk, score=None, rank=None) for chunk in chunks] or None


def _keep_request_question_and_answer(request: Request, foreign: list[Step]) -> None:
    """Every span of a framework has an input and an output. Keep the pair that is the request's."""
    by_start = sorted(foreign, key=lambda step: (step.start, -(step.end or 0)))
    chains = [step for step in by_start if step.stage == "workflow"]
    outer = [step for step in chains if not _inside_chain(step, request)]
    calls = [step for step in foreign if step.stage == "generate"]
    questions = [
        *((step, step.question) for step in outer[:1]),
        *((step, step.query) for step in by_start),
        *((step, step.question) for step in chains),
        *((step, step.question) for step in calls),
    ]
    answering = [step for step in outer if any(_encloses(step, call) for call in calls)]
    answers = [(step, step.answer) for step in (*answering[-1:], *reversed(calls))]
    for step in foreign:
        step.question = step.answer = None
    if all(step.question is None for step in request.steps):
        for step, text in [pair for pair in questions if pair[1]][:1]:
            step.question = text
    if all(step.answer is None for step in request.steps):
        for step, text in [pair for pair in answers if pair[1]][:1]:
            step.answer = text


def _inside_chain(step: Step, request: Request) -> bool:
    parent = request.by_id.get(step.parent_id)
    while parent is not None and parent.stage != "workflow":
        parent = request.by_id.get(parent.parent_id)
    return parent is not None


def _encloses(outer: Step, inner: Step) -> bool:
    return outer.start <= inner.start <= (outer.end or inner.start)
