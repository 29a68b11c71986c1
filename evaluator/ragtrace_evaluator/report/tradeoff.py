"""Lay out the plot of quality against cost. The template draws it."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ragtrace_evaluator.decide.summary import Ranking, Standing
from ragtrace_evaluator.decide.winner import COST, LATENCY, PRICES, Price
from ragtrace_evaluator.report import standings

Box = tuple[float, float, float, float]
_LEFT, _RIGHT, _TOP, _BOTTOM = 46, 14, 26, 42
_LETTER, _LINE = 6.7, 13
"""Labels are set in 11 px monospace, so that their size is known here."""


class Point(NamedTuple):
    row: Standing
    x: float
    y: float
    low: float
    high: float
    is_frontier: bool


class Label(NamedTuple):
    text: str
    x: float
    y: float
    point: Point
    leader: tuple[float, float] | None


class Plot(NamedTuple):
    width: int
    height: int
    area: Box
    price: str
    is_log: bool
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    points: list[Point]
    labels: list[Label]
    left_out: list[str]


def plot(ranking: Ranking, width: int, height: int) -> Plot | None:
    """None when there is nothing to set against quality."""
    ranked, metric = [row for row in ranking.configs if row.rank], standings.metric_of(ranking)
    prices = [p for p in PRICES if p.tells_apart(ranked) and sum(bool(p.of(row)) for row in ranked) * 2 > len(ranked)]
    price = next(iter(prices), LATENCY)
    rows = [row for row in ranked if price.of(row)]
    if len(rows) < 2 or metric is None:
        return None
    xs, ys = [price.value(row) or 0 for row in rows], [row.quality.value or 0 for row in rows]
    spans = [row.quality.ci95 or (y, y) for row, y in zip(rows, ys, strict=True)]
    is_log = min(xs) > 0 and max(xs) > 30 * min(xs)
    x_marks = _powers(min(xs), max(xs)) if is_log else _ticks(0, max(xs), 3 if width < 500 else 6)
    y_marks = _ticks(min(low for low, _ in spans), max(high for _, high in spans), 5)
    area = (_LEFT, _TOP, width - _RIGHT, height - _BOTTOM)

    def across(value: float) -> float:
        low, high, value = (math.log(v) if is_log else v for v in (x_marks[0], x_marks[-1], value))
        return round(area[0] + 8 + (value - low) / (high - low) * (area[2] - area[0] - 24), 1)

    def up(value: float) -> float:
        return round(area[3] - (value - y_marks[0]) / (y_marks[-1] - y_marks[0]) * (area[3] - area[1]), 1)

    # A config that may not be taken is no trade-off, and pushes no other off the line.
    fit = {i: (xs[i], row.rank or 0) for i, row in enumerate(rows) if row.decision != "FAIL" and not row.caveat}
    frontier = {i for i, a in fit.items() if not any(b != a and b[0] <= a[0] and b[1] <= a[1] for b in fit.values())}
    points = [
        Point(row, across(xs[i]), up(ys[i]), up(spans[i][0]), up(spans[i][1]), i in frontier)
        for i, row in enumerate(rows)
    ]
    first = sorted(points, key=lambda point: (point.row.config != ranking.winner, not point.is_frontier))
    return Plot(
        width,
        height,
        area,
        price.title,
        is_log,
        [(across(mark), _tick(price, mark)) for mark in x_marks],
        [(up(mark), f"{mark:,.6g}") for mark in y_marks],
        points,
        list(_labels(first, (area[0], area[1] - 8, width, area[3]), 18 if width < 500 else 30)),
        [row.config for row in ranking.configs if row not in rows],
    )


def _labels(points: Sequence[Point], area: Box, longest: int) -> Iterator[Label]:
    """Each takes the nearest free place. One that finds none is left to the point's tooltip."""
    taken: list[Box] = [(point.x - 6, point.y - 6, point.x + 6, point.y + 6) for point in points]
    for point in points:
        text = standings.name_of(point.row, longest)
        width = _LETTER * sum(1 if ord(letter) < 0x2E80 else 2 for letter in text)
        for dx, dy in ((dx, dy) for dy in (0, -14, 14, -28, 28, -42, 42, -56, 56) for dx in (9, -9, 24, -24)):
            left, middle = point.x + dx - width * (dx < 0), point.y + dy
            box = (left, middle - _LINE / 2, left + width, middle + _LINE / 2)
            inside = area[0] <= box[0] and area[1] <= box[1] and box[2] <= area[2] and box[3] <= area[3]
            if inside and not any(box[0] < b[2] and b[0] < box[2] and box[1] < b[3] and b[1] < box[3] for b in taken):
                taken.append(box)
                leader = (point.x + dx, middle) if dy or abs(dx) > 9 else None
                yield Label(text, round(left, 1), round(middle + 4, 1), point, leader)
                break


def _ticks(low: float, high: float, most: int) -> list[float]:
    """Round values that span both ends."""
    rough = ((high - low) or abs(high) or 1) / most
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * size for size in (1, 2, 2.5, 5, 10) if power * size >= rough * (1 - 1e-9))
    last = math.ceil(high / step - 1e-9)
    return [place * step for place in range(min(math.floor(low / step + 1e-9), last - 1), last + 1)]


def _powers(low: float, high: float) -> list[float]:
    return [10.0**power for power in range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)]


def _tick(price: Price, value: float) -> str:
    number = f"{value:,.9f}".rstrip("0").rstrip(".")
    return f"${number}" if price is COST else f"{number} ms" if price is LATENCY else number
