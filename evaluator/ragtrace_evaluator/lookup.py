"""Find and score single requests."""

from collections import deque
from typing import Any

from ragtrace_evaluator.diagnose.result import CaseResult
from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.inputs import Inputs, Traces
from ragtrace_evaluator.pipeline import evaluate
from ragtrace_exporters.contract import Trace

_MOST = 10


def find_cases(traces: Traces, wanted: str | None, **options: Any) -> list[CaseResult]:
    """The latest requests with this query id, golden id or start of a trace id. Without one, the very last."""
    inputs = Inputs()
    golden = inputs.golden(options["golden"]) if options.get("golden") else None
    position = golden.index.get(wanted) if golden and wanted else None

    def matches(trace: Trace) -> bool:
        if wanted is None or (golden is not None and golden.find(trace) == position):
            return True
        return str(trace.query_id) == wanted or str(trace.trace_id or "").startswith(wanted)

    batches = inputs.traces(traces, "traces")
    found = deque((trace for batch in batches for trace in batch if matches(trace)), 1 if wanted is None else _MOST)
    if not found:
        raise InputError(f"no trace has the query_id or trace_id {wanted!r}")
    return [case for case in evaluate(found, **options).cases() if case.first_failed_stage != "missing_trace"]
