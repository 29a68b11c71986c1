"""Hold a config against a gate."""

import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from msgspec.structs import replace

from ragtrace_evaluator.decide import unused_labels, void_labels
from ragtrace_evaluator.decide.aggregate import estimate
from ragtrace_evaluator.decide.compare import ALPHA, Pairing
from ragtrace_evaluator.decide.noise import Breach, weigh_regression, weigh_threshold
from ragtrace_evaluator.decide.rules import EVERY, Gate, Rule, SliceRules
from ragtrace_evaluator.decide.summary import Decision, Delta, RuleResult
from ragtrace_evaluator.decide.table import PASS, Rows, Table
from ragtrace_evaluator.diagnose.stages import MISSING, STAGES
from ragtrace_evaluator.measure.metric import DECLARED, MIN_COVERAGE, Metric
from ragtrace_evaluator.read.text import counted

LEAK_METRICS = ("acl_leak_count", "secret_leak_count")
_ROUNDING = 1e-12


def apply_gate(gate: Gate, table: Table, case_ids: Mapping[str, int], pairing: Pairing | None) -> list[RuleResult]:
    results = [result for rule in gate.rules for result in _check(rule, table, None, None, pairing)]
    for group in gate.slices:
        results += _check_slices(group, table, pairing)
    results += [_must_pass(name, case_ids[name], table) for name in gate.must_pass]
    for name in unruled_leaks(gate):
        leaks = estimate(table, DECLARED[name]).value
        if leaks and not any(r.metric == name and r.slice is None and r.critical and not r.passed for r in results):
            message = f"{name} is {leaks:.0f}, and a leak fails every gate"
            results.insert(0, RuleResult(f"{name} ≤ 0", False, True, message, name, None, leaks, None, 0))
    return results


def unruled_leaks(gate: Gate) -> list[str]:
    """Secrets are found by their looks, which an order number can share, so a gate may rule on those itself."""
    ruled = any(rule.metric.name == "secret_leak_count" and rule.max is not None for rule in gate.rules)
    return [name for name in LEAK_METRICS if not (ruled and name == "secret_leak_count")]


def decide(results: Iterable[RuleResult]) -> Decision:
    missed = [result for result in results if not result.passed]
    return "FAIL" if any(result.critical for result in missed) else "CONDITIONAL_PASS" if missed else "PASS"


def formatted(metric: Metric, value: float | None) -> str:
    if value is None:
        return "n/a"
    if metric.unit == "ms":
        return f"{value:,.0f} ms" if abs(value) >= 100 else f"{value:.3g} ms"
    if metric.unit == "usd":
        return f"{'-' * (value < 0)}${np.format_float_positional(abs(value), 3, fractional=False, trim='-')}"
    return f"{value:,.0f}" if metric.unit == "count" else f"{value:.3f}"


