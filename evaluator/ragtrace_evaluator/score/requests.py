"""Go through traces one at a time, outside a scoring run."""

from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ragtrace_evaluator.diagnose.result import CaseResult
from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.measure.case import Case
from ragtrace_evaluator.measure.citation import configs_citing_inline
from ragtrace_evaluator.measure.joining import Joiner, Rules
from ragtrace_evaluator.read.golden import GoldenSet
from ragtrace_evaluator.read.inputs import Inputs, Traces
from ragtrace_evaluator.read.lines import Reading
from ragtrace_evaluator.score.pipeline import evaluate
from ragtrace_exporters.contract import Trace

_MOST = 10


def joined_cases(
    traces: Traces, golden: GoldenSet | str | None, corpus: str | None, reading: Reading, out: Path | None = None
) -> Iterator[Case]:
    """`out` is a file about to be written, which must be none of these."""
    inputs = Inputs(reading)
    given = inputs.traces(traces)
    labels = inputs.golden(golden) if isinstance(golden, str) else golden or inputs.labels_of(given)
    rules = Rules(citing_inline=configs_citing_inline(given.sample(reading)))
    joiner = Joiner(inputs.corpus(corpus) if corpus else None, rules)
    if out is not None:
        inputs.spare(out)
    for batch in given.batches(reading):
        for trace in batch:
            trace.feedback = inputs.feedback.get(str(trace.trace_id), trace.feedback)
            position = labels.find(trace) if labels else -1
            case = joiner.join(trace, labels[position] if labels and position >= 0 else None)
            joiner.examine(case)
            yield case


def find_cases(traces: Traces, wanted: str | None, **options: Any) -> list[CaseResult]:
    """The latest requests with this query id, golden id or start of a trace id. Without one, the very last."""
    reading = Reading(options.get("encoding"), dict(options.get("columns") or {}), options.get("skip_bad_lines", False))
    found: deque[tuple[Trace, Any]] = deque(maxlen=1 if wanted is None else _MOST)
    for case in joined_cases(traces, options.pop("golden", None), None, reading):
        names = (case.golden.id if case.golden else None, str(case.trace.query_id))
        if wanted is None or wanted in names or str(case.trace.trace_id or "").startswith(wanted):
            if case.citations == []:
                case.trace.citations = []  # scored alone, the trace cannot show that its config cites with markers
            found.append((case.trace, case.golden))
    if not found:
        raise InputError(f"no trace has the query_id or trace_id {wanted!r}")
    results: list[CaseResult] = []
    for trace, golden in found:
        trace.query_id = golden.id if golden else trace.query_id
        results += evaluate([trace], golden=golden and [golden], **options).cases()
    return results
