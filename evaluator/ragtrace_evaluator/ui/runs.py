"""The pages of the history: all runs, one run, and two side by side."""

from collections.abc import Iterable
from typing import Any, NamedTuple
from urllib.parse import urlencode

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from ragtrace_evaluator.decide.summary import SUMMARY_VERSION, ConfigSummary, Summary
from ragtrace_evaluator.measure import catalog
from ragtrace_evaluator.measure.metric import Metric
from ragtrace_evaluator.read.stored import read_stored
from ragtrace_evaluator.report import findings, html, views
from ragtrace_evaluator.ui import run_changes
from ragtrace_evaluator.ui.history import Entry
from ragtrace_evaluator.ui.run_plot import plot
from ragtrace_evaluator.ui.workbench import workbench_of

_PAGE = 50
_WINDOWS = (20, 50, 200, 1000)
_FIRST_CHOICES = ("context_recall", "recall@10", "faithfulness", "error_rate")


class _Filed(NamedTuple):
    summary: ConfigSummary
    metrics: list[Metric]


class _Side(NamedTuple):
    entry: Entry
    name: str
    summary: ConfigSummary


def run_list(request: Request) -> Response:
    listing, query = workbench_of(request).history.read(), request.query_params
    config, golden = query.get("config") or None, query.get("golden") or None
    entries = [
        entry for entry in listing.entries if config in (None, *entry.configs) and golden in (None, entry.golden)
    ]
    steps = list(run_changes.steps(entries, config))
    last, pages = _number(query.get("last"), 50), max(1, -(-len(steps) // _PAGE))
    page = min(_number(query.get("page"), 1), pages)
    measured = dict.fromkeys(
        name
        for entry in reversed(entries[-last:])
        for found in entry.configs.values()
        for name, value in found.metrics.items()
        if value.n
    )
    # Without labels `pass_rate` counts little but errors, and would flatter.
    choices = ("pass_rate",) * bool(entries and entries[-1].golden != "none") + _FIRST_CHOICES
    name = query.get("metric") or next((name for name in (*choices, *measured) if name in measured), "pass_rate")
    metric = _metric(name) if name in measured else catalog.find(name) or _metric(name)
    return _page(
        request,
        "runs.html",
        listing=listing,
        steps=steps[::-1][(page - 1) * _PAGE : page * _PAGE],
        total=len(steps),
        page=page,
        pages=pages,
        metric=metric,
        metrics=_metrics({**measured, metric.name: None}),
        plot=plot(steps[-last:], metric, config),
        chosen={"config": config, "golden": golden, "last": last},
        windows=sorted({*_WINDOWS, last}),
        configs=sorted({name for entry in listing.entries for name in entry.configs}),
        goldens=list(dict.fromkeys(entry.golden for entry in reversed(listing.entries) if entry.golden)),
    )


def one_run(request: Request) -> Response:
    entries = workbench_of(request).history.read().entries
    entry = _named(entries, request.path_params["key"])
    summary = _summary(entry)
    name = _config_named(request.query_params.get("config"), list(summary.configs))
    filed = _Filed(summary.configs[name], _metrics(summary.configs[name].metrics))
    config = {
        "name": name,
        "summary": filed.summary,
        "metrics": list(views.metric_rows(filed, summary.baseline, brief=True)),
        "key_metrics": findings.key_metrics(filed, summary.baseline),
        "funnel": list(html.funnel(filed.summary, summary.baseline)),
        "slowest": [],
        "dearest": [],
    }
    place = entries.index(entry)
    previous = entries[place - 1] if place else None
    return _page(request, "run.html", entry=entry, previous=previous, summary=summary, config=config)


def two_runs(request: Request) -> Response:
    entries, query = workbench_of(request).history.read().entries, request.query_params
    keys = query.getlist("run")
    if len(keys) != 2:
        raise HTTPException(400, "Tick two runs to compare them.")
    first, second = sorted((_named(entries, key) for key in keys), key=entries.index)
    shared = [name for name in second.candidates if name in first.candidates]
    old, new = _side(first, query.get("old"), shared), _side(second, query.get("new"), shared)
    both = {**old.summary.metrics, **new.summary.metrics}
    rows = [
        [
            views.MetricRow(metric, found, None, None, []) if (found := side.summary.metrics.get(metric.name)) else None
            for side in (old, new)
        ]
        for metric in _metrics(both)
    ]
    return _page(
        request,
        "run_pair.html",
        old=old,
        new=new,
        rows=[
            (known[0].metric, *(row if row in known else None for row in pair))
            for pair in rows
            if (known := [row for row in pair if row and row.found.value is not None])
        ],
        yardstick=run_changes.yardstick_changes(first, second),
        changes=run_changes.version_changes(first.configs[old.name], second.configs[new.name])
        + run_changes.input_changes(first, second),
    )


def _page(request: Request, template: str, **values: Any) -> Response:
    def address(**changed: object) -> str:
        return "?" + urlencode({**request.query_params, **changed})

    return workbench_of(request).page(template, address=address, **html.HELPERS, **values)


def _number(text: str | None, default: int) -> int:
    return max(1, int(text)) if text and text.isdecimal() and len(text) < 10 else default


def _named(entries: list[Entry], key: str) -> Entry:
    for entry in entries:
        if key in (entry.key, entry.run.id):
            return entry
    raise HTTPException(404, "No run in the history has this address.")


def _config_named(name: str | None, names: list[str]) -> str:
    if name and name not in names:
        raise HTTPException(404, f"This run has no config {name!r}.")
    return name or names[0]


def _summary(entry: Entry) -> Summary:
    return read_stored(entry.source, Summary, SUMMARY_VERSION, "remove it, or copy it again")


def _side(entry: Entry, wanted: str | None, shared: list[str]) -> _Side:
    name, summary = _config_named(wanted, [*shared, *entry.configs]), _summary(entry)
    if summary.baseline and name == entry.baseline:
        return _Side(entry, name, summary.baseline)
    return _Side(entry, name, summary.configs[name])


def _metric(name: str) -> Metric:
    """A summary does not say what a team's own metric means, nor which way is better."""
    found = catalog.find(name)
    return found if found and found.name == name else Metric(name, "", "", "custom", unit="number")


def _metrics(names: Iterable[str]) -> list[Metric]:
    order = {layer: place for place, layer in enumerate(catalog.LAYERS)}
    return sorted(map(_metric, names), key=lambda metric: order.get(metric.layer, len(order)))


ROUTES = [Route("/runs", run_list), Route("/runs/compare", two_runs), Route("/runs/{key}", one_run)]
