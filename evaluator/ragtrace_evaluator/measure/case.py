"""A case: one trace with its labels, and the facts that metrics and the diagnosis share."""

import unicodedata
from collections.abc import Mapping, Sequence
from typing import Literal

from msgspec import Struct

from ragtrace_evaluator.measure.label import Label, ranks_of
from ragtrace_evaluator.read.corpus import CorpusChunk, document_of
from ragtrace_evaluator.read.golden import GoldenCase
from ragtrace_evaluator.read.history import history_of
from ragtrace_exporters.contract import Behavior, Chunk, Trace, Turn, text_hash

Verdict = Literal["supported", "contradicted", "unsupported", "unknown"]


class Violation(Struct, gc=False, omit_defaults=True):
    """A reason why a trace's evidence cannot be admitted."""

    kind: str
    message: str
    chunk_id: str | None = None


class CheckedClaim(Struct, gc=False, omit_defaults=True):
    text: str | None
    verdict: Verdict
    cited: tuple[str, ...] = ()
    citation_holds: bool | None = None
    """Whether a cited chunk is in the context and supports the claim. None when that cannot be told."""
    evidence_id: str | None = None
    evidence: str | None = None
    answer_point: str | None = None
    risk: float | None = None
    judged: bool = False
    """The verdict is a judge's opinion, and not the ledger's."""


class ReferenceSupport(Struct, gc=False, array_like=True):
    """How much of the expected answer the chunks support. Each list has the share at 1 chunk, at 2, and so on."""

    share: float | None
    """Of the whole context. Here and below, None when text is lacking."""
    context: list[float] | None = None
    retrieved: list[float] | None = None
    reranked: list[float] | None = None
    is_comparable: bool = True
    """False when a low share may only mean that the chunks are in another language."""


