"""Has traffic moved away from a reference period? Built to stay quiet when it has not."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from ragtrace_evaluator.decide.aggregate import estimate
from ragtrace_evaluator.decide.table import Rows, Table
from ragtrace_evaluator.measure import statistics
from ragtrace_evaluator.measure.metric import Metric
from ragtrace_evaluator.measure.ranking import Column
from ragtrace_evaluator.read.times import iso

ALPHA = 0.01
_FEWEST = 20
_MOST_VALUES = 20


class Drift(Struct):
    signal: str
    window: str
    reference: float
    value: float
    p_adjusted: float


class _Signal(NamedTuple):
    """Every signal is a yes or no per request, so that one exact test serves all."""

    name: str
    events: Column
    metric: Metric | None = None
    """Set for amounts, whose event is lying above the reference's mark."""


def find_drift(
    table: Table,
    metrics: Sequence[Metric],
    dimensions: Iterable[str],
    reference: Sequence[Rows],
    later: Mapping[float, Rows],
) -> list[Drift]:
    if not reference:
        return []
    before, tests = np.concatenate(reference), []
    for signal in _signals(table, metrics, dimensions, before):
        hits, size = _counts(signal.events[before])
        spread = _dispersion([_counts(signal.events[rows]) for rows in reference])
        for start, rows in later.items():
            found, n = _counts(signal.events[rows])
            if min(size, n) >= _FEWEST:
                p_value = fisher(*(round(count / spread) for count in (hits, size, found, n)))
                tests.append((signal, start, rows, hits / size, found / n, p_value))
    drifts = []
    for (signal, start, rows, old, new, _), adjusted in zip(
        tests, statistics.holm([test[-1] for test in tests]), strict=True
    ):
        if adjusted <= ALPHA:
            # With enough traffic any difference is significant, so it must be large enough to matter as well.
            matters = abs(new - old) >= max(0.01, 0.2 * min(old, 1 - old))
            if signal.metric is not None:
                old, new = (estimate(table, signal.metric, part).value or 0.0 for part in (before, rows))
                matters = abs(new - old) >= 0.1 * old
            if matters:
                drifts.append(Drift(signal.name, iso(start), old, new, adjusted))
    return drifts


def fisher(hits: int, size: int, other_hits: int, other_size: int) -> float:
    """Fisher's exact test, two-sided by doubling the smaller tail."""
    total = hits + other_hits
    low, high = max(0, total - size), min(total, other_size)
    k = np.arange(low, high, dtype=float)
    log_odds = np.concatenate(
        [[0], np.cumsum(np.log((total - k) * (other_size - k) / ((k + 1) * (size - total + k + 1))))]
    )
    chances = np.exp(log_odds - log_odds.max())
    place = other_hits - low
    return min(1.0, 2 * float(min(chances[: place + 1].sum(), chances[place:].sum()) / chances.sum()))


def _signals(table: Table, metrics: Sequence[Metric], dimensions: Iterable[str], before: Rows) -> Iterable[_Signal]:
    for metric in metrics:
        values = table.column(metric.column)
        known = np.isfinite(values)
        if metric.unit in ("ms", "usd") and known[before].any():
            mark, _ = statistics.percentile(values[before][known[before]], metric.percentile or 50)
            yield _Signal(metric.name, np.where(known, values > mark, math.nan), metric)
        elif np.isin(values[known], (0, 1)).all():
            yield _Signal(metric.name, np.where(known, values, math.nan))
    for dimension in dimensions:
        for value in table.largest_slices(dimension, _MOST_VALUES):
            events = np.zeros(table.size)
            events[table.rows_where(dimension, [value])] = 1
            yield _Signal(f"{dimension}={value}", events)


def _counts(events: Column) -> tuple[int, int]:
    return int(np.nansum(events)), int(np.isfinite(events).sum())


def _dispersion(windows: list[tuple[int, int]]) -> float:
    """How much more the reference's windows differ than chance explains. Requests come in bursts, not one by one."""
    hits, sizes = np.array([window for window in windows if window[1]] or [(0, 1)], dtype=float).T
    share, freedom = hits.sum() / sizes.sum(), len(sizes) - 1
    if not freedom or share in (0, 1):
        return 1.0
    spread = float(((hits - sizes * share) ** 2 / (sizes * share * (1 - share))).sum()) / freedom
    # A few windows tell the spread only roughly, so it is taken on the high side.
    return max(1.0, spread * (1 + 8 / freedom))
