"""Compare a candidate with a baseline, case by case."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ragtrace_evaluator.decide.aggregate import MAX_SLICES, versions_of
from ragtrace_evaluator.decide.fairness import Fairness, unit_means
from ragtrace_evaluator.decide.summary import Comparison, Delta, VersionChange
from ragtrace_evaluator.decide.table import PASS, Mask, Rows, Table
from ragtrace_evaluator.diagnose.outcome import FLAGGED, PASSED
from ragtrace_evaluator.diagnose.stages import MISSING
from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.measure import footing, statistics
from ragtrace_evaluator.measure.metric import UNKNOWN, Metric
from ragtrace_evaluator.measure.ranking import Column

ALPHA = 0.05
LIVE_CONFIG = "live_config"
"""The version key under which a shadow keeps each live request's own config id."""
_SLICE_METRICS = ("pass_rate", "recall@10", "mrr@10", "faithfulness", "citation_correctness", "behavior_score")
# With fewer changed cases a two-sided test cannot reach 5%, so it takes no share of the error budget.
_FEWEST_CHANGED = 6


class _Answers(NamedTuple):
    undoubted: Mask
    refused: Mask
    """Both among the rows that have no labels and failed no stage."""
    unrecorded: Mask

    @classmethod
    def of(cls, table: Table) -> "_Answers":
        refused = np.array([identity.refused for identity in table.identities], dtype=float)
        open_rows = (table.cases < 0) & (table.stages == PASS)
        undoubted = open_rows & (refused == 0) & (table.outcomes != FLAGGED)
        return cls(undoubted, open_rows & (refused == 1), np.isnan(refused))


class Pairing:
    """Which rows of two tables are the same case. Repeated runs of a case form one unit."""

    def __init__(self, baseline: Table, candidate: Table) -> None:
        self.baseline, self.candidate = baseline, candidate
        replayed = {identity.replay_of for identity in candidate.identities} - {None}
        old = [
            next((f"trace {name}" for name in (item.trace_id, item.replay_of) if name in replayed), item.name)
            for item in baseline.identities
        ]
        known = set(old) - {None}
        new = [key if (key := f"trace {item.replay_of}") in known else item.name for item in candidate.identities]
        units = {key: unit for unit, key in enumerate(dict.fromkeys(key for key in new if key in known))}
        if not units:
            raise InputError(
                f"{candidate.config_id} and the baseline {baseline.config_id} have no case in common; "
                "cases are paired by replay_of, query_id or question"
            )
        self.size = len(units)
        self.old_unit = np.array([units.get(key, -1) for key in old])
        self.new_unit = np.array([units.get(key, -1) for key in new])
        self.baseline_row = np.zeros(self.size, dtype=np.intp)
        """Per unit: the run of the baseline to show beside it, which is one that passed if any did."""
        for rows in (self.old_unit >= 0, (self.old_unit >= 0) & (baseline.stages == PASS)):
            self.baseline_row[self.old_unit[rows]] = np.flatnonzero(rows)
        answers = _Answers.of(baseline), _Answers.of(candidate)
        self._gave_up = self._count_refusals(*answers)
        self._void_easy_passes(*answers)
        passed_before = self._means((baseline.stages == PASS) & ~self._gave_up, self.old_unit)
        self.change = np.sign(self._means(candidate.stages == PASS, self.new_unit) - passed_before)
        """Per unit: 1 when it passes more often than before, -1 when less."""
        self.fairness = Fairness(baseline, candidate, self.old_unit, self.new_unit, self.size)
        self.change[self.fairness.left_out] = 0

    @cached_property
    def regressed_rows(self) -> Mask:
        """The candidate's failed runs of the cases that regressed."""
        rows: Mask = (self.new_unit >= 0) & (self.change[self.new_unit] < 0) & (self.candidate.stages != PASS)
        return rows

    def _count_refusals(self, old: _Answers, new: _Answers) -> Mask:
        """Without labels a refusal fails no stage. Beside an answer to the same question, it is a loss.

        Fails the candidate's new refusals. Returns the baseline's, where the candidate has an answer that was checked.
        """
        answered = self._means(old.undoubted, self.old_unit)
        lost = self._means(~new.refused, self.new_unit) < answered
        paired = self.new_unit >= 0
        self.candidate.fail(np.flatnonzero(paired & new.refused & lost[self.new_unit]), "behavior")
        checked = new.undoubted & (self.candidate.outcomes == PASSED)
        gained = self._means(~old.refused, self.old_unit) < self._means(checked, self.new_unit)
        gave_up: Mask = (self.old_unit >= 0) & old.refused & gained[self.old_unit]
        return gave_up

    def _void_easy_passes(self, old: _Answers, new: _Answers) -> None:
        """A run that stops recording its answers, context or citations passes more easily than one that does."""
        baseline, candidate = self.baseline, self.candidate
        recorded = self._means(~old.unrecorded, self.old_unit) > 0
        checks = unit_means(baseline.column(footing.CHECKS), self.old_unit, self.size)
        fewer = candidate.column(footing.CHECKS) <= checks[self.new_unit] - 1
        easier = fewer | (new.unrecorded & recorded[self.new_unit])
        rows = np.flatnonzero((self.new_unit >= 0) & easier & (candidate.stages == PASS))
        for name in ("pass_rate", "failed_case_rate"):
            candidate.overwrite(name, rows, UNKNOWN)

    def newly_flagged(self) -> int:
        was_fine = self._means(self.baseline.outcomes > FLAGGED, self.old_unit) == 1
        return int((was_fine & (self._means(self.candidate.outcomes == FLAGGED, self.new_unit) > 0)).sum())

    def delta(self, metric: Metric, rows: Rows | None = None) -> Delta:
        return paired_delta(metric, *self.values(metric), self.units(rows))

    def coverage(self, metric: Metric, rows: Rows | None) -> float:
        """Of the candidate's measured cases, the share that the baseline really ran and could be measured on."""
        chosen = slice(None) if rows is None else rows
        units = self.new_unit[chosen][np.isfinite(self.candidate.column(metric.column)[chosen])]
        ran = (self.baseline.stages != MISSING) & ~np.isinf(self.baseline.column(metric.column))
        return float(np.isin(units, self.old_unit[ran & (self.old_unit >= 0)]).mean()) if len(units) else 0.0

    def units(self, rows: Rows | None) -> Rows | None:
        if rows is None:
            return None
        units = self.new_unit[rows]
        return np.unique(units[units >= 0])

    def values(self, metric: Metric) -> tuple[Column, Column]:
        old = self.baseline.column(metric.column)
        if metric.name in ("pass_rate", "failed_case_rate"):
            old = np.where(self._gave_up & np.isfinite(old), metric.name != "pass_rate", old)
        before = np.where(self.fairness.barred(metric), math.nan, self._means(old, self.old_unit))
        return before, self._means(self.candidate.column(metric.column), self.new_unit)

    def _means(self, values: np.typing.NDArray[np.generic], unit: Rows) -> Column:
        return unit_means(values, unit, self.size)


