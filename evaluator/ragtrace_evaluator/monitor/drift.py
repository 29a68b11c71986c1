"""Has traffic moved away from a reference period? Built to stay quiet when it has not, and to say what it missed."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from ragtrace_evaluator.decide.table import Rows, Table
from ragtrace_evaluator.measure.metric import Metric
from ragtrace_evaluator.monitor.signals import POOLED, Signal, Span, restlessness, upsets
from ragtrace_evaluator.read.text import counted
from ragtrace_evaluator.read.times import iso

ALPHA = 0.01
_MOST_VALUES = 20
_RESTLESS = 0.5
"""At this, a whole window tells no more than two requests."""
_PLAINLY_CHANCE = 2.5
"""In standard deviations. Nearer than this, the exact test is not worth its time."""


class Drift(Struct):
    signal: str
    window: str
    reference: float
    value: float
    p_adjusted: float
    until: str
    """Where the window ends, or the last of several that showed the change only together."""


class Findings(NamedTuple):
    drift: list[Drift]
    untested: list[str]
    warnings: list[str]


class _Trial(NamedTuple):
    """One signal, set up to be tested."""

    signal: Signal
    reference: list[Span]
    spans: list[Span]
    hits: Rows
    alike: float | None
    is_trimmed: bool


def find_drift(
    table: Table,
    metrics: Sequence[Metric],
    dimensions: Iterable[str],
    windows: Mapping[float, Rows],
    width: float,
    reference: Sequence[float],
) -> Findings:
    starts = list(windows)
    if not reference:
        return Findings([], ["all traces lie in one window; wait for more, or choose a shorter --window"], [])
    first, end, last = starts.index(reference[0]), starts.index(reference[-1]) + 1, len(starts)
    gaps: dict[str, list[str]] = {}
    trials = []
    for signal, lacking in _signals(table, metrics, dimensions, list(windows.values())):
        if blocks := signal.blocks(first, end):
            trials.append(_set_up(signal, blocks, end, last))
        else:
            gaps.setdefault("the reference has no values", []).append(signal.name)
        if lost := [place for place in lacking if place >= end]:
            where = f"{counted(len(lost), 'window')} from {iso(starts[lost[0]])}"
            gaps.setdefault(f"the traces of {where} lack the inputs", []).append(signal.name)
    tests = sum(len(trial.spans) for trial in trials)
    drifts = []
    for trial in trials:
        name = trial.signal.name
        for (start, stop), old, new, p_value in _changes(trial, ALPHA / max(tests, 1)):
            drifts.append(Drift(name, iso(starts[start]), old, new, p_value * tests, iso(starts[stop - 1] + width)))
        if trial.signal.metric is not None and end < last and (why := _limit(trial, (end, last), tests)):
            gaps.setdefault(why, []).append(name)
    untested = [f"{', '.join(names)}: {why}" for why, names in gaps.items()]
    if end == last:
        untested = ["no trace comes after the reference; choose a shorter --reference"]
    if first:
        untested.append(f"{counted(first, 'window')} before the reference; leave them out with --since")
    warnings = []
    drifted = {drift.signal for drift in drifts}
    if trimmed := [trial.signal.name for trial in trials if trial.is_trimmed and trial.signal.name in drifted]:
        warnings.append(f"{', '.join(trimmed)}: part of the reference was far worse than the rest, and was left out")
    if thin := sum(len(windows[start]) < POOLED for start in starts[end:]):
        warnings.append(
            f"{counted(thin, 'window')} with under {POOLED} requests could hide a short change; "
            "windows were also tested together"
        )
    return Findings(drifts, untested, warnings)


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


def _signals(
    table: Table, metrics: Sequence[Metric], dimensions: Iterable[str], windows: list[Rows]
) -> Iterator[tuple[Signal, list[int]]]:
    """Each with the windows in which it applies, but was never measured."""
    rows, edges = np.concatenate(windows), np.cumsum([0, *map(len, windows)])
    for metric in metrics:
        values = table.column(metric.column)[rows]
        if (known := np.isfinite(values)).any():
            own, unknown = (np.append(0, np.cumsum(mask))[edges] for mask in (known, np.isinf(values)))
            # A few requests without a value are no gap, unless the values never come back.
            missed = unknown[np.searchsorted(own, own[:-1], "right") - 1] - unknown[np.searchsorted(own, own[:-1])]
            lacking = np.flatnonzero((np.diff(own) == 0) & (missed >= POOLED))
            yield Signal(metric.name, values[known], own, metric), lacking.tolist()
    for dimension in dimensions:
        for value in table.largest_slices(dimension, _MOST_VALUES):
            events = np.zeros(table.size)
            events[table.rows_where(dimension, [value])] = 1
            yield Signal(f"{dimension}={value}", events[rows], edges), []


def _set_up(signal: Signal, blocks: list[Span], end: int, last: int) -> _Trial:
    upset = upsets(signal, blocks)
    reference = [block for block, is_upset in zip(blocks, upset, strict=True) if not is_upset]
    stretches = [block for block, is_upset in zip(blocks, upset, strict=True) if is_upset] + [(end, last)]
    spans = [span for stretch in stretches for span in _spans(*stretch)]
    spans = [span for span in spans if signal.edges[span[1]] > signal.edges[span[0]]]
    hits = signal.running_hits(reference)
    alike = restlessness(signal, hits, reference, signal.blocks(end, last))
    return _Trial(signal, reference, spans, hits, alike, bool(upset.any()))


def _spans(start: int, end: int) -> list[Span]:
    """Each window, then runs of 2, 4, 8 and so on that overlap by half, so that thin traffic adds up."""
    spans, length = [(place, place + 1) for place in range(start, end)], 1
    while length < end - start:
        spans += [(max(stop - 2 * length, start), stop) for stop in range(end, start + length, -length)]
        length *= 2
    return spans


def _changes(trial: _Trial, level: float) -> list[tuple[Span, float, float, float]]:
    """The shortest spans that differ from the reference, each with both figures and its p-value."""
    signal, alike = trial.signal, trial.alike
    hits, size = (int(counts.sum()) for counts in signal.counts(trial.hits, trial.reference))
    found, sizes = signal.counts(trial.hits, trial.spans)
    pooled = (hits + found) / (size + sizes)
    apart = np.abs(found / sizes - hits / size) > _PLAINLY_CHANCE * np.sqrt(
        pooled * (1 - pooled) * (1 / size + 1 / sizes)
    )
    if not apart.any():
        return []
    old, worst = signal.figure(signal.within(trial.reference)), max(map(signal.level, trial.reference))
    changes, taken = [], np.zeros(len(signal.edges), dtype=bool)
    for place in np.flatnonzero(apart).tolist():
        span, counts = trial.spans[place], (int(found[place]), int(sizes[place]))
        if taken[slice(*span)].any():
            continue
        if signal.metric is not None and signal.is_gross(worst, signal.level(span)):
            p_value = fisher(hits, size, *counts)
        elif alike is not None:
            # Requests that are alike count for fewer. A wave may last long, so pooling windows does not undo that.
            before, after = 1 + (size / len(trial.reference) - 1) * alike, 1 + (counts[1] - 1) * alike
            p_value = fisher(round(hits / before), round(size / before), *(round(count / after) for count in counts))
        else:
            continue
        if p_value <= level and _matters(signal, old, new := signal.figure(signal.within([span]))):
            taken[slice(*span)] = True
            changes.append((span, old, new, p_value))
    return sorted(changes)


def _matters(signal: Signal, old: float, new: float) -> bool:
    """With enough traffic any difference is significant, so it must be large enough as well."""
    return abs(new - old) >= (0.1 * abs(old) if signal.is_amount else max(0.01, 0.2 * min(old, 1 - old)))


def _limit(trial: _Trial, later: Span, tests: int) -> str | None:
    """Why finding no change would mean little."""
    signal = trial.signal
    found, sizes = signal.counts(trial.hits, trial.reference)
    n, hits, size = len(signal.within([later])), int(found.sum()), int(sizes.sum())
    if signal.name == "error_rate" and (found > sizes / 2).any():
        return "most requests failed in the reference too, or in part of it"
    if not n:
        return "there are no values after the reference"
    if hits < size and fisher(hits, size, n, n) * tests > ALPHA:
        return "there are too few values for even the largest change to show"
    if trial.alike is None:
        return "too few windows show how much it usually varies, so only a gross change could show"
    if trial.alike > _RESTLESS:
        return "it varies so much in the reference that only a gross change could show; choose a calmer --reference"
    return None