class Case(Struct, gc=False):
    """What a metric is given: one trace with its labels, and what each step of the scorer found out.

    The parts stand in the order in which they are filled in. A metric sees all of them. Id lists are in recorded
    order, and None means that the trace does not say.
    """

    # The request, its labels and its rankings: set by `Joiner.join`. Ranking metrics need no more.
    trace: Trace
    """Empty for a golden case that has no trace."""
    golden: GoldenCase | None
    corpus: Mapping[str, CorpusChunk]
    missing: bool
    failed: bool
    """The trace is missing, or the request ended in an error or was cancelled."""
    expected: Behavior | None
    relevant: tuple[str, ...]
    grades: Mapping[str, float]
    retrieved: list[str] | None
    reranked: list[str] | None
    label_problems: tuple[str, ...] = ()
    lacks_text: bool = False
    """The labels are quotes or documents, and the chunks lack the text or metadata to match them by."""
    labels: tuple[Label, ...] = ()
    """Empty when all are chunk ids. Otherwise `relevant` has the chunks that hold a label, or else its name."""
    matches: tuple[tuple[str, str, str], ...] = ()
    """What matching met that may need a warning: a kind, a label, and what it was matched with."""
    forbidden: tuple[str, ...] = ()

    # What the app did: set by `Joiner.examine`.
    context: list[str] | None = None
    behavior: Behavior | None = None
    refused: bool = False
    empty: bool = False
    """The app neither answered nor refused."""

    # Its citations: set by `citation.note_citations`.
    citations: list[str] | None = None
    stray_citations: Sequence[str] | None = ()
    """Those that name neither a chunk nor a document of the context. None when that is unknown."""
    must_cite: Sequence[str] = ()
    uncited: Sequence[str] = ()

    # Whether its evidence may be used: set by `admissibility.check`.
    violations: tuple[Violation, ...] = ()
    access_checked: bool | None = None
    """Whether all evidence could be held against the access rules. None when there are no rules."""
    versions_checked: bool = False

    # The answer's text: set by `Guardrails.check`.
    format_error: str | None = None
    forbidden_text: str | None = None
    exposed: tuple[str, ...] = ()
    """The kinds of personal data and secrets that the answer gives away."""

    # An estimate: set by `note_reference`, where the expected answer says something that a context could support.
    reference: ReferenceSupport | None = None

    # Opinions: set by `Judging.apply`, after the ledger has checked the claims that the app recorded.
    claims: list[CheckedClaim] | None = None
    scores: Mapping[str, float] = {}
    """What a judge gave, by metric."""
    not_judged: str | None = None
    judge_caveat: str | None = None
    binding: Mapping[str, float] = {}
    """The stages that a judge may fail, each with its threshold."""

    # The diagnosis: set from `first_failure`.
    stage: str = "pass"

    # Whether the context could answer: set by `Sufficiency.apply` and `Sorting.add`.
    sufficiency: float | None = None
    """Apart from `scores`, because it is no check of the answer."""
    evidence_group: str | None = None
    evidence_basis: str | None = None

    @classmethod
    def _of(cls, trace: Trace) -> "Case":
        """With no labels, and nothing worked out."""
        return cls(trace, None, {}, False, False, None, (), {}, None, None)

    @property
    def labels_lost(self) -> bool:
        """The case has required chunks, and none of them can be looked for."""
        return not self.relevant and (self.lacks_text or (bool(self.label_problems) and self.expected == "answer"))

    @property
    def required(self) -> list[Label]:
        if not self.labels:
            return [Label("chunk", name, {name: 1}) for name in self.relevant]
        return [label for label in self.labels if label.is_required]

    def readable(self, ids: list[str] | None) -> list[str] | None:
        """The list, or None if its chunks lack what it takes to look for the labels in it."""
        if ids and any(label.unreadable for label in self.labels):
            ranks = ranks_of(ids)
            return ids if all(label.can_be_told(ranks) for label in self.labels) else None
        return ids

    @property
    def history(self) -> Sequence[Turn]:
        """The turns before the question, from the golden case where the trace lacks them or has them altered."""
        labelled = self.golden.history if self.golden else ()
        if self.trace.history is None or (labelled and "history" in (self.trace.altered or ())):
            return labelled
        return history_of(self.trace) or labelled

    @property
    def has_lists(self) -> bool:
        return not (self.retrieved is None and self.reranked is None and self.context is None)

    @property
    def answer_is_whole(self) -> bool:
        return self.trace.answer is not None and "answer" not in (self.trace.altered or ())

    def context_texts(self) -> dict[str, str | None]:
        """What the generator saw, by chunk id. None for text that is missing, masked, or not what was hashed."""
        altered = "context_chunks" in (self.trace.altered or ())
        texts: dict[str, str | None] = {}
        for item in self.trace.context_chunks or ():
            chunk = item if isinstance(item, Chunk) else Chunk(item)
            stored = self.corpus.get(str(chunk.chunk_id))
            text = stored.text if stored is not None else None
            if chunk.text is not None and (not altered or has_hash(chunk.text, chunk)):
                text = chunk.text
            elif text is not None and not has_hash(text, chunk):
                text = None
            texts[str(chunk.chunk_id)] = text
        return texts

    def document(self, chunk_id: str) -> str:
        if (stored := self.corpus.get(chunk_id)) is not None and stored.document_id:
            return stored.document_id
        for chunk in self.trace.context_chunks or self.trace.retrieved_chunks or ():
            if isinstance(chunk, Chunk) and chunk.document_id is not None and str(chunk.chunk_id) == chunk_id:
                return str(chunk.document_id)
        return document_of(chunk_id)


def has_hash(text: str, chunk: Chunk) -> bool:
    """Only a whole SHA-256 can be checked. A hash of another kind does not count against the text."""
    recorded = chunk.text_hash or ""
    if len(recorded) != 71 or not recorded.startswith("sha256:"):
        return True
    # Readers compose accents, and the app may have hashed them decomposed.
    return recorded == text_hash(text) or recorded == text_hash(unicodedata.normalize("NFD", text))
