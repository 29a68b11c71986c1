"""The what-if curves, as a small table and as the points of a chart."""

import math
from typing import NamedTuple

from ragtrace_evaluator.decide.summary import RecallCurve, WhatIf
from ragtrace_evaluator.read.text import counted

_SIZES = (1, 2, 3, 5, 10, 20, 50, 100)
_MOST_LINES = 8
_FEWEST_SIZES = 5
_MOST_TICKS = 10


class Line(NamedTuple):
    """Curves that coincide are one line, since the last drawn would hide the others."""

    label: str
    kind: str
    recall: tuple[float, ...]
    points: list[tuple[float, float]]


class Chart(NamedTuple):
    """Places are percentages of the plot, from its top left, so that it fits any width with its text unscaled."""

    lines: list[Line]
    sizes: list[tuple[int, float]]
    levels: list[tuple[float, float]]
    now: float | None


def caveat(found: WhatIf) -> str:
    return (
        f"Evidence recall: the share of the required chunks that would reach the context, over "
        f"{counted(found.cases, 'case')}. It is measured on the recorded lists, and is no promise about answers."
    )


def table(found: WhatIf) -> tuple[list[str], list[list[str]]]:
    """The headers, and a row for each curve."""
    longest = _longest(found)
    sizes = sorted(size for size in {*_SIZES, found.context_size or 1} if size <= longest)
    headers = ["Chunks in the context", *(f"{size}{' (now)' * (size == found.context_size)}" for size in sizes)]
    return headers, [
        [curve.label, *(f"{curve.recall[size - 1]:.2f}" if size <= len(curve.recall) else "" for size in sizes)]
        for curve in found.curves
    ]


def chart(found: WhatIf) -> Chart:
    curves = found.curves
    # A long flat tail would squeeze the part that tells.
    rises = [n + 1 for curve in curves for n in range(1, len(curve.recall)) if curve.recall[n] != curve.recall[n - 1]]
    longest = min(_longest(found), max([_FEWEST_SIZES - 1, found.context_size or 1, *rises]) + 1)
    alike: dict[tuple[float, ...], list[RecallCurve]] = {}
    for curve in curves:
        alike.setdefault(tuple(curve.recall[:longest]), []).append(curve)
    lowest = min((value for curve in curves for value in curve.recall), default=0)
    floor = min(math.floor(lowest * 5) / 5, 0.8)
    steps = round((1 - floor) * (10 if floor > 0.5 else 5))

    def across(size: int) -> float:
        return round(100 * (size - 1) / (longest - 1), 2) if longest > 1 else 50

    def down(recall: float) -> float:
        return round(100 * (1 - recall) / (1 - floor), 2)

    every = math.ceil(longest / _MOST_TICKS) or 1
    return Chart(
        [
            Line(
                " = ".join(curve.label for curve in same),
                same[0].kind,
                recall,
                [(across(size), down(value)) for size, value in enumerate(recall, 1)],
            )
            for recall, same in list(alike.items())[:_MOST_LINES]
        ],
        [(size, across(size)) for size in sorted({1, *range(every, longest + 1, every)})],
        [(level, down(level)) for level in (1 - step * (1 - floor) / steps for step in range(steps + 1))],
        across(found.context_size) if found.context_size and found.context_size <= longest else None,
    )


def _longest(found: WhatIf) -> int:
    return max((len(curve.recall) for curve in found.curves), default=0)
