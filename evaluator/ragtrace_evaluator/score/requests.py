"""Go through traces one at a time, outside a scoring run."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from ragtrace_evaluator.decide.evaluation import measured_cases
from ragtrace_evaluator.diagnose.result import CaseResult
from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.measure.case import Case
from ragtrace_evaluator.measure.joining import CaseRules, Joiner
from ragtrace_evaluator.read.golden import GoldenSet
from ragtrace_evaluator.read.inputs import Chunks, Golden, Inputs, Traces
from ragtrace_evaluator.read.lines import Reading
from ragtrace_evaluator.report.request_view import RequestView, view_of
from ragtrace_evaluator.score.columns import settle_columns
from ragtrace_evaluator.score.options import Options
from ragtrace_evaluator.score.pipeline import evaluate_with
from ragtrace_evaluator.score.scorer import Plan, Scorer, config_of
from ragtrace_exporters.contract import Trace

_MOST = 10


def joined_cases(
    traces: Traces, golden: GoldenSet | Golden | None, corpus: Chunks | None, reading: Reading, out: Path | None = None
) -> Iterator[Case]:
    """`out` is a file about to be written, which must be none of these."""
    inputs = Inputs(reading)
    given = inputs.traces(traces)
    labels = golden if isinstance(golden, GoldenSet) else inputs.golden(golden) if golden else inputs.labels_of(given)
    chunks = inputs.corpus(corpus) if corpus else None
    joiner = Joiner(chunks, CaseRules().learned_from(settle_columns(reading, labels, chunks, [given]), labels))
    if out is not None:
        inputs.spare(out)
    for batch in given.distinct_batches(reading):
        for trace in batch:
            trace.feedback = inputs.feedback.get(str(trace.trace_id), trace.feedback)
            position = labels.find(trace) if labels else -1
            case = joiner.join(trace, labels[position] if labels and position >= 0 else None)
            joiner.examine(case)
            yield case


def score_each(plan: Plan, traces: list[Trace]) -> list[CaseResult]:
    """In the order of the traces, and with nothing that takes a whole run to tell."""
    scorer = Scorer(plan)
    scorer.add(traces)
    cases = {name: measured_cases(table, plan.metrics, range(table.size)) for name, table in scorer.flushed().items()}
    return [next(cases[config_of(trace)])[1] for trace in traces]


def find_requests(traces: Traces, wanted: str | None, options: Options) -> list[RequestView]:
    """The latest requests with this query id, golden id or start of a trace id. Without one, the very last."""
    found: deque[tuple[Trace, Any]] = deque(maxlen=1 if wanted is None else _MOST)
    for case in joined_cases(traces, options.golden, None, options.new_reading()):
        names = (case.golden.id if case.golden else None, str(case.trace.query_id))
        if wanted is None or wanted in names or str(case.trace.trace_id or "").startswith(wanted):
            if case.citations == []:
                case.trace.citations = []  # scored alone, the trace cannot show that its config cites with markers
            found.append((case.trace, case.golden))
    if not found:
        raise InputError(f"no trace has the query_id or trace_id {wanted!r}")
    views: list[RequestView] = []
    corpus = None if options.corpus is None else Inputs(options.new_reading()).corpus(options.corpus)
    for trace, golden in found:
        trace.query_id = golden.id if golden else trace.query_id
        scored = evaluate_with([trace], replace(options, golden=golden and [golden], columns=None))
        views += (view_of(trace, case, corpus) for case in scored.cases())
    return views
