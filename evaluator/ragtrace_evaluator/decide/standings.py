"""Rank several configs by quality, and find those that cannot be told from the best."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ragtrace_evaluator.decide.aggregate import estimate_of
from ragtrace_evaluator.decide.compare import ALPHA, paired_delta
from ragtrace_evaluator.decide.evaluation import ScoredConfig
from ragtrace_evaluator.decide.quality import Lineup, choose_quality, labels_had_a_say, unlike_checks
from ragtrace_evaluator.decide.summary import Delta, Estimate, Ranking, Standing
from ragtrace_evaluator.decide.table import Table
from ragtrace_evaluator.decide.winner import name_winner
from ragtrace_evaluator.measure import context_size, footing
from ragtrace_evaluator.measure.metric import DECLARED, MIN_COVERAGE, Metric
from ragtrace_evaluator.measure.ranking import Column
from ragtrace_evaluator.read.text import counted

_PASSING = ("pass_rate", "failed_case_rate")
_SECOND_OPINIONS = ("answer_correctness", "faithfulness")


def rank(candidates: Sequence[ScoredConfig], baseline: ScoredConfig | None, metric: Metric | None) -> Ranking:
    """`metric` is the user's choice, if there is one."""
    configs = [*candidates, *([baseline] if baseline else [])]
    rows = [_standing(config, config is baseline) for config in configs]
    metric = metric or choose_quality(configs)
    if metric is None:
        why = "No winner: quality is unknown, as no metric of it was measured. Give --golden, or choose --rank-by."
        return Ranking(None, False, 0, None, why, rows)
    lineup = Lineup([config.table for config in configs])
    values = lineup.values(metric.column)
    most = int(np.isfinite(values).sum(axis=1).max())
    for config, row, own in zip(configs, rows, values, strict=True):
        row.not_ranked = next(_objections(config, configs, metric, int(np.isfinite(own).sum()), most), None)
        if (found := config.summary.metrics.get(metric.name)) is not None:
            row.quality = Estimate(found.value, found.n, found.ci95, found.unknown)

    ranked = [place for place, row in enumerate(rows) if not row.not_ranked]
    common = np.isfinite(values[ranked]).all(axis=0) & bool(ranked)
    ranking = Ranking(metric.name, metric.is_judged, int(common.sum()), None, "", rows)
    if ranked and ranking.cases * 2 <= most:
        ranking.verdict = "No winner: the configs have too few cases in common. Run them all on one golden set."
    elif unfair := next(_unfairness(configs, ranked, metric), None):
        ranking.verdict = f"No winner: {unfair}."
    else:
        _place([rows[place] for place in ranked], values[ranked][:, common], metric)
        for name in _SECOND_OPINIONS:
            if _needs_labels(metric):
                _second_opinion(rows, lineup.values(name), DECLARED[name])
        ranking.winner, ranking.verdict = name_winner(rows, metric)
    sign = 1 if metric.direction == "lower" else -1
    rows.sort(key=lambda row: (row.rank or math.inf, not row.quality.n, sign * (row.quality.value or 0)))
    return ranking


def against_best(values: Column, metric: Metric) -> list[Delta]:
    """Each row's difference from the best row, with a `verdict` where it is not noise.

    The best is known only after looking, so any pair might have been tested, and the 5% is shared among all pairs.
    """
    scores = [estimate_of(metric, own, 0).value or 0.0 for own in values]
    best = values[int(np.argmax(scores) if metric.direction == "higher" else np.argmin(scores))]
    deltas = [paired_delta(metric, best, own, None) for own in values]
    for delta, own in zip(deltas, values, strict=True):
        p_value = 1.0 if delta.p_value is None else delta.p_value
        if not metric.percentile and delta.changed:
            # Hoeffding's bound goes below the least p that resampling can give, which dozens of configs need.
            p_value = min(p_value, 2 * math.exp(-((own - best).sum() ** 2) / (2 * ((own - best) ** 2).sum())))
        delta.p_adjusted = min(1.0, p_value * max(math.comb(len(values), 2), 1))
        delta.verdict = "worse" if delta.p_adjusted <= ALPHA and delta.delta else None
    return deltas


