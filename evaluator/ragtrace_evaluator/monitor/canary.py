"""Compare the arms of a canary or an A/B split, which saw different requests, under a gate."""

import math
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
from msgspec import Struct

from ragtrace_evaluator.decide.aggregate import estimate, measured
from ragtrace_evaluator.decide.fairness import control_objection
from ragtrace_evaluator.decide.gate import formatted, unruled_leaks
from ragtrace_evaluator.decide.rules import EVERY, Gate, Rule
from ragtrace_evaluator.decide.summary import Estimate
from ragtrace_evaluator.decide.table import Rows, Table
from ragtrace_evaluator.measure import statistics
from ragtrace_evaluator.measure.bounds import polled_confidence
from ragtrace_evaluator.measure.metric import DECLARED, Metric
from ragtrace_evaluator.measure.ranking import Column
from ragtrace_evaluator.measure.statistics import Interval
from ragtrace_evaluator.monitor.windows import without_strays
from ragtrace_evaluator.score.scorer import TIME

Verdict = Literal["continue", "too_little_data", "roll_back"]
_WORST_LAST: tuple[Verdict, ...] = ("continue", "too_little_data", "roll_back")
_FEWEST = 30


class Difference(Struct):
    control: float
    canary: float
    ci95: tuple[float, float] | None
    """Of canary minus control, for one look. None where the requests are too few to bound a percentile."""


class Finding(Struct):
    verdict: Verdict
    critical: bool
    message: str


class Canary(Struct):
    control: str
    canary: str
    verdict: Verdict
    findings: list[Finding]
    differences: dict[str, Difference]


def worst(verdicts: Sequence[Verdict]) -> Verdict:
    return max(verdicts, key=_WORST_LAST.index, default="too_little_data")


def judge_arm(control: Table, canary: Table, gate: Gate, metrics: Sequence[Metric], warnings: list[str]) -> Canary:
    beside = _beside(control, canary)
    if len(beside) < min(_FEWEST, control.size):
        beside = np.arange(control.size)
        warnings.append(f"{control.config_id} hardly ran beside {canary.config_id}, so different periods are compared")
    findings = [
        found
        for rule in gate.rules
        for found in check_rule(
            rule, "", measured(control, rule.metric, beside)[0], *measured(canary, rule.metric, None)
        )
    ]
    for group in gate.slices:
        every = group.values == (EVERY,)
        for values in [(value,) for value in canary.slices.get(group.dimension, ())] if every else [group.values]:
            old, new = (table.rows_where(group.dimension, values) for table in (control, canary))
            old = np.intersect1d(old, beside)
            for rule in () if every and len(new) < max(group.min_cases, _FEWEST) else group.rules:
                where = f" on {group.dimension}={'|'.join(values)}"
                before = measured(control, rule.metric, old)[0]
                findings += check_rule(rule, where, before, *measured(canary, rule.metric, new))
    for rule in (*gate.rules, *(rule for group in gate.slices for rule in group.rules)):
        if rule.max_regression is not None and (why := control_objection(control, rule.metric)):
            findings.append(Finding("too_little_data", rule.critical, f"{rule.metric.name} is not comparable: {why}"))
    for name in unruled_leaks(gate):
        if leaks := estimate(canary, DECLARED[name]).value:
            findings.append(Finding("roll_back", True, f"{name} is {leaks:.0f}, and a leak fails every gate"))
    differences = {
        m.name: found for m in metrics if (found := _difference(estimate(control, m, beside), estimate(canary, m)))
    }
    # Rules that only warn cannot roll an arm back.
    deciding = [finding.verdict for finding in findings if finding.critical]
    verdict = worst(deciding or ["continue" if f.verdict == "roll_back" else f.verdict for f in findings])
    return Canary(control.config_id, canary.config_id, verdict, findings, differences)


def _beside(control: Table, canary: Table) -> Rows:
    """The control's requests from the period in which the canary ran, so that both met the same load."""
    period, times = canary.column(TIME), control.column(TIME)
    period = without_strays(period)
    return np.flatnonzero((times >= period.min(initial=math.inf)) & (times <= period.max(initial=-math.inf)))


def _difference(old: Estimate, new: Estimate) -> Difference | None:
    if old.value is None or new.value is None:
        return None
    interval = old.ci95 and new.ci95 and statistics.difference_interval(old.value, old.ci95, new.value, new.ci95)
    return Difference(old.value, new.value, interval)


def check_rule(rule: Rule, where: str, old: Column, new: Column, unknown: int = 0) -> Iterator[Finding]:
    """A rule holds or fails only when the whole interval lies on one side of it, however often it is checked."""
    metric, confidence = rule.metric, rule.confidence or 0.95
    subject, floor = metric.name + where, metric.min_coverage if rule.min_coverage is None else rule.min_coverage
    coverage = len(new) / max(len(new) + unknown, 1)

    def finding(broken: bool, holds: bool, message: str, n: int) -> Finding:
        enough = n >= _FEWEST
        # A count is exact. A handful of requests may all come from one burst, whatever their interval says.
        if broken and (enough or metric.unit == "count"):
            return Finding("roll_back", rule.critical, message)
        if coverage < floor:
            message += f"; only {coverage:.0%} of the requests could be measured"
        verdict: Verdict = "continue" if holds and enough and coverage >= floor else "too_little_data"
        return Finding(verdict, rule.critical, message)

    if not len(new):
        yield Finding("too_little_data", rule.critical, f"{subject} could not be measured")
        return
    for bound, sign, word in ((rule.min, -1, "at least"), (rule.max, 1, "at most")):
        if bound is not None:
            value, interval = _bounded(metric, new, polled_confidence(confidence, len(new)), len(new))
            exact = metric.unit == "count" or (metric.unit == "share" and bound in (0, 1))
            excess = [sign * (end - bound) for end in ((value,) if exact else interval)]
            found = f"{subject} is {formatted(metric, value)}{_range(metric, interval)} over {len(new):,} requests"
            message = f"{found}, and must be {word} {formatted(metric, bound)}"
            yield finding(min(excess) > 0, max(excess) <= 0, message, len(new))
    if rule.max_regression is not None:
        if not (n := min(len(old), len(new))):
            yield Finding("too_little_data", rule.critical, f"{subject} could not be measured for the control")
            return
        before, after = (_bounded(metric, side, polled_confidence(confidence, n), len(new)) for side in (old, new))
        interval = statistics.difference_interval(*before, *after)
        losses = [-end if metric.direction == "higher" else end for end in interval]
        moved = f"{subject} moved from {formatted(metric, before[0])} to {formatted(metric, after[0])}"
        message = f"{moved}, by{_range(metric, interval)}; {formatted(metric, rule.max_regression)} worse is allowed"
        yield finding(min(losses) > rule.max_regression, max(losses) <= rule.max_regression, message, n)


def _bounded(metric: Metric, values: Column, confidence: float, requests: int) -> tuple[float, Interval]:
    """The figure and its interval. Arms differ in size, so a count is scaled to the canary's `requests`."""
    if metric.percentile:
        return statistics.percentile(values, metric.percentile, confidence)
    scale = requests if metric.unit == "count" else 1
    low, high = statistics.cautious_mean_interval(values, metric.unit in ("share", "count"), confidence)
    return float(values.sum()) * scale / len(values), (low * scale, high * scale)


def _range(metric: Metric, interval: Interval) -> str:
    low, high = (formatted(metric, end) if math.isfinite(end) else None for end in interval)
    if low and high:
        return f" ({low} to {high})"
    return f" ({low} or more)" if low else f" ({high} or less)" if high else " an amount that has no bounds yet"