def _check(
    rule: Rule, table: Table, rows: Rows | None, where: str | None, pairing: Pairing | None
) -> Iterator[RuleResult]:
    metric, found = rule.metric, estimate(table, rule.metric, rows)
    subject = metric.name if where is None else f"{metric.name} on {where}"
    floor = metric.min_coverage if rule.min_coverage is None else rule.min_coverage
    # A few cases may lack a trace or a pair, even where the metric must be known for every trace.
    fewest_run = min(floor, MIN_COVERAGE) - _ROUNDING
    unmeasured = None
    if found.value is None:
        lack = "it needs" if found.unknown else "it applies to no case, and needs"
        unmeasured = f"{subject} could not be measured; {lack} {metric.inputs or 'one'}"
    elif found.coverage < floor - _ROUNDING:
        unmeasured = f"{subject} could be measured for only {found.n} of {counted(found.n + found.unknown, 'case')}"
    elif metric.direction == "lower" and (ran := _share_traced(table, rows)) < fewest_run:
        unmeasured = f"{subject} says too little: only {ran:.0%} of the cases have a trace"
    if unused := unused_labels.objection(rule, table, rows, pairing):
        unmeasured = f"{subject} {unused}"
    if void := void_labels.objection(metric, table, rows, floor - _ROUNDING):
        unmeasured = f"{subject} {void}"

    # Missing data is no noise, and that includes the zeros of cases without a trace.
    confidence = rule.confidence if not unmeasured and _share_traced(table, rows) >= fewest_run else None

    def result(text: str, fault: str | None, fine: str, value: float | None, breach: Breach | None) -> RuleResult:
        message, unsure = unmeasured if void else fault or unmeasured, breach is not None and breach.needed is not None
        text, critical = f"{subject} {text}", rule.critical and not unsure
        return RuleResult(text, not message, critical, message or fine, metric.name, where, value, inconclusive=unsure)

    for bound, key, sign, word in ((rule.min, "min", "≥", "below"), (rule.max, "max", "≤", "above")):
        if bound is not None:
            value, limit = formatted(metric, found.value), formatted(metric, bound)
            excess = 0 if found.value is None else bound - found.value if key == "min" else found.value - bound
            value = f"{found.value:.9g}" if excess > _ROUNDING and value == limit else value
            fault = f"{subject} is {value}, {word} {limit}" if excess > _ROUNDING else None
            breach = None
            if fault and (breach := weigh_threshold(metric, bound, -1 if key == "min" else 1, confidence, table, rows)):
                fault += _doubt(breach, formatted(metric, breach.best))
            checked = result(f"{sign} {limit}", fault, f"{subject} is {value}", found.value, breach)
            yield replace(checked, **{key: bound})
    if rule.max_regression is not None:
        allowed = formatted(metric, rule.max_regression)
        change = pairing.delta(metric, rows) if pairing else Delta()
        delta, breach = change.delta, None
        if pairing and (
            unfair := pairing.fairness.objection(metric, rule.max_regression, pairing.units(rows), fewest_run)
        ):
            fault = f"{subject} {unfair}"
        elif delta is None:
            fault = f"{subject} could not be compared" + ("" if pairing else ": the gate needs --baseline")
        elif pairing and (paired := pairing.coverage(metric, rows)) < fewest_run:
            fault = f"{subject} could be compared for only {paired:.0%} of the cases; run the baseline on all of them"
        else:
            loss = -delta if metric.direction == "higher" else delta
            worse = f"{subject} is {formatted(metric, loss)} worse than the baseline; {allowed} is allowed"
            if pairing and loss > rule.max_regression + _ROUNDING:
                breach = weigh_regression(metric, rule.max_regression, confidence, pairing, rows)
            if breach:
                side = "better" if breach.best < 0 else "worse"
                worse += _doubt(breach, f"{formatted(metric, abs(breach.best))} {side}")
            elif rule.confidence is None and change.p_value is not None and change.p_value > ALPHA:
                worse += f" (it may be noise: p = {change.p_value:.2f})"
            fault = worse if loss > rule.max_regression + _ROUNDING else None
        yield result(f"at most {allowed} worse", fault, f"{subject} moved by {formatted(metric, delta)}", delta, breach)


def _doubt(breach: Breach, best: str) -> str:
    level = f"at {breach.confidence * 100:g}% confidence"
    if breach.needed is None:
        return f" ({best} at best, {level})"
    reach = f"it could be {best}" if math.isfinite(breach.best) else "so few cases give no bound"
    return f". That may be noise: {level} {reach}; {breach.advice}"


def _share_traced(table: Table, rows: Rows | None) -> float:
    """A case without a trace scores 0, which tells against a metric only where higher is better."""
    return float(((table.stages if rows is None else table.stages[rows]) != MISSING).mean())


def _check_slices(group: SliceRules, table: Table, pairing: Pairing | None) -> Iterator[RuleResult]:
    every = group.values == (EVERY,)
    choices = [(value,) for value in sorted(table.slices.get(group.dimension, ()))] if every else [group.values]
    checked, largest = False, 0
    for values in choices:
        rows = table.rows_where(group.dimension, values)
        labelled = table.cases[rows][table.cases[rows] >= 0]
        size = len(rows) - len(labelled) + len(np.unique(labelled))
        largest = max(largest, size)
        for rule in group.rules if size >= group.min_cases else ():
            # Among all slices, one that a metric does not apply to, as recall to unanswerable cases, is no miss.
            if not (every and np.isnan(table.column(rule.metric.column)[rows]).all()):
                checked = True
                yield from _check(rule, table, rows, f"{group.dimension}={'|'.join(values)}", pairing)
    if not checked:
        where = f"{group.dimension}={'|'.join(group.values)}"
        message = f"{where} has {counted(largest, 'case')}, and its rules need {group.min_cases} that they apply to"
        critical = any(rule.critical for rule in group.rules)
        yield RuleResult(f"{where} has enough cases", False, critical, message, slice=where, value=largest)


def _must_pass(name: str, position: int, table: Table) -> RuleResult:
    stage = int(table.stages[table.cases == position].min())
    outcome = "passes" if stage == PASS else f"must pass, and fails at {STAGES[stage]}"
    outcome += " (the stage is estimated)" * any(table.cases[row] == position for row in table.estimated)
    if stage == PASS and np.isinf(table.column("pass_rate")[table.cases == position]).any():
        outcome = "must pass, and could not be checked: its labels are gone, or its trace is empty"
    if stage == PASS and position in table.cases[table.void]:
        outcome = f"must pass, and could not be checked: {table.why_void}"
    elif stage == PASS and (unchecked := unused_labels.unchecked_case(table, position)):
        outcome = f"must pass, and {unchecked}"
    return RuleResult(f"case {name} passes", outcome == "passes", True, f"case {name} {outcome}")
