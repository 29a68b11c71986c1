"""Production traces by time window and config."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from msgspec import Struct

from ragtrace_evaluator.decide.aggregate import estimate
from ragtrace_evaluator.decide.summary import Estimate, Run
from ragtrace_evaluator.decide.table import Rows, Table
from ragtrace_evaluator.errors import InputError, nearest
from ragtrace_evaluator.index.tables import score_new
from ragtrace_evaluator.measure import catalog
from ragtrace_evaluator.measure.metric import Metric
from ragtrace_evaluator.monitor.canary import Canary, Verdict, judge_arm, worst
from ragtrace_evaluator.monitor.drift import Drift, find_drift
from ragtrace_evaluator.monitor.windows import (
    period_of,
    reference_of,
    silences,
    unplaced,
    width_of,
    windows_of,
    without_strays,
)
from ragtrace_evaluator.read.inputs import Traces
from ragtrace_evaluator.read.times import iso
from ragtrace_evaluator.score.job import prepare
from ragtrace_evaluator.score.options import Options, comma_list
from ragtrace_evaluator.score.scorer import TIME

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
    untested: list[str] = []
    """Where drift could have gone unseen, and why."""


def monitor(
    traces: Traces,
    window: str | None,
    reference: str | None,
    histograms: Sequence[str],
    by: Sequence[str],
    control: str | None,
    options: Options,
    since: str | None = None,
    until: str | None = None,
) -> Monitoring:
    if (control is None) != (options.gate is None):
        raise InputError("a canary needs both --baseline, the control's config id, and --gate")
    asked, period = comma_list(options.metrics), period_of(since, until)
    options = replace(options, metrics=[*SIGNALS, *asked], slice_by=[*histograms, *by], formats="json")
    job = prepare(traces, options, keep_times=True, control=control)
    tables, warnings = score_new(job._replace(plan=replace(job.plan, period=period)), options), list[str]()
    wanted = {metric.name for metric in catalog.select(options.metrics, None)}
    metrics = [metric for metric in job.plan.metrics if metric.name in wanted or metric.unit != "count"]
    everything = Table("all")
    for table in tables.values():
        everything.join(table)
    times = everything.column(TIME)
    if not len(placed := without_strays(times)):
        raise InputError(f"{job.traces.name}: no trace has a timestamp; write it in ISO 8601 or as Unix time")
    width = width_of(window, placed)
    windows = windows_of(times, width, placed[0], placed[-1])
    earlier = reference_of(reference, list(windows))
    found = find_drift(everything, metrics, dict.fromkeys([*histograms, *by, "intent"]), windows, width, earlier)
    left_out = [*unplaced(times, placed), *_unmeasured(asked, metrics, everything)]
    untested = [*found.untested, *silences(placed, width, period[1] if period else np.inf), *left_out]
    for name in (*histograms, *by):
        if name not in everything.slices:
            warnings.append(f"no trace has the attribute {name!r}")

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
                Window(iso(next(iter(windows))), table.size, {m.name: estimate(table, m) for m in metrics}),
                _windows(table, metrics, windows_of(table.column(TIME), width, placed[0], placed[-1])),
            )
            for name, table in tables.items()
        },
        (iso(earlier[0]), iso(earlier[-1] + width)) if earlier else None,
        found.drift,
        _version_changes(tables),
        [_histogram(everything, name, other or None) for name in histograms for other in by or [""]],
        canaries,
        [*job.reading.all_warnings(), *left_out, *found.warnings, *warnings],
        job.run.result(),
        untested,
    )


def signal_metrics(monitoring: Monitoring) -> list[Metric]:
    """The declarations of the signals that some config has a value for."""
    measured = (
        name for series in monitoring.configs.values() for name, found in series.overall.metrics.items() if found.n
    )
    return [catalog.resolve(name, "monitor") for name in dict.fromkeys(measured)]


def _windows(table: Table, metrics: Sequence[Metric], windows: Mapping[float, Rows]) -> list[Window]:
    found = {start: Window(iso(start), len(rows), {}) for start, rows in windows.items()}
    for metric in metrics:
        known = np.isfinite(table.column(metric.column))
        # Windows of one size share their resampling, so they are taken together.
        for _, start in sorted((np.count_nonzero(known[rows]), start) for start, rows in windows.items()):
            found[start].metrics[metric.name] = estimate(table, metric, windows[start])
    return list(found.values())


def _unmeasured(names: Iterable[str], metrics: Sequence[Metric], table: Table) -> Iterator[str]:
    """Of the metrics and groups that were asked for."""
    measured = {metric.name for metric in metrics if np.isfinite(table.column(metric.column)).any()}
    for name in names:
        chosen = catalog.select([name], None)
        if measured.isdisjoint(metric.name for metric in chosen):
            needs = f"; it needs {chosen[0].inputs}" if chosen and chosen[0].inputs else ""
            labels = ", from --golden" if chosen and chosen[0].layer == "ranking" else ""
            yield f"--metrics {name}: no request has a value for it{needs}{labels}"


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
