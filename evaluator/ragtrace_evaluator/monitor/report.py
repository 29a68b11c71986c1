"""monitor.json, and monitor.html with its charts."""

from collections import Counter
from pathlib import Path
from typing import Any

from ragtrace_evaluator.decide.gate import formatted
from ragtrace_evaluator.measure import catalog
from ragtrace_evaluator.measure.metric import Metric
from ragtrace_evaluator.monitor.run import Histogram, Monitoring, signal_metrics
from ragtrace_evaluator.read.stored import stored_text
from ragtrace_evaluator.read.text import counted
from ragtrace_evaluator.read.times import iso, seconds_of
from ragtrace_evaluator.report.files import replacing
from ragtrace_evaluator.report.html import render

_LEFT, _RIGHT, _TOP, _BOTTOM = 62, 350, 10, 126
_REQUESTS = Metric("requests", "Requests per window.", "", "operations", unit="count")


def write_monitoring(found: Monitoring, out: Path) -> None:
    charts = [_chart(found, metric) for metric in (_REQUESTS, *signal_metrics(found))]
    drift, calm = drift_lines(found), calm_line(found)
    page = render("monitor.html", None, found=found, charts=charts, drift=drift, calm=calm, values_of=_values_of)
    with replacing(out / "monitor.json") as data, replacing(out / "monitor.html") as html:
        data.write(stored_text(found))
        html.write(page)


def calm_line(found: Monitoring) -> str:
    """What may be said when nothing drifted."""
    if found.reference is None:
        return "Too short to test for drift"
    return "Drift cannot be ruled out" if found.untested else "No drift found"


def drift_lines(found: Monitoring) -> list[str]:
    """One line per signal that drifted, with its largest change."""
    lines = []
    for signal in dict.fromkeys(drift.signal for drift in found.drift):
        drifts, metric = [drift for drift in found.drift if drift.signal == signal], catalog.find(signal)
        largest = max(drifts, key=lambda drift: abs(drift.value - drift.reference))
        before, after = (
            formatted(metric, value) if metric and metric.unit != "count" else f"{value:.1%}"
            for value in (largest.reference, largest.value)
        )
        seconds = sum((seconds_of(drift.until) or 0) - (seconds_of(drift.window) or 0) for drift in drifts)
        windows = counted(max(round(seconds / found.window_seconds), 1), "window")
        lines.append(f"{signal} went from {before} to {after}, in {windows} from {drifts[0].window}")
    return lines


def _chart(found: Monitoring, metric: Metric) -> dict[str, Any]:
    """The geometry of one line chart."""
    lines = {
        name: [(w.start, w.requests if metric is _REQUESTS else w.metrics[metric.name].value) for w in series.windows]
        for name, series in found.configs.items()
    }
    moments = [seconds_of(start) or 0 for points in lines.values() for start, _ in points]
    first, last = min(moments), max(moments) + found.window_seconds
    top = max((value or 0 for points in lines.values() for _, value in points), default=0) or 1

    def x(moment: str, shift: float = 0) -> float:
        return round(_LEFT + ((seconds_of(moment) or 0) + shift - first) / (last - first) * (_RIGHT - _LEFT), 1)

    def y(value: float) -> float:
        return round(_BOTTOM - value / top * (_BOTTOM - _TOP), 1)

    middle = found.window_seconds / 2
    return {
        "metric": metric,
        "lines": [
            [
                (x(start, middle), y(value), f"{name}, {start}: {formatted(metric, value)}")
                for start, value in points
                if value is not None
            ]
            for name, points in lines.items()
        ],
        "ticks": [(y(top * share), formatted(metric, top * share)) for share in (0, 0.5, 1)],
        "span": [iso(moment)[5:-1].replace("T", " ") for moment in (first, last)],
        "reference": found.reference and [x(moment) for moment in found.reference],
        "marks": [(x(mark.time), mark.describe()) for mark in found.version_changes if _LEFT <= x(mark.time) <= _RIGHT],
        "drift": [(x(d.window), x(d.until)) for d in found.drift if d.signal == metric.name],
    }


def _values_of(histograms: list[Histogram], attribute: str) -> list[str]:
    """In one order for all histograms of an attribute, so that a value keeps its colour."""
    counts = (Counter(found) for item in histograms if item.attribute == attribute for found in item.counts.values())
    return [value for value, _ in sum(counts, Counter[str]()).most_common()]