def compare(pairing: Pairing, metrics: Sequence[Metric]) -> Comparison:
    baseline, candidate = pairing.baseline, pairing.candidate
    overall = {metric.name: pairing.delta(metric) for metric in metrics}
    measured = [metric for metric in metrics if overall[metric.name].n]
    sliced = {metric: pairing.values(metric) for metric in measured if metric.name in _SLICE_METRICS}
    slices: dict[str, dict[str, dict[str, Delta]]] = {}
    for dimension in candidate.slices:
        for value in candidate.largest_slices(dimension, MAX_SLICES):
            units = pairing.units(candidate.rows_where(dimension, [value]))
            deltas = {metric.name: paired_delta(metric, *pair, units) for metric, pair in sliced.items()}
            slices.setdefault(dimension, {})[value] = deltas
    in_slices = [pair for values in slices.values() for deltas in values.values() for pair in deltas.items()]
    _judge_significance([list(overall.items()), in_slices], {metric.name: metric for metric in metrics})

    blamed = {pairing.new_unit[row]: blame.stage for row, blame in candidate.blames.items()}
    old, new = versions_of(baseline), versions_of(candidate)
    return Comparison(
        baseline=baseline.config_id,
        candidate=candidate.config_id,
        paired=pairing.size,
        unpaired=int((pairing.new_unit < 0).sum() + (pairing.old_unit < 0).sum()),
        improved=int((pairing.change > 0).sum()),
        regressed=int((pairing.change < 0).sum()),
        unchanged=int(((pairing.change == 0) & ~pairing.fairness.left_out).sum()),
        not_comparable=int(pairing.fairness.left_out.sum()),
        new_failures=dict(Counter(blamed.values()).most_common()),
        versions_changed={
            key: VersionChange(old.get(key, []), new.get(key, []))
            for key in sorted(old.keys() | new.keys())
            if set(old.get(key, ())) != set(new.get(key, ())) and key != LIVE_CONFIG
        },
        metrics=overall,
        slices=slices,
        newly_flagged=pairing.newly_flagged(),
    )


def paired_delta(metric: Metric, old: Column, new: Column, units: Rows | None) -> Delta:
    if units is not None:
        old, new = old[units], new[units]
    both = np.isfinite(old) & np.isfinite(new)
    old, new, n = old[both], new[both], int(both.sum())
    if not n:
        return Delta()
    if metric.percentile:
        before, around_old = statistics.percentile(old, metric.percentile)
        after, around_new = statistics.percentile(new, metric.percentile)
        low, high = statistics.difference_interval(before, around_old, after, around_new)
        # Does one side lie beyond the pooled percentile more often? Swapping a pair leaves that mark where it is.
        mark, _ = statistics.percentile(np.concatenate([old, new]), metric.percentile)
        beyond = np.greater if max(old.max(), new.max()) > mark else np.greater_equal
        differences = beyond(new, mark).astype(float) - beyond(old, mark)
    else:
        scale, differences = n if metric.unit == "count" else 1, new - old
        before, after = (float(side.sum() if metric.unit == "count" else side.mean()) for side in (old, new))
        low, high = (bound * scale for bound in statistics.mean_interval(differences))
    delta, changed = after - before, int((np.abs(differences) > 1e-12).sum())
    p_value = statistics.paired_p_value(differences)
    interval = statistics.closed((min(low, delta), max(high, delta)))
    return Delta(before, after, delta, interval, p_value, 1.0, n, changed)


def _judge_significance(families: list[list[tuple[str, Delta]]], metrics: dict[str, Metric]) -> None:
    """Overall metrics and slices split the 5% between them, and Holm's method shares it out within each."""
    testable = [[(name, delta) for name, delta in family if delta.changed >= _FEWEST_CHANGED] for family in families]
    shares = sum(map(bool, testable))
    for family in testable:
        adjusted = statistics.holm([delta.p_value or 0.0 for _, delta in family])
        for (name, delta), p_value in zip(family, adjusted, strict=True):
            delta.p_adjusted = min(1.0, p_value * shares)
            if delta.p_adjusted <= ALPHA and delta.delta:
                delta.verdict = "better" if (delta.delta > 0) == (metrics[name].direction == "higher") else "worse"
