"""Compare the arms of a canary or an A/B split, which saw different requests, under a gate."""

import math
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
from msgspec import Struct

from ragtrace_evaluator.decide.aggregate import estimate
from ragtrace_evaluator.decide.fairness import control_objection
from ragtrace_evaluator.decide.gate import formatted, unruled_leaks
from ragtrace_evaluator.decide.rules import EVERY, Gate, Rule
from ragtrace_evaluator.decide.summary import Estimate
from ragtrace_evaluator.decide.table import Rows, Table
from ragtrace_evaluator.measure.bounds import z_score
from ragtrace_evaluator.measure.metric import DECLARED, Metric
from ragtrace_evaluator.measure.statistics import Z
from ragtrace_evaluator.score.scorer import TIME

Verdict = Literal["continue", "too_little_data", "roll_back"]
_WORST_LAST: tuple[Verdict, ...] = ("continue", "too_little_data", "roll_back")
_FEWEST = 30


class Difference(Struct):
    control: float
    canary: float
    ci95: tuple[float, float]
    """Of canary minus control."""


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
        for found in _check(rule, "", estimate(control, rule.metric, beside), estimate(canary, rule.metric))
    ]
    for group in gate.slices:
        every = group.values == (EVERY,)
        for values in [(value,) for value in canary.slices.get(group.dimension, ())] if every else [group.values]:
            old, new = (table.rows_where(group.dimension, values) for table in (control, canary))
            old = np.intersect1d(old, beside)
            for rule in () if every and len(new) < max(group.min_cases, _FEWEST) else group.rules:
                where = f" on {group.dimension}={'|'.join(values)}"
                findings += _check(rule, where, estimate(control, rule.metric, old), estimate(canary, rule.metric, new))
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
    period = period[np.isfinite(period)]
    return np.flatnonzero((times >= period.min(initial=math.inf)) & (times <= period.max(initial=-math.inf)))


def _difference(old: Estimate, new: Estimate) -> Difference | None:
    """Newcombe's way of joining two intervals, which holds for rates near 0 too."""
    if old.value is None or new.value is None or old.ci95 is None or new.ci95 is None:
        return None
    delta = new.value - old.value
    low = delta - math.hypot(new.value - new.ci95[0], old.ci95[1] - old.value)
    return Difference(old.value, new.value, (low, delta + math.hypot(new.ci95[1] - new.value, old.value - old.ci95[0])))


def _check(rule: Rule, where: str, old: Estimate, new: Estimate) -> Iterator[Finding]:
    """A rule holds or fails only when the whole interval lies on one side of it."""
    metric = rule.metric
    subject, floor = metric.name + where, metric.min_coverage if rule.min_coverage is None else rule.min_coverage

    def finding(broken: bool, holds: bool, message: str, n: int) -> Finding:
        enough = n >= _FEWEST
        # A count is exact. Anything else, from a handful of requests, has an interval that cannot be trusted.
        broken = broken and (enough or metric.unit == "count")
        verdict: Verdict = (
            "roll_back" if broken else "continue" if holds and enough and new.coverage >= floor else "too_little_data"
        )
        return Finding(verdict, rule.critical, message)

    old, new = _at(rule.confidence, old), _at(rule.confidence, new)
    if new.value is None or new.ci95 is None:
        yield Finding("too_little_data", rule.critical, f"{subject} could not be measured")
        return
    for bound, sign, word in ((rule.min, -1, "at least"), (rule.max, 1, "at most")):
        if bound is not None:
            exact = metric.unit == "count" or (metric.unit == "share" and bound in (0, 1))
            excess = [sign * (value - bound) for value in ((new.value,) if exact else new.ci95)]
            measured = f"{subject} is {formatted(metric, new.value)}{_range(metric, new.ci95)} over {new.n:,} requests"
            message = f"{measured}, and must be {word} {formatted(metric, bound)}"
            yield finding(min(excess) > 0, max(excess) <= 0, message, new.n)
    if rule.max_regression is not None:
        if (found := _difference(old, new)) is None:
            yield Finding("too_little_data", rule.critical, f"{subject} could not be measured for the control")
            return
        losses = [-bound if metric.direction == "higher" else bound for bound in found.ci95]
        moved = f"{subject} moved from {formatted(metric, found.control)} to {formatted(metric, found.canary)}"
        message = f"{moved}, by{_range(metric, found.ci95)}; {formatted(metric, rule.max_regression)} worse is allowed"
        yield finding(min(losses) > rule.max_regression, max(losses) <= rule.max_regression, message, min(old.n, new.n))


def _at(confidence: float | None, found: Estimate) -> Estimate:
    """Stretch the 95% interval to a rule's own confidence."""
    if confidence is None or confidence == 0.95 or found.value is None or found.ci95 is None:
        return found
    low, high = (found.value + (end - found.value) * z_score(confidence) / Z for end in found.ci95)
    return Estimate(found.value, found.n, (low, high), found.unknown)


def _range(metric: Metric, interval: tuple[float, float]) -> str:
    return f" ({formatted(metric, interval[0])} to {formatted(metric, interval[1])})"
