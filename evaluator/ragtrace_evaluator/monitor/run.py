"""Production traces by time window and config."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from msgspec import Struct

from ragtrace_evaluator.decide.aggregate import estimate
from ragtrace_evaluator.decide.summary import Estimate, Run
from ragtrace_evaluator.decide.table import Rows, Table
from ragtrace_evaluator.errors import InputError, nearest
from ragtrace_evaluator.measure import catalog
from ragtrace_evaluator.measure.metric import Metric
from ragtrace_evaluator.measure.ranking import Column
from ragtrace_evaluator.monitor.canary import Canary, Verdict, judge_arm, worst
from ragtrace_evaluator.monitor.drift import Drift, find_drift
from ragtrace_evaluator.read.inputs import Traces
from ragtrace_evaluator.read.times import duration, iso, seconds_of
from ragtrace_evaluator.score.job import prepare
from ragtrace_evaluator.score.options import Options, comma_list
from ragtrace_evaluator.score.scorer import TIME
from ragtrace_evaluator.score.shards import score

MONITOR_VERSION = 1
SIGNALS = (
    "p50_latency_ms",
    "p95_latency_ms",
    "cost_per_request_usd",
    "error_rate",
    "refusal_rate",
    "citation_failure_rate",
    "thumbs_down_rate",
    "hallucination_rate",
    "faithfulness",
)
_WINDOWS_S = (1, 10, 60, 300, 900, 3600, 6 * 3600, 86_400, 7 * 86_400, 30 * 86_400, 365 * 86_400)
_MOST_WINDOWS = 2000
_MOST_VALUES = 30
_NONE = "(none)"


class Window(Struct):
    start: str
    requests: int
    metrics: dict[str, Estimate]


class Series(Struct):
    overall: Window
    windows: list[Window]


class VersionMark(Struct):
    time: str
    config_id: str
    key: str
    before: str
    after: str

    def describe(self) -> str:
        if self.key == "config":
            return f"config {self.after} first appears, after {self.before}"
        return f"{self.key} changed from {self.before} to {self.after} in {self.config_id}"


class Histogram(Struct):
    attribute: str
    by: str | None
    counts: dict[str, dict[str, int]]
    """Each value of `by`, to the counts of the attribute's values."""


class Monitoring(Struct):
    schema_version: int
    verdict: Verdict | None
    window_seconds: float
    configs: dict[str, Series]
    reference: tuple[str, str] | None
    drift: list[Drift]
    version_changes: list[VersionMark]
    histograms: list[Histogram]
    canaries: list[Canary]
    warnings: list[str]
    run: Run


def monitor(
    traces: Traces,
    window: str | None,
    reference: str | None,
    histograms: Sequence[str],
    by: Sequence[str],
    control: str | None,
    options: Options,
) -> Monitoring:
    if (control is None) != (options.gate is None):
        raise InputError("a canary needs both --baseline, the control's config id, and --gate")
    signals = [*SIGNALS, *comma_list(options.metrics)]
    job = prepare(
        traces,
        replace(options, metrics=signals, slice_by=[*histograms, *by], formats="json"),
        keep_times=True,
        control=control,
    )
    tables, warnings = score(job.plan, job.traces, job.reading, job.workers), list[str]()
    metrics = [metric for metric in job.plan.metrics if metric.name in SIGNALS or metric.unit != "count"]
    everything = Table("all")
    for table in tables.values():
        everything.join(table)
    times = everything.column(TIME)
    if not np.isfinite(times).any():
        raise InputError(f"{job.traces.name}: no trace has a timestamp; write it in ISO 8601 or as Unix time")
    if undated := int(np.isnan(times).sum()):
        warnings.append(f"{undated:,} traces have no readable timestamp, and are in no window")
    width = _width(window, float(np.nanmax(times) - np.nanmin(times)))
    windows = _windows(times, width)
    earlier = _reference(reference, list(windows))
    later = {start: rows for start, rows in windows.items() if earlier and start > earlier[-1]}
    dimensions = dict.fromkeys([*histograms, *by, "intent"])
    for name in (*histograms, *by):
        if name not in everything.slices:
            warnings.append(f"no trace has the attribute {name!r}")

    def summed(table: Table, start: float, rows: Rows | None) -> Window:
        found = {metric.name: estimate(table, metric, rows) for metric in metrics}
        return Window(iso(start), table.size if rows is None else len(rows), found)

    canaries = []
    if control is not None and job.gate is not None:
        if control not in tables:
            raise InputError(f"--baseline {control}: no trace has this config id{nearest(control, tables)}")
        canaries = [
            judge_arm(tables[control], arm, job.gate, metrics, warnings)
            for name, arm in tables.items()
            if name != control
        ]
    return Monitoring(
        MONITOR_VERSION,
        None if control is None else worst([canary.verdict for canary in canaries]),
        width,
        {
            name: Series(
                summed(table, next(iter(windows)), None),
                [summed(table, *pair) for pair in _windows(table.column(TIME), width).items()],
            )
            for name, table in tables.items()
        },
        (iso(earlier[0]), iso(earlier[-1] + width)) if earlier else None,
        find_drift(everything, metrics, dimensions, [windows[start] for start in earlier], later),
        _version_changes(tables),
        [_histogram(everything, name, other or None) for name in histograms for other in by or [""]],
        canaries,
        [*job.reading.all_warnings(), *warnings],
        job.run.result(),
    )


