"""The chunks and tool results that the answering call saw."""

from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from ragtrace_exporters.agents.calls import ModelCall, is_grader
from ragtrace_exporters.agents.tool_results import chunks_of_results
from ragtrace_exporters.agents.verdicts import is_verdict
from ragtrace_exporters.contract import Chunk
from ragtrace_exporters.grouping import Request
from ragtrace_exporters.quoting import chunks_quoted_in, plain
from ragtrace_exporters.step import Step

_MIN_OPENING_CHARS = 80


def recover_context(call: ModelCall, calls: Sequence[ModelCall], request: Request) -> None:
    """Give the call's step the chunks that its prompt shows."""
    step = call.step
    listed = [chunk for other in reversed(request.steps) for chunk in other.unmasked().chunks or ()]
    chunks = _chunks_in(step, listed)
    sources = [other for other in calls if call.quotes(other) and _passes_evidence_on(other, calls)]
    own = {chunk.chunk_id for chunk in chunks}
    passed_on = {c.chunk_id: c for other in sources for c in _seen_by(other, listed) if c.chunk_id not in own}
    if passed_on:
        step.warn(f"{len(passed_on)} of context_chunks reached the answering call only through another call's reply")
    results = chunks_of_results(
        text
        for text in dict.fromkeys(step.tool_results or ())
        if not chunks_quoted_in(text, [*chunks, *listed], respaced=True)
        and not any(s.reply in plain(text) for s in sources)
    )
    if {chunk.chunk_id for chunk in listed} - {chunk.chunk_id for chunk in listed if chunk.text}:
        results = []  # they may be those very chunks
    if any(not str(chunk.chunk_id).startswith("sha256:") for chunk in results):
        step.warn("context_chunks holds documents that no retriever listed: decorate the tool with @ragtrace.retrieve")
    if any(str(chunk.chunk_id).startswith("sha256:") for chunk in results):
        step.warn("context_chunks holds tool results that no retriever listed; the hash of their text is their id")
    step.chunks = [replace(c, score=None, rank=None) for c in (*passed_on.values(), *chunks, *results)] or None


def _passes_evidence_on(call: ModelCall, calls: Sequence[ModelCall]) -> bool:
    """As a query engine behind a tool does, or a summary of each document."""
    acts = call.step.tool_request is not None or bool(call.searches) or "Action Input:" in call.reply
    return not acts and " " in call.reply and not is_verdict(call.reply) and not is_grader(call, calls)


def _seen_by(call: ModelCall, listed: list[Chunk]) -> list[Chunk]:
    own = call.step.unmasked().chunks or _chunks_in(call.step, listed)
    return own or [chunk for inner in call.inner for chunk in _seen_by(inner, listed)]


def _chunks_in(step: Step, listed: list[Chunk]) -> list[Chunk]:
    if not step.prompt:
        return []
    if any(chunk.text for chunk in listed):
        return chunks_quoted_in(step.prompt, [*listed, *_openings(step.prompt, listed)], respaced=True)
    places = {step.prompt.find(f"[{chunk.chunk_id}]"): chunk for chunk in listed}
    return [places[place] for place in sorted(places) if place >= 0]


def _openings(prompt: str, listed: list[Chunk]) -> Iterator[Chunk]:
    """The chunks that the prompt holds only the beginning of, cut to that."""
    prompt = plain(prompt)
    texts = [plain(chunk.text or "") for chunk in listed]
    whole = {text for text in texts if text in prompt}
    for chunk, text in zip(listed, texts, strict=True):
        if text in whole:
            continue
        if len(text) > _MIN_OPENING_CHARS and (start := prompt.find(text[:_MIN_OPENING_CHARS])) >= 0:
            end = next((n for n, letter in enumerate(text) if prompt[start + n : start + n + 1] != letter), None)
            opening = text[:end]
            # A chunk may begin with the end of another, and then agree with a few more letters by chance.
            if any(opening[:-10] in other for other in whole):
                continue
            yield replace(chunk, text=opening.rstrip(), text_hash=None)
