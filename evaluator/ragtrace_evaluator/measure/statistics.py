"""Intervals and paired tests. Seeded, and independent of the order of the rows."""

import math
from functools import lru_cache

import numpy as np

from ragtrace_evaluator.measure import bounds
from ragtrace_evaluator.measure.ranking import Column

Interval = tuple[float, float]

Z = 1.959963984540054
CLOSED_FORM_FROM = 500
_RESAMPLES = 4000
_SIGN_FLIPS = 20_000
_SEED = 20260510


def mean_interval(values: Column, is_share: bool = False) -> Interval:
    """A 95% interval: exact for a rate, else a percentile bootstrap of the mean, or its closed form if n is large."""
    n, mean = len(values), float(values.mean())
    if is_share and ((values == 0) | (values == 1)).all():
        return rate_interval(int(values.sum()), n)
    if is_share and 0 <= mean <= 1 and values.min() == values.max():
        # A bootstrap of equal values would claim certainty, though other values may just not have come up yet.
        seen = bounds.lowest_share(n, n, 0.95)
        return mean * seen, 1 - (1 - mean) * seen
    if n >= CLOSED_FORM_FROM:
        half = Z * float(values.std(ddof=1)) / math.sqrt(n)
        low, high = mean - half, mean + half
    else:
        means = np.sort(np.einsum("ij,j->i", _resample_counts(n), np.sort(values))) / n
        low, high = float(means[_RESAMPLES // 40]), float(means[-_RESAMPLES // 40 - 1])
    low, high = min(low, mean), max(high, mean)
    return (max(low, 0.0), min(high, 1.0)) if is_share and 0 <= mean <= 1 else (low, high)


def rate_interval(hits: int, n: int) -> Interval:
    """Exact, at 95%."""
    return bounds.lowest_share(hits, n, 0.95), 1 - bounds.lowest_share(n - hits, n, 0.95)


def cautious_mean_interval(values: Column, is_share: bool, confidence: float) -> Interval:
    """Holds on few and on skewed values too. With no known limit, an unseen case lies twice as far out as any seen."""
    mean, least, most = float(values.mean()), float(values.min()), float(values.max())
    floor = 0.0 if least >= 0 else 2 * least - mean
    ceiling = 1.0 if is_share and most <= 1 else 2 * most - mean
    z, n = bounds.z_score(confidence), len(values)
    return bounds.lowest_mean(values, floor, z, n), 0.0 - bounds.lowest_mean(-values, -ceiling, z, n)


@lru_cache(maxsize=16)
def _resample_counts(n: int) -> np.typing.NDArray[np.uint8]:
    """How often each value is drawn in each resample."""
    draws = np.random.default_rng(_SEED).integers(0, n, (_RESAMPLES, n)) + n * np.arange(_RESAMPLES)[:, None]
    return np.bincount(draws.ravel(), minlength=_RESAMPLES * n).reshape(_RESAMPLES, n).astype(np.uint8)


def percentile(values: Column, p: float, confidence: float = 0.95) -> tuple[float, Interval]:
    """The nearest-rank percentile of durations, and its exact interval. Too few values leave it open: 0, or inf."""
    n = len(values)
    place = max(math.ceil(p * n / 100), 1) - 1
    value = float(np.partition(values, place)[place])
    low = bounds.lowest_percentile(values, p, confidence, n)
    high = -bounds.lowest_percentile(-values, 100 - p, confidence, n)
    return value, (min(low if math.isfinite(low) else 0.0, value), max(high, value))


def difference_interval(old: float, around_old: Interval, new: float, around_new: Interval) -> Interval:
    """Of new minus old, by Newcombe's way of joining two intervals, which holds for rates near 0 too."""
    below = math.hypot(new - around_new[0], around_old[1] - old)
    return new - old - below, new - old + math.hypot(around_new[1] - new, old - around_old[0])


def closed(interval: Interval) -> Interval | None:
    """As `ci95` is stored: two numbers, or nothing."""
    return interval if all(map(math.isfinite, interval)) else None


def paired_p_value(differences: Column) -> float:
    """A two-sided sign-flip permutation test. For pass or fail outcomes it is McNemar's exact test."""
    changed = differences[np.abs(differences) > 1e-12]
    if not len(changed):
        return 1.0
    observed = abs(float(changed.sum())) * (1 - 1e-9) - 1e-12
    sizes, counts = np.unique(np.abs(changed), return_counts=True)
    if len(sizes) == 1 and len(changed) <= 1000:
        n, fewer = len(changed), int(min((changed > 0).sum(), (changed < 0).sum()))
        return min(1.0, 2 * sum(math.comb(n, k) for k in range(fewer + 1)) / (1 << n))
    if len(changed) > 200:
        return math.erfc(max(observed, 0) / math.sqrt(2 * float((changed**2).sum())))
    sizes = np.repeat(sizes, counts)
    if len(sizes) <= 14:
        sums = np.zeros(1)
        for size in sizes:
            sums = np.concatenate([sums + size, sums - size])
        return float((np.abs(sums) >= observed).mean())
    sums = np.einsum("ij,j->i", _signs()[:, : len(sizes)], sizes)
    return (1 + int((np.abs(sums) >= observed).sum())) / (1 + _SIGN_FLIPS)


@lru_cache(maxsize=1)
def _signs() -> np.typing.NDArray[np.int8]:
    return np.random.default_rng(_SEED).choice(np.array([-1, 1], dtype=np.int8), (_SIGN_FLIPS, 200))


def holm(p_values: list[float]) -> list[float]:
    """Adjusted so that the chance of any false finding among them stays within the level."""
    adjusted, highest = [1.0] * len(p_values), 0.0
    for place, index in enumerate(sorted(range(len(p_values)), key=p_values.__getitem__)):
        highest = max(highest, min(1.0, p_values[index] * (len(p_values) - place)))
        adjusted[index] = highest
    return adjusted
