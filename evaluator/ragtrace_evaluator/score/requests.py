"""Go through traces one at a time, outside a scoring run."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

from ragtrace_evaluator.decide.evaluation import measured_cases
from ragtrace_evaluator.decide.table import Table
from ragtrace_evaluator.decide.void_labels import void_changed_ids
from ragtrace_evaluator.diagnose.result import CaseResult
from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.measure.case import Case
from ragtrace_evaluator.measure.joining import CaseRules, Joiner
from ragtrace_evaluator.read.golden import GoldenSet
from ragtrace_evaluator.read.inputs import Chunks, Golden, Inputs, Traces
from ragtrace_evaluator.read.lines import Reading
from ragtrace_evaluator.report.request_view import RequestView, view_of
from ragtrace_evaluator.score.columns import settle_columns
from ragtrace_evaluator.score.scorer import Plan, Scorer, config_of
from ragtrace_exporters.contract import Trace

_MOST = 10


def joined_cases(
    traces: Traces, golden: GoldenSet | Golden | None, corpus: Chunks | None, reading: Reading, out: Path | None = None
) -> Iterator[Case]:
    """`out` is a file about to be written, which must be none of these."""
    inputs = Inputs(reading)
    given = inputs.traces(traces)
    labels = inputs.golden(golden) if golden else inputs.labels_of(given)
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
    return _in_order(plan, traces, _tables(plan, traces))


def _tables(plan: Plan, traces: list[Trace]) -> dict[str, Table]:
    scorer = Scorer(plan)
    scorer.add(traces)
    return scorer.flushed()


def _in_order(plan: Plan, traces: list[Trace], tables: dict[str, Table]) -> list[CaseResult]:
    cases = {name: measured_cases(table, plan.metrics, range(table.size)) for name, table in tables.items()}
    return [next(cases[config_of(trace)])[1] for trace in traces]


def requests_named(
    traces: Iterable[Trace], wanted: str | None, golden: GoldenSet | None, latest_first: bool = False
) -> list[Trace]:
    """The latest with this query id, golden id or start of a trace id. Without one, the very last."""
    position = golden.index.get(wanted) if golden is not None and wanted else None

    def is_wanted(trace: Trace) -> bool:
        if not wanted or str(trace.trace_id or "").startswith(wanted):
            return True
        has_query_id = trace.query_id is not None and str(trace.query_id) == wanted
        return has_query_id or (golden is not None and position is not None and golden.find(trace) == position)

    named, most = filter(is_wanted, traces), _MOST if wanted else 1
    if found := list(islice(named, most))[::-1] if latest_first else list(deque(named, most)):
        return found
    raise InputError(f"no trace has the query_id or trace_id {wanted!r}" if wanted else "there is no trace to show")


def views_of(plan: Plan, traces: list[Trace]) -> list[RequestView]:
    tables = _tables(plan, traces)
    if plan.golden is not None and plan.corpus is not None:
        void_changed_ids(tables, None, plan.golden, (plan.corpus, None), plan.metrics)
    cases = _in_order(plan, traces, tables)
    return [view_of(trace, case, plan.corpus) for trace, case in zip(traces, cases, strict=True)]
