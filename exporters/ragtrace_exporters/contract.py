"""The trace contract: one JSON object per request. Unknown is absent or null, never 0."""

from collections.abc import Sequence
from hashlib import sha256
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

SCHEMA_VERSION = 1
REPLAY_HEADER = "X-Ragtrace-Replay"
REPLAY_VARIABLE = "RAGTRACE_REPLAY"
"""Is 1 in a process that replays requests, and in its children."""

Id = str | int
Count = Annotated[int, Meta(ge=0)]
Amount = Annotated[float, Meta(ge=0)]
Status = Literal["ok", "error", "cancelled"]
Behavior = Literal["answer", "abstain", "permission_denied", "escalate"]

BEHAVIORS: dict[str, Behavior] = {
    "answer": "answer",
    "answer_with_citation": "answer",
    "abstain": "abstain",
    "no_answer": "abstain",
    "permission_denied": "permission_denied",
    "refuse": "permission_denied",
    "escalate": "escalate",
}
"""Every accepted spelling of a behaviour, and what it means."""


class Chunk(Struct, gc=False, omit_defaults=True):
    """A piece of evidence at one stage. A bare id may stand in its place."""

    chunk_id: Id
    score: float | None = None
    rank: int | None = None
    stage: str | None = None
    version: Id | None = None
    document_id: Id | None = None
    text_hash: str | None = None
    text: str | None = None
    # Of any type, because lines that had these keys were accepted before ragtrace read them.
    source: Annotated[Any, Meta(description="The file name, path or URL that it came from.")] = None
    page: Annotated[Any, Meta(description="Its page in that file, as the loader numbers them.")] = None
    section: Annotated[Any, Meta(description="The heading that it stands under.")] = None


Chunks = Sequence[Chunk | Id]


class Lane(Struct, gc=False, omit_defaults=True):
    """The result of one retrieval among several, or of another stage that handled chunks."""

    name: str
    chunks: Chunks
    stage: str = "retrieve"


class Claim(Struct, gc=False, omit_defaults=True):
    """One statement of an answer, the chunk that it cites, and the phrases that would prove it."""

    text: str | None = None
    citation_id: Id | None = None
    support_phrases: list[str] | None = None
    answer_point: str | None = None


class Tokens(Struct, gc=False, omit_defaults=True):
    """`prompt` includes `cached` and `cache_write`; `completion` includes `reasoning`; `embedding` is apart."""

    prompt: Count | None = None
    completion: Count | None = None
    cached: Count | None = None
    cache_write: Count | None = None
    reasoning: Count | None = None
    embedding: Count | None = None


class Turn(Struct, gc=False):
    """A message of the conversation before the question."""

    role: str
    content: str


class TimedStep(Struct, gc=False, omit_defaults=True):
    """One stage of a request as it ran. Times are milliseconds, and `start` counts from the request's start."""

    stage: str
    name: str = ""
    start: float | None = None
    duration: float | None = None
    query: str | None = None
    model: str | None = None
    tokens: Tokens | None = None
    cost_usd: float | None = None
    status: Status | None = None


class Feedback(Struct, gc=False, omit_defaults=True):
    """A user's verdict on a request. It is a line of its own, in a file beside the traces."""

    trace_id: str
    rating: Literal["up", "down"]
    reason: str | None = None
    comment: str | None = None
    timestamp: float | None = None


class Trace(Struct, gc=False, omit_defaults=True):
    """One request to a RAG app. Every key is optional, and keys not listed here are ignored."""

    schema_version: Id | None = None
    trace_id: Id | None = None
    span_id: str | None = None
    timestamp: str | float | None = None
    config_id: Id | None = None
    query_id: Id | None = None
    source: str | None = None
    replay_of: Id | None = None

    question: str | None = None
    query_rewrite: str | list[str] | None = None
    user_context: dict[str, Any] | None = None
    tags: list[str] | None = None
    attributes: dict[str, Any] | None = None

    retrieved_chunks: Chunks | None = None
    lanes: list[Lane] | None = None
    reranked_chunks: Chunks | None = None
    context_chunks: Chunks | None = None

    answer: str | None = None
    citations: Chunks | None = None
    claims: list[Claim] | None = None
    expected_behavior_observed: str | None = None
    behavior: Annotated[str, Meta(description="Read as expected_behavior_observed.")] | None = None
    confidence: float | None = None

    feedback: Feedback | None = None

    latency_ms: dict[str, Amount | None] | None = None
    tokens: Tokens | None = None
    cost_usd: Amount | None = None
    versions: dict[str, str | int | float | bool | None] | None = None

    status: Status | None = None
    error: str | dict[str, Any] | None = None
    error_stage: str | None = None
    altered: Annotated[dict[str, str], Meta(description='Key to "masked" or "cut".')] | None = None
    warnings: list[str] | None = None

    # Of any type, because lines that had these keys were accepted before ragtrace read them.
    session_id: Annotated[Any, Meta(description="The conversation that the request belongs to.")] = None
    user_id: Annotated[Any, Meta(description="Who asked.")] = None
    history: Annotated[Any, Meta(description="The earlier turns, oldest first, each {role, content}.")] = None
    steps: Annotated[
        Any, Meta(description="The stages as they ran, each {stage, name, start, duration, query, model, tokens}.")
    ] = None


def steps_of(trace: Trace) -> list[TimedStep] | None:
    """None if the trace does not say, or says it in a shape of its own."""
    try:
        return None if trace.steps is None else msgspec.convert(trace.steps, list[TimedStep])
    except msgspec.ValidationError:
        return None


def text_hash(text: str) -> str:
    """The value of `Chunk.text_hash` for this text."""
    return "sha256:" + sha256(text.encode("utf-8", "surrogatepass")).hexdigest()


def chunk_ids(chunks: Chunks) -> list[str]:
    """The ids as text, so that 7 and "7" are one id, in recorded order with repeats kept."""
    try:
        bare = chunks and type(chunks[0]) is str
        ids = list(chunks) if bare else [chunk.chunk_id for chunk in chunks]  # type: ignore[union-attr]
        "".join(ids)  # type: ignore[arg-type]  # the fastest way to learn that each is text
    except (AttributeError, TypeError):
        return [str(getattr(chunk, "chunk_id", chunk)) for chunk in chunks]
    return ids  # type: ignore[return-value]