def _place(rows: list[Standing], values: Column, metric: Metric) -> None:
    if not rows:
        return
    for row, own, delta in zip(rows, values, against_best(values, metric), strict=True):
        row.quality, row.against_best, row.tied_with_best = estimate_of(metric, own, 0), delta, delta.verdict is None
        if row.tied_with_best and delta.ci95 and delta.ci95[0] * delta.ci95[1] > 0:
            row.caveat = row.caveat or "is probably worse, though these cases do not prove it"
    gaps = [round(abs(row.against_best.delta or 0), 12) if row.against_best else 0 for row in rows]
    for row, gap in zip(rows, gaps, strict=True):
        row.rank = 1 + sum(other < gap for other in gaps)


def _second_opinion(rows: list[Standing], values: Column, metric: Metric) -> None:
    """Two generators can tie on their evidence, and the cheaper still give worse answers."""
    tied = [place for place, row in enumerate(rows) if row.tied_with_best and np.isfinite(values[place]).any()]
    common = np.isfinite(values[tied]).all(axis=0)
    if len(tied) > 1 and common.any():
        for place, delta in zip(tied, against_best(values[tied][:, common], metric), strict=True):
            if delta.verdict:
                rows[place].caveat = rows[place].caveat or f"has a clearly lower {metric.name}"


def _objections(
    config: ScoredConfig, configs: Sequence[ScoredConfig], metric: Metric, measured: int, most: int
) -> Iterator[str]:
    table, summary = config.table, config.summary
    if summary.missing_traces > (1 - MIN_COVERAGE) * summary.cases:
        yield f"has no trace for {counted(summary.missing_traces, 'case')}"
    if not measured:
        yield f"has no {metric.name} for any case that can be paired"
    if measured < MIN_COVERAGE * most:
        yield f"has {metric.name} for only {measured:,} of {counted(most, 'case')}"
    if metric.name in _PASSING:
        if not labels_had_a_say(table) and not all(table.failed):
            yield f"has a {metric.name} that labels had little or no say in"
        if lacking := unlike_checks(config, configs):
            yield f"passes more easily, as its traces lack what {lacking[0]} needs"
    if _needs_labels(metric) and "ids" in table.examples and "overlap" not in table.tallies:
        yield "has chunk ids that never match the labels"


def _unfairness(configs: Sequence[ScoredConfig], ranked: list[int], metric: Metric) -> Iterator[str]:
    """What makes the figures themselves doubtful. Nobody may win against a config that was measured unfairly."""
    for config in (configs[place] for place in ranked) if _needs_labels(metric) else ():
        table = config.table
        strange = (table.column(footing.STRANGERS) > 0).sum() * 2 > table.size
        if strange and metric.name in _PASSING:
            yield f"the chunks of {table.config_id} do not match --corpus; leave it out, or give every index's chunks"
        for obstacle in config.pairing.fairness.obstacles if config.pairing else ():
            if not obstacle.bars_all and obstacle.units.mean() > 1 - MIN_COVERAGE:
                yield f"{table.config_id} cannot be compared fairly: {obstacle.why}"


def _needs_labels(metric: Metric) -> bool:
    return metric.name in _PASSING or metric.layer in ("ranking", "evidence", "citation")


def _standing(config: ScoredConfig, is_baseline: bool) -> Standing:
    summary, table = config.summary, config.table

    def known(name: str, coverage: float) -> Estimate | None:
        found = summary.metrics.get(name)
        return (
            Estimate(found.value, found.n, found.ci95, found.unknown) if found and found.coverage >= coverage else None
        )

    # A request that never ran, or broke off, is fast and free.
    broken = sum(table.failed) - summary.missing_traces
    latency = summary.metrics.get("p95_latency_ms")
    return Standing(
        config=table.config_id,
        is_baseline=is_baseline,
        decision=summary.decision,
        quality=Estimate(None, 0, None),
        p95_latency_ms=known("p95_latency_ms", MIN_COVERAGE),
        cost_per_request_usd=known("cost_per_request_usd", 1.0),
        context_chunks=_mean(table, context_size.CHUNKS),
        context_characters=_mean(table, context_size.CHARACTERS),
        prompt_tokens=_mean(table, context_size.PROMPT_TOKENS),
        latency_range=(latency.at_least, latency.max or 0) if latency and latency.at_least is not None else None,
        caveat=f"has no trace for {counted(summary.missing_traces, 'case')}"
        if summary.missing_traces
        else f"has {counted(broken, 'failed request')}"
        if broken > (1 - MIN_COVERAGE) * table.size
        else None,
    )


def _mean(table: Table, column: str) -> float | None:
    """Over the requests that finished, if most of them say."""
    values = table.column(column)
    known = values[np.isfinite(values)]
    return float(known.mean()) if len(known) * 2 > table.size - sum(table.failed) else None
