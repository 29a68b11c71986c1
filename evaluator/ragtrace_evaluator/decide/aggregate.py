"""Summarise a table: overall and per slice."""

from collections.abc import Sequence

import numpy as np

from ragtrace_evaluator.decide.summary import ConfigSummary, Estimate, MetricSummary, SliceSummary
from ragtrace_evaluator.decide.table import PASS, Rows, Table
from ragtrace_evaluator.diagnose.outcome import OUTCOMES
from ragtrace_evaluator.diagnose.stages import STAGES
from ragtrace_evaluator.judge.judging import NO_CLAIM
from ragtrace_evaluator.measure import operations, statistics
from ragtrace_evaluator.measure.metric import Metric
from ragtrace_evaluator.measure.ranking import FIRST_STAGE, Column
from ragtrace_evaluator.read.text import counted

MAX_SLICES = 100
"""Per dimension, in the summary. A gate can name any slice."""


def shown_metrics(table: Table, chosen: Sequence[Metric], named: set[str]) -> list[Metric]:
    """The chosen metrics for this config: with its stages' latencies, and no first stage unless it reranks."""
    reranks = "reranked" in table.tallies
    shown = [metric for metric in chosen if reranks or metric.name in named or not metric.name.startswith(FIRST_STAGE)]
    stages = [name.partition(".")[2] for name in table.names if name.startswith(operations.LATENCY + ".")]
    whole = [metric for metric in chosen if metric.source == operations.LATENCY]
    per_stage = [operations.declared(f"{metric.name}.{stage}") for stage in stages[:MAX_SLICES] for metric in whole]
    return list({metric.name: metric for metric in (*shown, *per_stage) if metric}.values())


def summarise(table: Table, metrics: Sequence[Metric], has_corpus: bool) -> ConfigSummary:
    overall = {metric.name: _describe(table, metric) for metric in metrics}
    sliced = [metric for metric in metrics if overall[metric.name].n and "." not in metric.name]
    slices: dict[str, dict[str, SliceSummary]] = {}
    for dimension in table.slices:
        for value in table.largest_slices(dimension, MAX_SLICES):
            rows = table.rows_where(dimension, [value])
            estimates = {metric.name: estimate(table, metric, rows) for metric in sliced}
            slices.setdefault(dimension, {})[value] = SliceSummary(len(rows), estimates, failed_stages(table, rows))
    missing = table.tallies["missing"]
    return ConfigSummary(
        cases=table.size,
        decision=None,
        metrics=overall,
        slices=slices,
        failed_stages=failed_stages(table),
        traces=table.size - missing,
        missing_traces=missing,
        unlabelled_traces=table.tallies["unlabelled"],
        versions=versions_of(table),
        skipped_checks=_skipped(table, metrics, overall, has_corpus),
        estimated_stages=len(table.estimated),
        flaky_cases=_flaky(table),
        outcomes=_outcomes(table),
    )


def estimate(table: Table, metric: Metric, rows: Rows | None = None) -> Estimate:
    return estimate_of(metric, *measured(table, metric, rows))


def failed_stages(table: Table, rows: Rows | None = None) -> dict[str, int]:
    if not len(table.stages):
        return {}
    counts = np.bincount(table.stages if rows is None else table.stages[rows], minlength=len(STAGES)).tolist()
    return {stage: count for stage, count in zip(STAGES[:PASS], counts, strict=False) if count}


def _outcomes(table: Table) -> dict[str, int]:
    counts = np.bincount(table.outcomes, minlength=len(OUTCOMES)).tolist()
    return dict(zip(OUTCOMES, counts, strict=True)) if len(table.outcomes) else {}


def versions_of(table: Table) -> dict[str, list[str]]:
    """Each version key's values, the commonest first."""
    found: dict[str, dict[str, None]] = {}
    for pairs, _ in table.versions.most_common():
        for key, value in pairs:
            if value is not None:
                found.setdefault(key, {})[str(value)] = None
    return {key: list(values)[:10] for key, values in sorted(found.items())}


def _flaky(table: Table) -> int:
    if not table.has_repeats or not len(table.stages):
        return 0
    passed, failed = (table.cases[(table.cases >= 0) & ((table.stages == PASS) == side)] for side in (True, False))
    return len(np.intersect1d(passed, failed))


def measured(table: Table, metric: Metric, rows: Rows | None) -> tuple[Column, int]:
    """The values that count, and how many were unknown."""
    values = table.column(metric.column)
    values = values if rows is None else values[rows]
    known = np.isfinite(values)
    whole = bool(known.all())
    unknown = 0 if whole else int(np.isinf(values).sum())
    values = values if whole else values[known]
    if table.has_repeats and not metric.per_request:
        # Runs of one case are not independent: each case counts once, with its mean.
        cases = (table.cases if rows is None else table.cases[rows])[known]
        _, group = np.unique(np.where(cases >= 0, cases, -1 - np.arange(len(cases))), return_inverse=True)
        values = np.bincount(group, values) / np.bincount(group)
    return values, unknown


def estimate_of(metric: Metric, values: Column, unknown: int) -> Estimate:
    n = len(values)
    if not n:
        return Estimate(None, 0, None, unknown)
    if metric.percentile:
        value, interval = statistics.percentile(values, metric.percentile)
        return Estimate(value, n, statistics.closed(interval), unknown)
    if metric.unit == "count":
        total, (low, high) = float(values.sum()), statistics.mean_interval(values, bool(values.max() <= 1))
        return Estimate(total, n, (min(low * n, total), max(high * n, total)), unknown)
    return Estimate(float(values.mean()), n, statistics.mean_interval(values, metric.unit == "share"), unknown)


def _describe(table: Table, metric: Metric) -> MetricSummary:
    values, unknown = measured(table, metric, None)
    found = estimate_of(metric, values, unknown)
    summary = MetricSummary(found.value, found.n, found.ci95, unknown, int(np.isnan(table.column(metric.column)).sum()))
    if found.n:
        summary.std = float(values.std(ddof=1)) if found.n > 1 else None
        ordered = np.sort(values)  # quicker than `np.median`, since most values are ties
        summary.median = float(ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2
        summary.min, summary.max = float(ordered[0]), float(ordered[-1])
        if metric.percentile and found.ci95 is None:
            summary.at_least = statistics.percentile(values, metric.percentile)[1][0]
    return summary


def _skipped(table: Table, metrics: Sequence[Metric], overall: dict[str, MetricSummary], has_corpus: bool) -> list[str]:
    lacking: dict[tuple[str, int], list[str]] = {}
    silent = table.tallies[f"not_evaluable:{NO_CLAIM}"]
    for metric in metrics:
        if (unknown := overall[metric.name].unknown) and not (metric.is_judged and not overall[metric.name].n):
            name = "ranking metrics" if metric.layer == "ranking" else "latency" if metric.percentile else metric.name
            is_silent = unknown == silent and metric.inputs.startswith("context text;")
            needs = "an answer that makes a claim" if is_silent else metric.inputs
            lacking.setdefault((needs, unknown), []).append(name)
    skipped = [
        f"{', '.join(dict.fromkeys(names))}: skipped for {counted(count, 'case')}; needs {inputs}"
        for (inputs, count), names in lacking.items()
    ]
    if table.tallies["unlabelled"] == table.size:
        skipped.append("ranking, recall and expected behaviour: skipped; needs a golden set (--golden)")
    if not has_corpus and len(table.stages):
        skipped.append("restricted, other-tenant, stale and unknown evidence: skipped; needs a corpus (--corpus)")
    return skipped