def signal_metrics(monitoring: Monitoring) -> list[Metric]:
    """The declarations of the signals that some config has a value for."""
    measured = (
        name for series in monitoring.configs.values() for name, found in series.overall.metrics.items() if found.n
    )
    return [catalog.resolve(name, "monitor") for name in dict.fromkeys(measured)]


def _width(window: str | None, span: float) -> float:
    width = (
        duration(window, "--window")
        if window
        else next((size for size in _WINDOWS_S if span / size <= 60), _WINDOWS_S[-1])
    )
    if span / width > _MOST_WINDOWS:
        raise InputError(f"--window {window}: gives more than {_MOST_WINDOWS} windows; choose a longer one")
    return width


def _windows(times: Column, width: float) -> dict[float, Rows]:
    dated = np.flatnonzero(np.isfinite(times))
    dated = dated[np.argsort(times[dated], kind="stable")]
    starts, first = np.unique(times[dated] // width * width, return_index=True)
    return dict(zip(starts.tolist(), np.split(dated, first[1:]), strict=False))


def _reference(text: str | None, starts: list[float]) -> list[float]:
    """The windows of the reference period: a duration from the start, `FROM..TO`, or by default the first half."""
    if text is None:
        return starts[: len(starts) // 2]
    bounds = (
        list(map(seconds_of, text.split("..")))
        if ".." in text
        else [starts[0], starts[0] + duration(text, "--reference")]
    )
    if len(bounds) != 2 or bounds[0] is None or bounds[1] is None:
        raise InputError(f"--reference {text}: write a duration such as 7d, or 2026-05-01..2026-05-08")
    if not (chosen := [start for start in starts if bounds[0] <= start < bounds[1]]):
        raise InputError(f"--reference {text}: no trace lies in this period; the first is from {iso(starts[0])}")
    return chosen


def _version_changes(tables: Mapping[str, Table]) -> list[VersionMark]:
    """Where each value of a version key first appears, and where each later config does."""
    marks, first_seen = (
        [],
        sorted((min(table.first_seen.values(), default=np.inf), name) for name, table in tables.items()),
    )
    for name, table in tables.items():
        seen: dict[str, list[str]] = {}
        for pairs, moment in sorted(table.first_seen.items(), key=lambda item: item[1]):
            for key, value in pairs:
                if str(value) not in (values := seen.setdefault(key, [])):
                    marks += [VersionMark(iso(moment), name, key, values[-1], str(value))] if values else []
                    values.append(str(value))
    for (_, before), (moment, name) in pairwise(first_seen):
        marks += [VersionMark(iso(moment), name, "config", before, name)] if np.isfinite(moment) else []
    return sorted(marks, key=lambda mark: mark.time)[:200]


def _histogram(table: Table, name: str, by: str | None) -> Histogram:
    sizes = np.bincount(np.array(table.profile), minlength=len(table.profiles)).tolist()
    kept = {dimension: set(table.largest_slices(dimension, _MOST_VALUES)) for dimension in (name, by or name)}
    counts: dict[str, Counter[str]] = {}
    for labels, profile in table.profiles.items():
        groups, values = (
            [v if v in kept[wanted] else "(other)" for d, v in labels if d == wanted] or [_NONE]
            for wanted in (by or name, name)
        )
        for group in groups if by else ["all"]:
            counts.setdefault(group, Counter()).update(dict.fromkeys(values, sizes[profile]))
    ordered = sorted(counts, key=lambda group: (not group.isdigit(), len(group) * group.isdigit(), group))
    return Histogram(name, by, {group: dict(counts[group].most_common()) for group in ordered})
