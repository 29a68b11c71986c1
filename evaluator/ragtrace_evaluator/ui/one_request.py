"""One request, beside the same question in another config."""

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from ragtrace_evaluator.index import search
from ragtrace_evaluator.index.counterparts import counterparts
from ragtrace_evaluator.index.scores import Index
from ragtrace_evaluator.read.times import seconds_of
from ragtrace_evaluator.report.request_view import RequestView, view_of
from ragtrace_evaluator.ui.listing import clock
from ragtrace_evaluator.ui.workbench import workbench_of


def one_request(request: Request) -> Response:
    """`beside` names the other config. Left out, it is the first; empty, there is none."""
    bench, key = workbench_of(request), request.path_params["key"]
    index = bench.index
    number = search.request_named(index.locator, key)
    if number is None or (view := _view(index, number)) is None:
        if index.is_busy:
            raise HTTPException(404, "This request has not been read yet. Try again when the indexing is done.")
        faults = index.problems() if index.plan is None else []
        raise HTTPException(404, next(iter(faults), "No trace file holds this request."))
    others = counterparts(index, number, view.trace, view.case.config_id)
    other = others.get(request.query_params.get("beside", next(iter(others), "")))
    return bench.page(
        "one_request.html",
        key=key,
        view=view,
        others=others,
        other=other,
        beside=other and _view(index, other.request),
        estimates={metric.name for metric in index.plan.metrics if metric.is_judged} if index.plan else (),
        when=lambda trace: clock(seconds_of(trace.timestamp), "%Y-%m-%d %H:%M:%S %Z"),
    )


def _view(index: Index, request: int) -> RequestView | None:
    plan, scored = index.plan, index.scored(request)
    return view_of(*scored, plan.corpus) if plan and scored else None


ROUTES = [Route("/requests/{key}", one_request)]
