"""Steps in, one trace per request out. The one flattener for live spans, files and the receiver."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from operator import attrgetter

from ragtrace_exporters.agents.answer import settle_answer
from ragtrace_exporters.agents.verdicts import is_verdict
from ragtrace_exporters.billing import model_calls, total_cost, total_tokens
from ragtrace_exporters.chunk_lists import fill_chunk_lists
from ragtrace_exporters.contract import SCHEMA_VERSION, Trace
from ragtrace_exporters.dialects import conversation
from ragtrace_exporters.foreign_spans import complete_foreign_steps
from ragtrace_exporters.grouping import Request, split_requests
from ragtrace_exporters.prices import Prices
from ragtrace_exporters.privacy import Privacy
from ragtrace_exporters.step import Step
from ragtrace_exporters.timeline import timed_steps

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_VERSION_OF_MODEL = {"generate": "generator", "embed": "embedding", "rerank": "reranker"}


@dataclass(frozen=True)
class Flattener:
    """`config_id` and `versions` fill in what the spans do not say.

    `privacy` is for other instrumentors' spans. Ours had their app's applied when they were made, and get
    `native_privacy` on top, if there is one.
    """

    config_id: str | None = None
    versions: Mapping[str, str] = field(default_factory=dict)
    privacy: Privacy = field(default_factory=Privacy)
    native_privacy: Privacy | None = None
    prices: Prices = field(default_factory=Prices)

    def traces(self, steps: Sequence[Step]) -> Iterator[Trace]:
        """The requests among the steps of one OpenTelemetry trace, which may come in any order."""
        return map(self._flatten, split_requests(steps))

    def _flatten(self, request: Request) -> Trace:
        root, steps = request.root, request.steps
        answering = None
        if not all(step.native for step in steps):
            complete_foreign_steps(request)
            answering = settle_answer(request)
            conversation.settle(steps)
        elif _may_hold_a_grader(root, steps):
            answering = settle_answer(request)
        trace = Trace(
            schema_version=SCHEMA_VERSION,
            trace_id=f"{root.trace_id:032x}",
            span_id=f"{root.span_id:016x}",
            timestamp=_timestamp(root.start),
            config_id=self.config_id,
            source="production",
            status=root.status,
        )
        warnings: list[str] = []
        versions = dict(self.versions)
        for step in steps:
            if privacy := self.native_privacy if step.native else self.privacy:
                privacy.apply(step)
            _merge(trace, step)
            if step.stage in _VERSION_OF_MODEL and (model := step.response_model or step.model):
                versions[_VERSION_OF_MODEL[step.stage]] = model
            warnings += step.warnings or ()
        if root.response_model and root.native:
            versions.setdefault("generator", root.response_model)
        if answering is not None and (model := answering.response_model or answering.model):
            versions["generator"] = model
        # The root holds the app-wide versions, so that of a single stage goes on top.
        for step in (root, *steps[:-1]):
            versions.update(step.versions or ())
        trace.versions = dict(versions) or None
        fill_chunk_lists(trace, steps, request.by_id)
        trace.latency_ms = _latencies(root, steps, answering) or None
        calls = model_calls(root, request.children, self.prices)
        trace.tokens, trace.cost_usd = total_tokens(calls), total_cost(calls, warnings)
        trace.steps = timed_steps(request, calls) or None
        _fill_outcome(trace, request, warnings)
        _note_doubts(trace, steps, answering, warnings)
        conversation.finish(trace, warnings)
        trace.warnings = list(dict.fromkeys(warnings)) or None
        return trace


def _may_hold_a_grader(root: Step, steps: Sequence[Step]) -> bool:
    """False for the plain request, whose one model call said what it returned."""
    calls = [step for step in steps if step.stage == "generate"]
    if len(calls) != 1:
        return bool(calls)
    said = calls[0].unmasked().answer
    return said is not None and root.unmasked().answer not in (None, said) and is_verdict(said)


def _timestamp(nanoseconds: int) -> str:
    moment = _EPOCH + timedelta(microseconds=nanoseconds // 1000)
    return moment.isoformat(timespec="microseconds").replace("+00:00", "Z")


def _merge(trace: Trace, step: Step) -> None:
    """Copy what the step says of the whole request. Steps come in order of their end, so the last word wins."""
    trace.config_id = step.config_id or trace.config_id
    trace.query_id = step.query_id or trace.query_id
    trace.source = step.source or trace.source
    trace.replay_of = step.replay_of or trace.replay_of
    trace.session_id = step.session_id or trace.session_id
    trace.user_id = step.user_id or trace.user_id
    trace.query_rewrite = step.query_rewrite or trace.query_rewrite
    trace.expected_behavior_observed = step.behavior or trace.expected_behavior_observed
    if step.question is not None:
        trace.question = step.question
    if step.history is not None:
        trace.history = step.history
    if step.answer is not None:
        trace.answer = step.answer
    if step.citations is not None:
        trace.citations = step.citations
    if step.claims is not None:
        trace.claims = step.claims
    if step.confidence is not None:
        trace.confidence = step.confidence
    if step.user_context:
        trace.user_context = {**(trace.user_context or {}), **step.user_context}
    if step.attributes:
        trace.attributes = {**(trace.attributes or {}), **step.attributes}
    if step.tags:
        trace.tags = list(dict.fromkeys([*(trace.tags or ()), *step.tags]))
    if step.altered:
        trace.altered = {**(trace.altered or {}), **step.altered}


def _latencies(root: Step, steps: Sequence[Step], answering: Step | None) -> dict[str, float | None]:
    """Wall time per stage: spans of one stage that overlap or nest count once."""
    spent: dict[str, int] = {}
    reached: dict[str, int] = {}
    first_token = None
    for step in sorted(steps, key=attrgetter("start")):
        if step.first_token_s is not None and (step.stage == "generate" or first_token is None):
            first_token = (step.start - root.start) / 1e6 + step.first_token_s * 1e3
        stage = step.stage
        if stage is not None and stage not in ("request", "workflow") and step.end is not None:
            since = max(step.start, reached[stage]) if stage in reached else step.start
            spent[stage] = spent.get(stage, 0) + (step.end - since if step.end > since else 0)
            reached[stage] = step.end if step.end > since else since
    if answering is not None and answering.first_token_s is not None:
        first_token = (answering.start - root.start) / 1e6 + answering.first_token_s * 1e3
    latencies: dict[str, float | None] = {stage: elapsed // 1000 / 1000 for stage, elapsed in spent.items()}
    if first_token is not None:
        latencies["first_token"] = round(max(first_token, 0.0), 3)
    if root.end is not None:
        latencies["end_to_end"] = max(root.end - root.start, 0) // 1000 / 1000
    return latencies


def _note_doubts(trace: Trace, steps: Sequence[Step], answering: Step | None, warnings: list[str]) -> None:
    for step in steps:
        if step.stage != "generate":
            continue
        may_have_answered = answering is None or step.span_id in (answering.span_id, answering.parent_id)
        if step.status == "cancelled" and trace.status == "ok" and may_have_answered:
            warnings.append(f"{step.name} was stopped before its end, so the answer and its usage may be partial")
        if step.chunks_from_state and trace.context_chunks is None and may_have_answered:
            warnings.append(f"context_chunks is left out: the state given to {step.name} has several lists. Record it")


def _fill_outcome(trace: Trace, request: Request, warnings: list[str]) -> None:
    root, stages = request.root, request.steps[:-1]
    failed = [step for step in stages if step.status == "error" and step.stage not in (None, "request", "workflow")]
    if root.status == "error":
        trace.error = root.error
        culprit = next((step for step in failed if step.error == root.error), failed[-1] if failed else None)
        if culprit is not None and (culprit.error == root.error or not root.native):
            trace.error_stage = culprit.stage
    else:
        warnings += [f"{step.stage} failed and the request went on: {step.error or 'error'}" for step in failed]
    if root.span_count is not None and (missing := root.span_count - sum(step.native for step in stages)) > 0:
        warnings.append(f"{missing} of the request's {root.span_count} stage spans never arrived")
