"""A metric is declared once. Gates, reports, help and docs all read the declaration."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.measure.case import Case

UNKNOWN = math.inf
"""What a metric returns when it applies but the trace lacks its inputs. None means that it does not apply."""
MIN_COVERAGE = 0.95

Measure = Callable[[Case], float | None]
Direction = Literal["higher", "lower"]
Unit = Literal["share", "count", "ms", "usd", "number"]


@dataclass(frozen=True, slots=True)
class Metric:
    name: str
    meaning: str
    inputs: str
    layer: str
    direction: Direction = "higher"
    unit: Unit = "share"
    """A `count` is summed over cases; the rest are averaged, unless they have a `percentile`."""
    measure: Measure | None = None
    """None for the metrics that are worked out a batch at a time: ranking and latency."""
    percentile: float | None = None
    source: str | None = None
    """The per-case column that a percentile is taken from."""
    per_request: bool = False
    """Every request counts. Otherwise repeated runs of one golden case are averaged first."""
    min_coverage: float = MIN_COVERAGE
    """The share of applicable cases that must be measured for the metric to pass a gate."""

    @property
    def is_judged(self) -> bool:
        return "judge" in self.inputs

    @property
    def column(self) -> str:
        return self.source or self.name


DECLARED: dict[str, Metric] = {}


def metric(
    meaning: str,
    *,
    name: str | None = None,
    inputs: str = "",
    direction: Direction = "higher",
    unit: Unit = "share",
    layer: str = "custom",
    per_request: bool = False,
    min_coverage: float = MIN_COVERAGE,
) -> Callable[[Measure], Measure]:
    """Declare a function of a `Case` as a metric, named after the function.

    It returns a number, None when it does not apply, or `UNKNOWN` when the trace lacks what it needs.
    """

    def declare(measure: Measure) -> Measure:
        chosen = name or measure.__name__
        if not re.fullmatch(r"[a-z][a-z0-9_]*", chosen):
            raise InputError(f"the metric name {chosen!r} must be lower-case letters, digits and underscores")
        if chosen in DECLARED and DECLARED[chosen].layer != "custom":
            raise InputError(f"the metric name {chosen!r} is taken by a built-in metric; choose another")
        if direction not in ("higher", "lower"):
            raise InputError(f"metric {chosen!r}: direction must be 'higher' or 'lower'")
        checked = _Guarded(chosen, measure) if layer == "custom" else measure
        DECLARED[chosen] = Metric(
            chosen, meaning, inputs, layer, direction, unit, checked, None, None, per_request, min_coverage
        )
        return measure

    return declare


class _Guarded:
    """A class and not a closure, so that it can be sent to a worker."""

    def __init__(self, name: str, measure: Measure) -> None:
        self.name, self.measure, self.__module__ = name, measure, measure.__module__

    def __call__(self, case: Case) -> float | None:
        try:
            value = self.measure(case)
            return None if value is None else float(value) if math.isfinite(value) else UNKNOWN
        except Exception as error:
            which = case.golden.id if case.golden else case.trace.trace_id
            raise InputError(f"the metric {self.name!r} raised {error!r} on case {which!r}") from error
