"""Lay out one metric over runs. Positions are percentages, so that the plot fits any width."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ragtrace_evaluator.decide.gate import formatted
from ragtrace_evaluator.measure.metric import Metric
from ragtrace_evaluator.report.views import interval
from ragtrace_evaluator.ui.run_changes import Step

_MOST_LABELS = 8


class Point(NamedTuple):
    x: float
    y: float
    span: tuple[float, float] | None
    joined_to: tuple[float, float] | None
    is_partial: bool
    """Some of its cases could not be measured."""


class Column(NamedTuple):
    step: Step
    x: float
    readings: list[str]
    is_labelled: bool


class Plot(NamedTuple):
    levels: list[tuple[float, str]]
    columns: list[Column]
    width: float
    """Of a column."""
    lines: dict[str, list[Point]]


def plot(steps: Sequence[Step], metric: Metric, only: str | None) -> Plot | None:
    """None if no run knows the metric."""
    runs = [
        {name: config.metrics.get(metric.name) for name, config in step.entry.configs.items() if only in (None, name)}
        for step in steps
    ]
    known = [found for run in runs for found in run.values() if found and found.value is not None]
    ends = [end for found in known for end in (found.value or 0, *(found.ci95 or ()))]
    if not ends:
        return None
    levels = _levels(min(ends), max(ends), metric)
    width, stride = 100 / len(steps), math.ceil(len(steps) / _MOST_LABELS)

    def y(value: float) -> float:
        return round(100 * min(1, max(0, (levels[-1] - value) / (levels[-1] - levels[0]))), 2)

    lines: dict[str, list[Point]] = {}
    loose_ends: dict[str, tuple[float, float]] = {}
    columns = []
    for place, (step, run) in enumerate(zip(steps, runs, strict=True)):
        x, readings = round((place + 0.5) * width, 3), []
        if step.yardstick:
            loose_ends.clear()
        for order, (name, found) in enumerate(run.items()):
            start = loose_ends.pop(name, None)
            if found is None or found.value is None:
                readings.append(f"{name}: unknown")
                continue
            # Side by side, so that one config's interval does not hide another's.
            own_x = round(x + (order - (len(run) - 1) / 2) * min(0.8, width / 2 / len(run)), 3)
            bounds = "" if metric.unit == "count" else interval(metric, found.ci95, found.n)
            span = (y(found.ci95[0]), y(found.ci95[1])) if bounds and found.ci95 else None
            lines.setdefault(name, []).append(Point(own_x, y(found.value), span, start, found.unknown > 0))
            loose_ends[name] = own_x, y(found.value)
            sample = f"n = {found.n:,}" + f" of {found.n + found.unknown:,}" * bool(found.unknown)
            readings.append(f"{name}: {formatted(metric, found.value)} ({bounds and bounds + ', '}{sample})")
        columns.append(Column(step, x, readings, (len(steps) - 1 - place) % stride == 0))
    return Plot([(y(level), formatted(metric, level)) for level in levels], columns, width, lines)


def _levels(low: float, high: float, metric: Metric) -> list[float]:
    """Round values from at most `low` to at least `high`. Only a share's axis may start above 0."""
    if metric.unit != "share":
        low = min(low, 0)
    elif high - low < 0.1:
        low = max(min(low, 0), high - 0.1)
        high = max(high, low + 0.1)
    rough = max((high / 5 - low / 5) or 0.2, 1 if metric.unit == "count" else 1e-9)
    power = 10.0 ** math.floor(math.log10(rough))
    size = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough * 0.999)
    first = math.floor(low / size + 1e-6)
    return [size * number for number in range(first, max(first + 1, math.ceil(high / size - 1e-6)) + 1)]
