"""Did requests succeed, how long did they take, and what did they cost?"""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from ragtrace_evaluator.measure.case import Case
from ragtrace_evaluator.measure.footing import checks_answer
from ragtrace_evaluator.measure.metric import UNKNOWN, Metric, metric
from ragtrace_evaluator.measure.ranking import Column

LATENCY = "latency_ms"
PERCENTILES = (50, 95, 99)
_WHOLE = ("end_to_end", "total", "end_to_end_ms", "total_ms")
_NAME = re.compile(r"p([1-9]\d?)_(?:latency_ms(?:[._](.+))?|(.+?)(?:_latency)?_ms)")


def is_bare(case: Case) -> bool:
    """The trace does not show that the request ran at all."""
    trace = case.trace
    return case.behavior is None and not (case.has_lists or case.failed or trace.status or trace.latency_ms)


@metric("Share of cases in which no stage failed.", inputs="whatever the checks have", layer="operations")
def pass_rate(case: Case) -> float | None:
    if case.stage != "pass":
        return 0.0
    if case.golden is None:
        return UNKNOWN if is_bare(case) else 1.0
    if case.has_lists:
        return UNKNOWN if case.labels_lost else 1.0
    # A run that stops recording its chunks would otherwise pass every case that is labelled with them.
    unseen = case.expected == "answer" and (case.relevant or case.labels_lost) and not checks_answer(case)
    return UNKNOWN if unseen or case.behavior is None else 1.0


@metric("Share of cases in which a stage failed.", inputs="as pass_rate", direction="lower", layer="operations")
def failed_case_rate(case: Case) -> float | None:
    passed = pass_rate(case)
    return passed if passed == UNKNOWN else not passed


@metric(
    "Share of requests that ended in an error.",
    inputs="status",
    direction="lower",
    layer="operations",
    per_request=True,
)
def error_rate(case: Case) -> float | None:
    return None if case.missing else case.failed and case.trace.status != "cancelled"


@metric(
    "Mean cost of a request, in US dollars.",
    inputs="cost_usd",
    direction="lower",
    unit="usd",
    layer="operations",
    per_request=True,
    min_coverage=1.0,
)
def cost_per_request_usd(case: Case) -> float | None:
    trace = case.trace
    if trace.cost_usd is not None:
        return trace.cost_usd
    reached_model = trace.tokens is not None or (not case.failed and "generate" in (trace.latency_ms or ()))
    return None if (case.failed or case.refused) and not reached_model else UNKNOWN


@metric(
    "Share of the rated requests that got a thumbs-down.",
    inputs="feedback",
    direction="lower",
    layer="operations",
    per_request=True,
)
def thumbs_down_rate(case: Case) -> float | None:
    return None if case.trace.feedback is None else case.trace.feedback.rating == "down"


def declared(name: str) -> Metric | None:
    """`p95_latency_ms` is end to end, and `p95_latency_ms.rerank` is one stage."""
    match = _NAME.fullmatch(name)
    if match is None:
        return None
    stage = match[2] or match[3]
    suffix = "" if stage in (None, *_WHOLE) else f".{stage}"
    meaning = f"{match[1]}th percentile of the {f'time in {stage}' if suffix else 'end-to-end time'}, by nearest rank."
    name, percentile = f"p{match[1]}_latency_ms{suffix}", int(match[1])
    inputs = LATENCY if suffix else f"{LATENCY}.end_to_end"
    return Metric(name, meaning, inputs, "operations", "lower", "ms", None, percentile, LATENCY + suffix, True)


def latency_columns(timings: Sequence[Mapping[str, float | None]], failed: Sequence[int]) -> dict[str, Column]:
    stages = dict.fromkeys(stage for shape in dict.fromkeys(map(tuple, timings)) for stage in shape)
    found = {stage: np.array([timing.get(stage) for timing in timings], dtype=float) for stage in stages}
    whole = np.where(np.array(failed, dtype=bool), math.nan, UNKNOWN)
    for name in reversed(_WHOLE):
        if (given := found.pop(name, None)) is not None:
            whole = np.where(np.isnan(given), whole, given)
    return {LATENCY: whole, **{f"{LATENCY}.{stage}": values for stage, values in found.items()}}


DEFAULTS = [found for percentile in PERCENTILES if (found := declared(f"p{percentile}_latency_ms"))]
