"""A span before and after a dialect has read it. The flattener sees only steps."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from msgspec import Struct

from ragtrace_exporters.contract import Chunk, Claim, Feedback, Status, Tokens, Turn


class SpanData(Struct, gc=False):
    """A span, whether it came from this process, a file or the network. Times are Unix nanoseconds."""

    trace_id: int
    span_id: int
    parent_id: int | None
    name: str
    start: int
    end: int | None
    attributes: Mapping[str, Any]
    error: str | None = None
    dropped_attributes: int = 0
    resource: Mapping[str, Any] = {}
    scope: str = ""


class Unmasked(NamedTuple):
    """A step's texts before `capture` and `mask` had their say. They are compared with others, and never exported."""

    chunks: list[Chunk] | None
    query: str | None
    answer: str | None


class Step(Struct, gc=False):
    """What one span says about a RAG request."""

    stage: str | None = None
    """`request`, a pipeline stage, `workflow` for a framework's chain, or None for unrelated work."""
    name: str = ""
    native: bool = False
    """Whether the span is in ragtrace's own dialect."""

    trace_id: int = 0
    span_id: int = 0
    parent_id: int | None = None
    start: int = 0
    end: int | None = None
    first_token_s: float | None = None
    status: Status = "ok"
    error: str | None = None
    scope: str = ""
    """The name of the instrumentor that made the span."""
    late: bool = False
    """The stage outlived its request, whose line does not hold it."""
    span_count: int | None = None
    """On a request: how many stages it finished in its own process."""

    config_id: str | None = None
    query_id: str | None = None
    source: str | None = None
    replay_of: str | None = None
    session_id: str | None = None
    user_id: str | None = None
    history: list[Turn] | None = None
    turns: list[Turn] | None = None
    """The conversation that a chain or a model was given, question and all. Never exported."""
    question: str | None = None
    query: str | None = None
    query_rewrite: str | list[str] | None = None
    user_context: dict[str, Any] | None = None
    tags: list[str] | None = None
    attributes: dict[str, Any] | None = None
    versions: dict[str, Any] | None = None

    chunks: list[Chunk] | None = None
    chunks_are_context: bool | None = None
    """On a request: its chunks are the sources that its result named, and say nothing of what was retrieved."""
    chunks_from_state: bool | None = None
    """A model call was given a whole state, so a prompt knows its context better. No `chunks` if that had several."""
    own_search: bool | None = None
    """The model's provider did the search, so `chunks` were both retrieved and the context."""
    grounding: Any = None
    """A reply's `Grounding`, until the stage ends. Never exported."""
    given_chunks: list[Chunk] | None = None
    """Chunks among a framework task's inputs: a second place to find ids."""
    prompt: str | None = None
    """All that a model was sent: it shows which chunks were the context. Never exported."""

    answer: str | None = None
    shown_answer: str | None = None
    """On a request with no answer of its own: that of a stage, for a backend to show. Never read back."""
    citations: list[str] | None = None
    claims: list[Claim] | None = None
    behavior: str | None = None
    confidence: float | None = None

    model: str | None = None
    response_model: str | None = None
    provider: str | None = None
    service_tier: str | None = None
    """None for the standard tier."""
    tokens: Tokens | None = None
    cost_usd: float | None = None

    feedback: Feedback | None = None
    """On a span of its own, about an earlier request."""
    tool: str | None = None
    """The name of the tool, if the span is an agent's call of one."""
    state: list[str] | None = None
    """The texts in a chain's result, where it has several fields. Never exported."""
    tool_request: str | None = None
    """If a model's reply calls tools, their arguments. Never exported."""
    tool_results: list[str] | None = None
    """The results of tools among what a model was sent."""
    before_privacy: Unmasked | None = None
    """Known only in the process that made the span."""
    altered: dict[str, str] | None = None
    warnings: list[str] | None = None

    def unmasked(self) -> "Unmasked | Step":
        return self.before_privacy or self

    def warn(self, message: str) -> None:
        if self.warnings is None:
            self.warnings = [message]
        elif message not in self.warnings:
            self.warnings.append(message)

    def mark(self, key: str, how: str) -> None:
        """Note that the text under a contract key is `masked` or `cut`."""
        self.altered = {**(self.altered or {}), key: how}
