"""Find the pairs that cannot be compared, so that a badly measured baseline never flatters a candidate."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ragtrace_evaluator.decide.table import Mask, Rows, Table
from ragtrace_evaluator.decide.void_labels import rests_on_labels
from ragtrace_evaluator.diagnose.stages import MISSING
from ragtrace_evaluator.measure import footing
from ragtrace_evaluator.measure.metric import MIN_COVERAGE, Metric
from ragtrace_evaluator.read.text import counted

OWN_CORPUS = "own_corpus"
"""In the tallies of a baseline that was held against `--baseline-corpus`."""
_NEED_NO_EVIDENCE = ("error_rate", "cost_per_request_usd", "thumbs_down_rate", "refusal_rate", "secret_leak_count")


class Obstacle(NamedTuple):
    units: Mask
    why: str
    """What is wrong and how to mend it."""
    may_hide_loss: bool = True
    """The change itself may have caused the obstacle, so these are the very cases that it may have broken."""
    bars_all: bool = False
    """Even latency and cost cannot be compared."""
    bars_only_labels: bool = False
    """What needs no label, such as faithfulness, can still be compared."""


class Fairness:
    def __init__(self, baseline: Table, candidate: Table, old_unit: Rows, new_unit: Rows, size: int) -> None:
        self._sides, self._size = ((baseline, old_unit), (candidate, new_unit)), size
        self.obstacles = [obstacle for obstacle in self._find() if obstacle.units.any()]
        self.left_out = self._any(self.obstacles)
        """Per unit: neither improved, regressed nor unchanged."""

    def barred(self, metric: Metric) -> Mask:
        """The units that are left out of this metric's change."""
        return self._any(self._against(metric))

    def warnings(self) -> Iterator[str]:
        for obstacle in self.obstacles:
            count = f"{obstacle.units.sum():,} of {counted(self._size, 'case')}"
            if not obstacle.bars_only_labels:  # said of the candidate itself
                yield f"{count} could not be compared: {obstacle.why}"
        baseline, unit = self._sides[0]
        broke = np.array(baseline.failed, dtype=bool) & (baseline.stages != MISSING) & (unit >= 0)
        if broke.sum() > (1 - MIN_COVERAGE) * (unit >= 0).sum():
            yield f"{counted(int(broke.sum()), 'request')} of the baseline did not finish, so it is easy to beat"

    def objection(self, metric: Metric, allowed: float, units: Rows | None, floor: float) -> str | None:
        """Why a regression rule cannot pass: too much is left out, or enough to hide a breach."""
        old, new = (self._mean(side, metric.column) for side in (0, 1))
        scope = ~np.isnan(self._highest(1, metric.column))
        if units is not None:
            scope &= np.isin(np.arange(self._size), units)
        obstacles = [found for found in self._against(metric) if (found.units & scope).any()]
        if not obstacles:
            return None
        why = max(obstacles, key=lambda found: int((found.units & scope).sum())).why
        barred, total = self._any(obstacles) & scope, int(scope.sum())
        if (share := 1 - barred.sum() / total) < floor:
            return f"could be compared for only {share:.0%} of the cases: {why}"
        doubted = self._any([found for found in obstacles if found.may_hide_loss]) & scope
        if metric.unit not in ("share", "count") or not doubted.any():
            return None
        # At worst the baseline was perfect in those cases, and the candidate's unknown values are the worst there are.
        best = float(metric.direction == "higher")
        new = np.where(doubted & (np.isnan(new) | self._fewer_labels()), 1 - best, new)
        losses = (np.where(doubted, best, old) - new)[doubted | (scope & ~barred)] * (2 * best - 1)
        if (np.nansum(losses) if metric.unit == "count" else np.nanmean(losses)) <= allowed + 1e-12:
            return None
        count = counted(int(doubted.sum()), "case")
        return f"may have got worse than is allowed, counting {count} that could not be compared: {why}"

    def _find(self) -> Iterator[Obstacle]:
        (baseline, old_unit), (candidate, new_unit) = self._sides
        ran = np.bincount(old_unit[(old_unit >= 0) & (baseline.stages != MISSING)], minlength=self._size) > 0
        yield Obstacle(~ran, "the baseline has no trace; run it on all cases", may_hide_loss=False, bars_all=True)

        void = np.isin(np.arange(self._size), new_unit[candidate.void])
        yield Obstacle(void, candidate.why_void, bars_only_labels=True)

        foreign = self._foreign(int(ran.sum()))
        yield Obstacle(foreign, _mismatch(baseline))

        old, new = (self._highest(side, footing.OTHER_QUESTION) > 0 for side in (0, 1))
        reworded = old & ~new
        yield Obstacle(reworded, "the baseline ran another question or tenant than the golden case has; run it again")

        one_sided = self._fewer_labels() | (
            (self._highest(0, footing.LIVE_LABELS) == 0) & (self._highest(1, footing.LIVE_LABELS) > 0)
        )
        why = "labels are gone from only one of --corpus and --baseline-corpus; label these cases with reference_texts"
        yield Obstacle(one_sided & ~foreign & ~void, why)

        old, new = (np.isinf(self._highest(side, "pass_rate")) for side in (0, 1))
        rest = ran & ~foreign & ~reworded & ~one_sided & ~void
        why = (
            "the baseline's traces lack the chunks or text that the labels need; record them, or give --baseline-corpus"
        )
        yield Obstacle(old & ~new & (self._mean(1, "pass_rate") >= 0) & rest, why, may_hide_loss=False)
        why = "the candidate's traces lack the chunks, text, answers or citations to check; record them"
        why += ", or give --corpus"
        yield Obstacle(new & ~old & rest, why)

    def _foreign(self, ran: int) -> Mask:
        """The units whose baseline seems to have run on another corpus than it was held against."""
        old, new = (self._highest(side, footing.STRANGERS) for side in (0, 1))
        retold, also_retold = (self._highest(side, footing.OTHER_TEXT) > 0 for side in (0, 1))
        # An app that puts titles before its passages differs from the corpus on both sides, and that is no change.
        retold &= ~also_retold if also_retold.sum() * 2 > ran else True
        at_odds: Mask = (old > 0) | retold | (self._highest(0, footing.DENIED) > 0)
        # A few faults may be the baseline's own. A corpus that disowns most of a run does not describe it.
        if at_odds.sum() * 2 > ran:
            vouched = self._sides[0][0].tallies[OWN_CORPUS]
            return at_odds if not vouched or ((old > 0) | retold).sum() * 2 > ran else np.zeros_like(at_odds)
        if self._sides[0][0].tallies[OWN_CORPUS]:
            return np.zeros_like(at_odds)
        one_sided: Mask = ((old > 0) & (old != new)) | (retold & ~also_retold)
        return one_sided

    def _fewer_labels(self) -> Mask:
        """Where the candidate has less to find than the baseline had."""
        return self._highest(1, footing.LIVE_LABELS) < self._highest(0, footing.LIVE_LABELS)

    def _against(self, metric: Metric) -> list[Obstacle]:
        found = (obstacle for obstacle in self.obstacles if rests_on_labels(metric) or not obstacle.bars_only_labels)
        return [obstacle for obstacle in found if obstacle.bars_all or _needs_evidence(metric)]

    def _any(self, obstacles: list[Obstacle]) -> Mask:
        found = np.zeros(self._size, dtype=bool)
        for obstacle in obstacles:
            found |= obstacle.units
        return found

    def _highest(self, side: int, column: str) -> NDArray[np.float64]:
        """Per unit, over its repeated runs. NaN where it applies to none."""
        table, unit = self._sides[side]
        found = np.full(self._size, np.nan)
        np.fmax.at(found, unit[unit >= 0], table.column(column)[unit >= 0])
        return found

    def _mean(self, side: int, column: str) -> NDArray[np.float64]:
        table, unit = self._sides[side]
        return unit_means(table.column(column), unit, self._size)


