"""Intervals and paired tests. Seeded, and independent of the order of the rows."""

import math
from functools import lru_cache

import numpy as np

from ragtrace_evaluator.measure.ranking import Column

Interval = tuple[float, float]

Z = 1.959963984540054
CLOSED_FORM_FROM = 500
_RESAMPLES = 4000
_SIGN_FLIPS = 20_000
_SEED = 20260510


def mean_interval(values: Column, is_share: bool = False) -> Interval:
    """A 95% percentile bootstrap interval of the mean, or its closed form for a large sample."""
    n, mean = len(values), float(values.mean())
    # A bootstrap of ten passes out of ten would claim certainty.
    is_constant = 0 <= mean <= 1 and values.min() == values.max()
    if is_share and (is_constant or (n >= CLOSED_FORM_FROM and ((values == 0) | (values == 1)).all())):
        return wilson(mean, n)
    if n >= CLOSED_FORM_FROM:
        half = Z * float(values.std(ddof=1)) / math.sqrt(n)
        low, high = mean - half, mean + half
    else:
        means = np.sort(np.einsum("ij,j->i", _resample_counts(n), np.sort(values))) / n
        low, high = float(means[_RESAMPLES // 40]), float(means[-_RESAMPLES // 40 - 1])
    low, high = min(low, mean), max(high, mean)
    return (max(low, 0.0), min(high, 1.0)) if is_share and 0 <= mean <= 1 else (low, high)


def wilson(share: float, n: int) -> Interval:
    centre, half = share + Z**2 / (2 * n), Z * math.sqrt(share * (1 - share) / n + Z**2 / (4 * n**2))
    scale = 1 + Z**2 / n
    return min(max((centre - half) / scale, 0.0), share), max(min((centre + half) / scale, 1.0), share)


@lru_cache(maxsize=16)
def _resample_counts(n: int) -> np.typing.NDArray[np.uint8]:
    """How often each value is drawn in each resample."""
    draws = np.random.default_rng(_SEED).integers(0, n, (_RESAMPLES, n)) + n * np.arange(_RESAMPLES)[:, None]
    return np.bincount(draws.ravel(), minlength=_RESAMPLES * n).reshape(_RESAMPLES, n).astype(np.uint8)


def percentile(values: Column, p: float) -> tuple[float, Interval]:
    """The nearest-rank percentile and its bootstrap interval."""
    n = len(values)
    rank = max(math.ceil(p * n / 100), 1)
    places = [rank - 1, *_resampled_places(n, rank)]
    value, low, high = np.partition(values, places)[places].tolist()
    return value, (min(low, value), max(high, value))


@lru_cache(maxsize=256)
def _resampled_places(n: int, rank: int) -> tuple[int, int]:
    # The rank-th of n resampled values lies at a Beta(rank, n - rank + 1) quantile, so nothing need be resampled.
    drawn = np.sort(np.random.default_rng(_SEED).beta(rank, n - rank + 1, _RESAMPLES))
    return min(int(drawn[_RESAMPLES // 40] * n), n - 1), min(int(drawn[-_RESAMPLES // 40 - 1] * n), n - 1)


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
