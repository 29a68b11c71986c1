"""One case as reports show it, and as `cases.jsonl` stores it."""

from typing import Any

from msgspec import Raw, Struct

from ragtrace_evaluator.diagnose.causes import cause_of, cause_of_change
from ragtrace_evaluator.diagnose.failure import Failure
from ragtrace_evaluator.diagnose.outcome import doubt_about
from ragtrace_evaluator.diagnose.reference import EvidenceEstimate, read_reference, without_reading
from ragtrace_evaluator.diagnose.stages import EVIDENCE_STAGES, REQUEST_STAGES, STAGES
from ragtrace_evaluator.measure.case import Case, CheckedClaim, Violation
from ragtrace_evaluator.measure.depths import named_lanes
from ragtrace_evaluator.measure.label import ranks_of
from ragtrace_evaluator.read.skim import skimming
from ragtrace_exporters.contract import Feedback, Turn

_TOP = 10
_MAX_REQUIRED = 30


class ChunkPath(Struct, gc=False, omit_defaults=True):
    """A chunk's rank at each stage that had it."""

    chunk_id: str
    required: bool = False
    lanes: dict[str, int] | None = None
    retrieved: int | None = None
    reranked: int | None = None
    context: int | None = None
    cited: bool = False
    problem: str | None = None


class FoundLabel(Struct, gc=False):
    """A document or a quote that the case requires."""

    kind: str
    text: str
    share: float | None
    """How much of it reached the generator."""
    chunk_ids: list[str]


class Blame(Struct, gc=False, omit_defaults=True):
    """The change that made a case regress."""

    stage: str
    """A stage of the diagnosis, or `unknown`."""
    part: str
    """What changed in it: `rewrite`, `retriever`, `retrieval depth`, `lane NAME`, `fusion`, `reranker`,
    `context size`, `context builder` or `generator`. For an error or inadmissible evidence, the stage again."""
    failed_at: str
    """Where the case would be said to fail without a baseline."""
    why: str
    or_undo: tuple[str, ...] = ()
    """Other changed parts. Undoing one of them would mend the case as well."""
    and_undo: tuple[str, ...] = ()
    """Other changed parts that must be undone too."""
    unsure: bool = False
    """The traces allow another explanation, which `why` names."""
    estimated: bool = False
    """The case has no evidence labels, so its evidence was followed by the expected answer's words."""


class CaseResult(Struct, gc=False, omit_defaults=True):
    query_id: str | None
    trace_id: str | None
    config_id: str
    metrics: dict[str, float | None]
    first_failed_stage: str
    evidence: str | None = None
    root_cause: str | None = None
    try_first: str | None = None
    labelled: bool = False
    question: str | None = None
    answer: str | None = None
    expected_answer: str | list[str] | None = None
    expected_behavior: str | None = None
    observed_behavior: str | None = None
    confidence: float | None = None
    tags: tuple[str, ...] = ()
    difficulty: str | None = None
    sizes: dict[str, int] = {}
    """How many chunks each recorded stage returned."""
    chunks: list[ChunkPath] = []
    """Required, cited, faulty and context chunks, and the top ten of each ranking."""
    claims: list[CheckedClaim] | None = None
    not_judged: str | None = None
    violations: tuple[Violation, ...] = ()
    label_problems: tuple[str, ...] = ()
    latency_ms: dict[str, float | None] | None = None
    warnings: list[str] | None = None
    metadata: dict[str, Any] | None = None
    user_context: dict[str, Any] | None = None
    altered: dict[str, str] | None = None
    feedback: Feedback | None = None
    change: str | None = None
    """Against the baseline: `improved`, `regressed` or `unchanged`."""
    baseline_stage: str | None = None
    blame: Blame | None = None
    """For a regressed case. Its stage is then the case's `first_failed_stage`, unless it is `unknown`."""
    outcome: str | None = None
    """`failed`, `flagged`, `passed` or `unchecked`."""
    labels: list[FoundLabel] = []
    history: tuple[Turn, ...] = ()
    evidence_group: str | None = None
    """An estimate of whether the evidence arrived, with what the app then did."""
    evidence_basis: str | None = None
    """What told whether it arrived: `labels`, `reference` or `model`."""
    evidence_estimate: EvidenceEstimate | None = None
    """For a wrong or refused answer whose only label is the expected answer."""
    stage_is_estimated: bool = False

    @property
    def name(self) -> str:
        return self.query_id or self.trace_id or self.question or "(no id)"


_NESTED = ("sizes", "chunks", "violations", "latency_ms", "metadata", "user_context", "labels", "history")
decode_for_export = skimming(CaseResult, dict.fromkeys(_NESTED, Raw)).decode
"""Leaves as JSON the nested parts, which `cases.jsonl` only copies and the other tables lack."""