def control_objection(control: Table, metric: Metric) -> str | None:
    """Why a canary cannot be held against this control, whose requests have no pairs to leave out."""
    share = float((control.column(footing.STRANGERS) > 0).mean())
    most = 0.5 if control.tallies[OWN_CORPUS] else 1 - MIN_COVERAGE
    return _mismatch(control) if share > most and _needs_evidence(metric) else None


def _mismatch(baseline: Table) -> str:
    if baseline.tallies[OWN_CORPUS]:
        return "the baseline's chunks do not match --baseline-corpus; give the corpus that it ran on"
    return (
        "the baseline's chunks do not match --corpus; give the corpus that it ran on as --baseline-corpus, "
        "even if that is the same file"
    )


def _needs_evidence(metric: Metric) -> bool:
    return metric.percentile is None and metric.name not in _NEED_NO_EVIDENCE


def unit_means(values: NDArray[np.generic], unit: Rows, size: int) -> NDArray[np.float64]:
    """The mean of each unit's known values, or NaN."""
    kept = (unit >= 0) & np.isfinite(values)
    counts = np.bincount(unit[kept], minlength=size)
    totals = np.bincount(unit[kept], values[kept].astype(float), size)
    means: NDArray[np.float64] = np.divide(totals, counts, out=np.full(size, np.nan), where=counts > 0)
    return means
