"""Could a measured breach of a rule be noise, and how many cases would tell?"""

import math
from typing import NamedTuple

import numpy as np

from ragtrace_evaluator.decide.aggregate import measured
from ragtrace_evaluator.decide.compare import Pairing
from ragtrace_evaluator.decide.table import Rows, Table
from ragtrace_evaluator.measure import bounds
from ragtrace_evaluator.measure.metric import Metric
from ragtrace_evaluator.measure.ranking import Column

# One of these is harm done, however rare.
_ALWAYS_EXACT = ("acl_leak_count", "secret_leak_count", "pii_leak_count", "prompt_injection_block_rate")
_POWER = bounds.z_score(0.6)
"""The margin that makes a breach of the measured size show in four runs of five, and not only in half of them."""
_MOST_CASES = 1_000_000


class Breach(NamedTuple):
    confidence: float
    best: float
    """The end of the interval that is kindest to the candidate."""
    cases: int
    needed: float | None
    """How many cases would settle it. None when these do."""

    @property
    def advice(self) -> str:
        if self.needed is None or self.needed >= _MOST_CASES:
            return "it is too close to the limit for any likely number of cases to settle"
        step = 10 ** max(int(math.log10(self.needed)) - 1, 0)
        return f"about {math.ceil(self.needed / step) * step:,} cases would settle it, and there are {self.cases:,}"


def weigh_threshold(
    metric: Metric, limit: float, sign: int, confidence: float | None, table: Table, rows: Rows | None
) -> Breach | None:
    """None where the rule is exact. `sign` is 1 for a maximum and -1 for a minimum."""
    if confidence is None or metric.name in _ALWAYS_EXACT or (metric.unit == "count" and limit == 0):
        return None
    values, cases = measured(table, metric, rows)[0], _cases(table, metric, rows)
    scaled = sign * values * (len(values) if metric.unit == "count" else 1)
    if metric.percentile:
        p = metric.percentile if sign > 0 else 100 - metric.percentile
        best = bounds.lowest_percentile(scaled, p, confidence, cases)
        # A percentile breaks its limit when too large a share of the requests does.
        beyond = (scaled > sign * limit).astype(float)
        needed = None if best > sign * limit else _needed(beyond, 0, 1 - p / 100, confidence, cases)
        return Breach(confidence, sign * best, cases, needed)
    if metric.unit == "share" and values.min() >= 0 and values.max() <= 1 and 0 <= limit <= 1:
        floor = min(sign, 0.0)
    elif metric.unit != "number" and sign > 0 and values.min() >= 0:
        floor = 0.0
    else:
        floor = sign * limit - float(np.abs(scaled - sign * limit).max())
    if sign * limit <= floor:
        return None  # the rule asks for perfection, which one failure disproves
    found = _weigh_mean(scaled, floor, sign * limit, confidence, cases)
    return found._replace(best=sign * found.best)


def weigh_regression(
    metric: Metric, allowed: float, confidence: float | None, pairing: Pairing, rows: Rows | None
) -> Breach | None:
    """None where the rule is exact. The breach's `best` is the least loss that the interval allows."""
    if confidence is None or metric.name in _ALWAYS_EXACT or (metric.unit == "count" and allowed == 0):
        return None
    pairs = np.array(pairing.values(metric))
    pairs = pairs if rows is None else pairs[:, pairing.units(rows)]
    old, new = pairs[:, np.isfinite(pairs).all(axis=0)]
    cases = len(old)
    if metric.percentile:
        best = bounds.lowest_percentile_rise(old, new, metric.percentile, confidence)
        if best > allowed:
            return Breach(confidence, best, cases, None)
        rise, z = pairing.delta(metric, rows).delta or 0.0, bounds.z_score(confidence)
        if math.isinf(best):
            # Even when every pair is worse, the chance of that is only halved by each.
            return Breach(confidence, best, cases, max(2 * cases, 2 * math.log2(2 / (1 - confidence))))
        return Breach(confidence, best, cases, cases * ((rise - best) / (rise - allowed) * (z + _POWER) / z) ** 2)
    losses = (old - new if metric.direction == "higher" else new - old) * (cases if metric.unit == "count" else 1)
    # The case that the sample missed is taken to gain as much as any case moved.
    return _weigh_mean(losses, -float(np.abs(losses).max()), allowed, confidence, cases)


def _weigh_mean(values: Column, floor: float, limit: float, confidence: float, cases: int) -> Breach:
    best = bounds.lowest_mean(values, floor, bounds.z_score(confidence), cases)
    return Breach(confidence, best, cases, None if best > limit else _needed(values, floor, limit, confidence, cases))


def _needed(values: Column, floor: float, limit: float, confidence: float, cases: int) -> float:
    z = bounds.z_score(confidence) + _POWER

    def too_few(doublings: float) -> bool:
        return bounds.lowest_mean(values, floor, z, cases * 2**doublings) <= limit

    return max(cases * math.pow(2, bounds.last_true(too_few, 0, 21, 11)), cases + 1)


def _cases(table: Table, metric: Metric, rows: Rows | None) -> int:
    """Runs of one golden case are not independent, so they count once, even where each has its own value."""
    chosen = slice(None) if rows is None else rows
    cases = table.cases[chosen][np.isfinite(table.column(metric.column)[chosen])]
    return int((cases < 0).sum()) + len(np.unique(cases[cases >= 0]))
