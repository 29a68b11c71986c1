"""The ranked table of configs, as every report shows it."""

from collections.abc import Iterator

from ragtrace_evaluator.decide.gate import formatted
from ragtrace_evaluator.decide.summary import Estimate, Ranking, Standing
from ragtrace_evaluator.measure import catalog
from ragtrace_evaluator.measure.metric import Metric
from ragtrace_evaluator.read.text import counted, shortened
from ragtrace_evaluator.report.views import interval

TEXT_COLUMNS = ("config", "vs best", "gate")
_COST, _LATENCY = (catalog.resolve(name, "") for name in ("cost_per_request_usd", "p95_latency_ms"))


def metric_of(ranking: Ranking) -> Metric | None:
    return catalog.find(ranking.metric) if ranking.metric else None


def title(ranking: Ranking) -> str:
    configs = counted(len(ranking.configs), "config")
    if not any(row.rank for row in ranking.configs):
        return f"{configs}, not ranked"
    estimate = ", a judge's estimate," * ranking.is_estimate
    return f"{configs} ranked by {ranking.metric}{estimate} on {counted(ranking.cases, 'common case')}"


def cells(ranking: Ranking) -> list[dict[str, str]]:
    """A row for each config, without the columns that are empty."""
    metric = metric_of(ranking)
    rows = [
        {
            "#": str(row.rank or "-"),
            "config": name_of(row),
            metric.name if metric else "quality": _known(metric, row.quality),
            "95% interval": interval(metric, row.quality.ci95, row.quality.n) if metric else "",
            "vs best": standing_of(row),
            "p95": _known(_LATENCY, row.p95_latency_ms),
            "cost": _known(_COST, row.cost_per_request_usd),
            "chunks": _size(row.context_chunks, 1),
            "chars": _size(row.context_characters, 0),
            "tokens": _size(row.prompt_tokens, 0),
            "gate": (row.decision or "").replace("_PASS", ""),
        }
        for row in ranking.configs
    ]
    kept = [name for name in rows[0] if any(row[name] not in ("", "?", "-") for row in rows)]
    return [{name: row[name] for name in kept} for row in rows]


def name_of(row: Standing, longest: int = 80) -> str:
    """A long name loses its middle, since the names of a sweep often differ only at their end."""
    name, half = row.config, (longest - 1) // 2
    name = name if len(name) <= longest else f"{name[:half]}…{name[-half:]}"
    return name + " (baseline)" * (row.is_baseline and row.config != "baseline")


def standing_of(row: Standing) -> str:
    return "" if not row.rank else "best" if row.rank == 1 else "tied" if row.tied_with_best else "worse"


def notes(ranking: Ranking) -> Iterator[str]:
    unranked: dict[str, list[str]] = {}
    for row in ranking.configs:
        if row.not_ranked:
            unranked.setdefault(row.not_ranked, []).append(row.config)
    for why, names in unranked.items():
        yield f"Not ranked: {shortened(', '.join(names), 100)}{': each' * (len(names) > 1)} {why}."
    for row in ranking.configs:
        if row.caveat and row.tied_with_best:
            yield f"{shortened(row.config, 60)} {row.caveat}."
    if any(standing_of(row) == "tied" for row in ranking.configs):
        yield "tied: too close to the best for these cases to tell, which is no proof of equality."


def _known(metric: Metric | None, found: Estimate | None) -> str:
    return formatted(metric, found.value) if metric and found and found.n else "unknown"


def _size(value: float | None, places: int) -> str:
    return "?" if value is None else f"{value:,.{places}f}"
