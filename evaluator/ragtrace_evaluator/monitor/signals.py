"""A signal is a yes or no per request, so that one exact test serves all. Also: what is normal for one."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ragtrace_evaluator.decide.table import Mask, Rows
from ragtrace_evaluator.measure import statistics
from ragtrace_evaluator.measure.metric import Metric
from ragtrace_evaluator.measure.ranking import Column

POOLED = 20
"""Thin windows are pooled into blocks of this many values, before they are compared with each other."""
_ENOUGH_BLOCKS = 8
_FEWEST_FREEDOM = 3
_FAR_OUT = 5.5
"""In standard deviations."""
_GROSS_FACTOR, _GROSS_ODDS, _GROSS_POINTS = 3, 4, 0.1

Span = tuple[int, int]
"""From one window up to another, by their positions."""


@dataclass
class Signal:
    name: str
    values: Column
    """The known ones, in the order of the windows."""
    edges: Rows
    """Where each window's values start, and where the last one's end."""
    metric: Metric | None = None
    """None for the share of the traffic that has some attribute."""

    @property
    def is_amount(self) -> bool:
        return self.metric is not None and self.metric.unit not in ("share", "count")

    def within(self, spans: Sequence[Span]) -> Column:
        return np.concatenate([self.values[self.edges[start] : self.edges[end]] for start, end in spans])

    def figure(self, values: Column) -> float:
        if self.metric is not None and self.metric.percentile:
            return statistics.percentile(values, self.metric.percentile)[0]
        return float(values.mean())

    def blocks(self, start: int, end: int) -> list[Span]:
        cuts, edges = [start], self.edges.tolist()
        for place in range(start + 1, end):
            if min(edges[place] - edges[cuts[-1]], edges[end] - edges[place]) >= POOLED:
                cuts.append(place)
        return list(pairwise([*cuts, end])) if edges[end] > edges[start] else []

    def running_hits(self, reference: Sequence[Span]) -> Rows:
        """At each edge, how many values so far were worse than the reference's mark."""
        sign = -1 if self.metric is not None and self.metric.direction == "higher" else 1
        if ((self.values == 0) | (self.values == 1)).all():
            events = self.values == (sign > 0)
        else:
            usual, p = sign * self.within(reference), (self.metric and self.metric.percentile) or 50
            mark = np.percentile(usual, p, method="inverted_cdf")
            # Where many values are equal, the mark may be the worst there is.
            is_worst = p == 50 and mark == usual.max() > usual.min()
            events = sign * self.values >= mark if is_worst else sign * self.values > mark
        return np.append(0, np.cumsum(events))[self.edges]

    def counts(self, hits: Rows, spans: Sequence[Span]) -> tuple[Rows, Rows]:
        starts, ends = np.array(spans, dtype=np.intp).reshape(-1, 2).T
        return hits[ends] - hits[starts], self.edges[ends] - self.edges[starts]

    def level(self, span: Span) -> float:
        """How bad it was, on a scale that does not depend on a reference."""
        values, falls = self.within([span]), self.metric is not None and self.metric.direction == "higher"
        if self.is_amount:
            middle = float(np.partition(values, len(values) // 2)[len(values) // 2])
            return 1 / max(middle, 1e-12) if falls else middle
        return 1 - float(values.mean()) if falls else float(values.mean())

    def is_gross(self, usual: float, level: float) -> bool:
        """Whether a level is worse than any ordinary ups and downs could make it."""
        if self.is_amount:
            return level > _GROSS_FACTOR * usual > 0
        return level >= usual + _GROSS_POINTS and level * (1 - usual) >= _GROSS_ODDS * usual * (1 - level)


def upsets(signal: Signal, blocks: Sequence[Span]) -> Mask:
    """The reference's blocks that are far worse than its others. Left in, an outage would pass for normal."""
    found = np.zeros(len(blocks), dtype=bool)
    if signal.metric is None or len(blocks) < 2:
        return found
    hits, sizes = signal.counts(signal.running_hits(blocks), blocks)
    levels = np.array([signal.level(block) for block in blocks])
    angles, noise = _angles(hits, sizes), 0.5 / np.sqrt(sizes)
    # An outage may fill most of the reference, so look for a gap in the levels. Its first and last block lie in it.
    order, step = np.argsort(levels), min(1 + len(blocks) // _ENOUGH_BLOCKS, 3)
    for low, high in zip(order, order[step:], strict=False):
        is_clear = signal.is_amount or angles[high] - angles[low] > _FAR_OUT * noise[high]
        if is_clear and signal.is_gross(levels[low], levels[high]):
            found = levels >= levels[high]
            break
    if not found.any():
        found = _worse_side(signal, blocks, hits, sizes)
    if (~found).sum() >= _ENOUGH_BLOCKS:
        centre = np.median(angles[~found])
        spread = 1.48 * np.median(np.abs(angles[~found] - centre)) * (1 + 8 / (~found).sum())
        found |= angles - centre > _FAR_OUT * np.maximum(spread, noise)
    beside = found | np.append(found[1:], False) | np.append(False, found[:-1])
    return found if beside.all() else beside


def _worse_side(signal: Signal, blocks: Sequence[Span], hits: Rows, sizes: Rows) -> Mask:
    """Of the sharpest lasting change in the reference, if that is gross. It shows even where no one block does."""
    early, count = np.cumsum(hits)[:-1], np.cumsum(sizes)[:-1]
    late, rest = hits.sum() - early, sizes.sum() - count
    rises = (_angles(late, rest) - _angles(early, count)) / np.sqrt(0.25 / count + 0.25 / rest)
    cut = int(np.abs(rises).argmax())
    before, after = signal.level((blocks[0][0], blocks[cut][1])), signal.level((blocks[cut][1], blocks[-1][1]))
    is_change = abs(rises[cut]) > _FAR_OUT and signal.is_gross(min(before, after), max(before, after))
    worse: Mask = ((np.arange(len(blocks)) > cut) == (after > before)) & is_change
    return worse


def restlessness(signal: Signal, hits: Rows, reference: Sequence[Span], later: Sequence[Span]) -> float | None:
    """How alike the requests of one block are, from 0 to 1: load comes in waves. None if too few blocks tell."""
    found, sizes = signal.counts(hits, reference)
    share, freedom = found.sum() / sizes.sum(), len(sizes) - 1.0
    spreads = []
    if freedom and 0 < share < 1:
        spread = float(((found - sizes * share) ** 2 / (sizes * share * (1 - share))).sum()) / freedom
        spreads.append((spread, float(sizes.mean())))
    if len(reference) < _ENOUGH_BLOCKS and len(later) > 1:
        # A short reference borrows the steps between later blocks, whose median a lasting change leaves alone.
        found, sizes = signal.counts(hits, later)
        steps = np.diff(_angles(found, sizes)) ** 2 / (0.25 / sizes[1:] + 0.25 / sizes[:-1])
        if len(steps) >= _FEWEST_FREEDOM:
            spreads.append((float(np.median(steps)) / 0.455, float(sizes.mean())))
            freedom += len(steps) / 2
    if freedom < _FEWEST_FREEDOM:
        return None
    # A few blocks tell the spread only roughly, so it is taken on the high side.
    alike = [(spread * (1 + 8 / freedom) - 1) / (size - 1) for spread, size in spreads]
    return min(max([0.0, *alike]), 1.0)


def _angles(hits: Rows, sizes: Rows) -> NDArray[np.float64]:
    """Anscombe's scale, on which chance moves every share alike: by 0.5 over the root of its size."""
    angles: NDArray[np.float64] = np.arcsin(np.sqrt((hits + 0.375) / (sizes + 0.75)))
    return angles
