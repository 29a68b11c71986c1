"""How low the truth may lie: the lower ends of two-sided intervals that hold on few cases and on discrete values.

For an upper end, negate the values. Reports, gates and canaries all take their exact intervals from here.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from statistics import NormalDist

import numpy as np

from ragtrace_evaluator.measure.ranking import Column

_SWAPS = 2000
_MOST_SWAPPED = 1000
_SEED = 20260510
_MIXTURE_REQUESTS = 30
"""Makes polled intervals tightest, beside those for one look, at a few hundred requests."""


def z_score(confidence: float) -> float:
    return -NormalDist().inv_cdf((1 - confidence) / 2)


def polled_confidence(confidence: float, n: int) -> float:
    """The confidence to ask of an interval over n values, so that those for all n hold together with `confidence`.

    It is the level of Robbins' normal-mixture boundary, which a random walk may be held against after every step.
    """
    stretch = 1 + _MIXTURE_REQUESTS / n
    z = math.sqrt(stretch * (math.log1p(n / _MIXTURE_REQUESTS) - 2 * math.log(1 - confidence)))
    return 1 - max(math.erfc(z / math.sqrt(2)), 1e-12)


@lru_cache(maxsize=4096)
def lowest_share(hits: int, n: int, confidence: float) -> float:
    """Clopper and Pearson's bound: the share under which this many hits or more are just too unlikely."""
    tail = max((1 - confidence) / 2, 1e-17)
    if hits in (0, n):
        return math.pow(tail, 1 / n) if hits else 0.0
    ways = math.lgamma(n + 1) - math.lgamma(hits + 1) - math.lgamma(n - hits + 1)
    more = np.arange(hits, min(n, hits + 40 + 10 * math.isqrt(hits)))  # later terms are below rounding
    ratios, log_odds = (n - more) / (more + 1), math.log(hits / (n - hits + 1))
    # The tail's logarithm is concave in the log odds, so Newton's method cannot go astray.
    for _ in range(60):
        odds = math.exp(log_odds)
        terms = 1 + float(np.cumprod(ratios * odds).sum())
        excess = ways + hits * log_odds - n * math.log1p(odds) + math.log(terms / tail)
        log_odds -= (step := excess * terms * (1 + odds) / hits)
        if abs(step) < 1e-7:
            break
    return 1 / (1 + math.exp(-log_odds))


def lowest_mean(values: Column, floor: float, z: float, cases: float) -> float:
    """Gaffke's bound, as if the values stood for this many independent cases.

    It is a quantile of the mean under Dirichlet weights, with one more case at `floor` for what the sample may have
    missed. For values of 0 and 1 that is Clopper and Pearson's bound, and for paired ones it passes 0 where McNemar's
    exact test does. Else a saddlepoint approximation finds the quantile, so nothing is drawn at random.
    """
    distinct, counts = np.unique(values, return_counts=True)
    span = float(distinct[-1]) - floor
    if span <= 0:
        return floor
    if cases == len(values) and len(distinct) == 1 + (distinct[0] == floor):
        return floor + span * lowest_share(int(counts[-1]), len(values), math.erf(z / math.sqrt(2)))
    heights, weights = np.append((distinct - floor) / span, 0.0), np.append(counts * cases / len(values), 1.0)

    def tilt(log_gap: float) -> tuple[float, float]:
        """Each saddlepoint weighs a value by 1 / (height + gap). Gives that mean, and its normal score."""
        gap = math.exp(log_gap)
        tilted = weights / (heights + gap)
        mean = float((tilted * heights).sum() / tilted.sum())
        root = math.sqrt(max(2 * float((weights * np.log1p((heights - mean) / (mean + gap))).sum()), 0))
        spread = math.sqrt(float((weights * ((heights - mean) / (heights + gap)) ** 2).sum()))
        # Near the centre the correction divides rounding errors, and no confidence asks for a score so small.
        return mean, root + math.log(spread / root) / root if root > 0.1 else root

    return floor + span * tilt(last_true(lambda log_gap: tilt(log_gap)[1] > z, -60, 20, 36))[0]


def lowest_percentile(values: Column, p: float, confidence: float, cases: int) -> float:
    """The exact bound from an order statistic, or -inf where the cases are too few for one."""
    if not (rank := lowest_rank(cases, p, confidence)):
        return -math.inf
    place = (rank - 1) * len(values) // cases
    return float(np.partition(values, place)[place])


@lru_cache(maxsize=4096)
def lowest_rank(n: int, p: float, confidence: float) -> int:
    """The highest of n ranks whose value is too unlikely to lie above the true percentile, or 0."""
    k = np.arange(1, n + 1)
    steps = np.log((n - k + 1) / k * p / (100 - p))
    binomial = np.exp(n * math.log1p(-p / 100) + np.append(0.0, np.cumsum(steps)))
    return int((np.cumsum(binomial) <= (1 - confidence) / 2).sum())


def lowest_percentile_rise(old: Column, new: Column, p: float, confidence: float) -> float:
    """The least shift from `old` to `new` that a paired permutation test of the percentile does not reject."""
    n = len(old)
    place = max(math.ceil(p * n / 100), 1) - 1

    def at(values: Column) -> Column:
        return np.partition(values, place, axis=-1)[..., place]

    rise = float(at(new) - at(old))
    if n > _MOST_SWAPPED:
        # Swapping is slow here, and the tails are full enough to join each side's own interval.
        below = float(at(new)) - lowest_percentile(new, p, confidence, n)
        above = -lowest_percentile(-old, 100 - p, confidence, n) - float(at(old))
        return rise - math.hypot(below, above)
    order = np.lexsort((new, old))
    old, new = old[order], new[order]
    if 2**n <= _SWAPS:
        swapped = (np.arange(2**n)[:, None] >> np.arange(n)) % 2 == 1
    else:
        swapped = np.random.default_rng(_SEED).random((_SWAPS, n)) < 0.5
        swapped[0] = False
    span = float(np.ptp(np.concatenate([old, new])))

    def rejected(shift: float) -> bool:
        rises = at(np.where(swapped, old, new - shift)) - at(np.where(swapped, new - shift, old))
        return bool((rises >= rise - shift - 1e-9 * span).mean() <= (1 - confidence) / 2)

    return last_true(rejected, -2 * span, rise, 20) if rejected(-2 * span) else -math.inf


def last_true(holds: Callable[[float], bool], low: float, high: float, steps: int) -> float:
    """By bisection, where a condition that holds at `low` stops holding."""
    for _ in range(steps):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low