def describe(case: Case, failure: Failure | None, config_id: str) -> CaseResult:
    """Everything but the metrics, which are filled in from the table."""
    trace, golden = case.trace, case.golden
    query_id = golden.id if golden else None if trace.query_id is None else str(trace.query_id)
    stages = {"retrieved": case.retrieved, "reranked": case.reranked, "context": case.context}
    result = CaseResult(
        query_id,
        None if trace.trace_id is None else str(trace.trace_id),
        config_id,
        {},
        case.stage,
        question=trace.question,
        history=tuple(case.history),
        answer=trace.answer,
        expected_behavior=case.expected,
        observed_behavior=case.behavior,
        confidence=trace.confidence,
        tags=tags_of(case),
        sizes={stage: len(ids) for stage, ids in stages.items() if ids is not None},
        chunks=_paths(case),
        claims=case.claims,
        not_judged=case.not_judged,
        violations=case.violations[:_TOP],
        label_problems=case.label_problems,
        latency_ms=trace.latency_ms,
        warnings=[*(trace.warnings or ()), case.judge_caveat] if case.judge_caveat else trace.warnings,
        user_context=trace.user_context,
        altered=trace.altered,
        feedback=trace.feedback,
        evidence_group=case.evidence_group,
        evidence_basis=case.evidence_basis,
    )
    if golden is not None:
        result.labelled, result.question = True, trace.question or golden.question
        result.expected_answer, result.difficulty = golden.expected_answer, golden.difficulty
        result.metadata, result.labels = golden.metadata, _found_labels(case) if case.labels else []
    if reading := read_reference(case):
        result.evidence_estimate = reading.estimate
    if failure is not None:
        result.evidence, result.stage_is_estimated = failure.evidence, failure.is_estimate
        result.root_cause, result.try_first = cause_of(failure, case)
    elif case.label_problems:
        result.evidence = f"the label {case.label_problems[0]} is gone from the corpus or stale, and was not scored"
        result.root_cause = "golden_label_issue"
    elif reading:
        result.evidence = "; ".join(filter(None, [doubt_about(case), reading.told]))
        result.root_cause, result.try_first = cause_of(Failure("pass", reading.symptom or "incorrect", ""), case)
    else:
        result.evidence = doubt_about(case)
    return result


def blamed_stage(scored: str, blame: Blame | None) -> str:
    if blame is None or blame.failed_at in REQUEST_STAGES:
        return scored
    return blame.stage if blame.stage in STAGES else blame.failed_at


def explain_regression(result: CaseResult, blame: Blame) -> None:
    """Where a request went wrong gives way to which change made it go wrong."""
    result.blame = blame
    if blame.failed_at in REQUEST_STAGES:
        return
    symptom = "it refused, and the baseline answered" if result.first_failed_stage == "pass" else result.evidence
    if result.evidence_estimate is not None and symptom:
        symptom = without_reading(symptom)
    if blame.part != "generator" or result.first_failed_stage == "pass" or result.stage_is_estimated:
        result.root_cause, result.try_first = cause_of_change(blame.part)
    result.first_failed_stage = blamed_stage(result.first_failed_stage, blame)
    is_told = blame.failed_at in EVIDENCE_STAGES and not result.stage_is_estimated
    result.evidence = blame.why if is_told else f"{symptom}; {blame.why}"
    if blame.stage in STAGES:
        result.stage_is_estimated = blame.estimated


def tags_of(case: Case) -> tuple[str, ...]:
    labelled = case.golden.tags if case.golden else ()
    return tuple(dict.fromkeys([*labelled, *case.trace.tags])) if case.trace.tags else labelled


def _paths(case: Case) -> list[ChunkPath]:
    retrieved, reranked, context = ranks_of(case.retrieved), ranks_of(case.reranked), ranks_of(case.context)
    lanes = {name: ranks_of(ids) for name, ids in named_lanes(case.trace).items()} if case.trace.lanes else {}
    problems = {item.chunk_id: item.kind for item in reversed(case.violations[:_TOP]) if item.chunk_id}
    cited, relevant = case.citations or (), case.relevant
    top = [*(case.reranked or ())[:_TOP], *(case.retrieved or ())[:_TOP]]
    return [
        ChunkPath(
            name,
            name in relevant,
            {lane: ranks[name] for lane, ranks in lanes.items() if name in ranks} if lanes else None,
            retrieved.get(name),
            reranked.get(name),
            context.get(name),
            name in cited,
            problems.get(name),
        )
        for name in dict.fromkeys([*context, *top, *relevant[:_MAX_REQUIRED], *cited, *problems])
    ]


def _found_labels(case: Case) -> list[FoundLabel]:
    last = next((ids for ids in (case.context, case.reranked, case.retrieved) if ids is not None), None)
    is_known, ranks = case.readable(last) is not None, ranks_of(last)
    return [
        FoundLabel(label.kind, label.name, label.share(ranks) if is_known else None, label.carriers)
        for label in case.labels[:_MAX_REQUIRED]
        if label.kind != "chunk" and label.is_required
    ]
