"""The list of requests, with its filters and its chart."""

import contextlib
import math
import os
import time
from collections.abc import Mapping
from datetime import UTC, datetime
from functools import lru_cache, partial
from typing import NamedTuple
from urllib.parse import urlencode

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.index import search
from ragtrace_evaluator.index.database import digest
from ragtrace_evaluator.index.scores import Index
from ragtrace_evaluator.read.times import duration, seconds_of
from ragtrace_evaluator.ui.workbench import workbench_of

PAGE = 50
_OUTCOMES = ("failed", "flagged", "passed", "unchecked")
_EXACT = ("outcome", "stage", "config", "tag", "feedback", "session")
_PERIODS = {"15m": "Last 15 minutes", "1h": "Last hour", "24h": "Last 24 hours", "7d": "Last 7 days"}


class Column(NamedTuple):
    """A bucket of the chart. Each part is an outcome, with its top and its height in percent."""

    bucket: search.Bucket
    parts: list[tuple[str, float, float]]


def listing(request: Request) -> Response:
    """With `seen`, the version that the browser has, there is no content until something changes."""
    bench, query = workbench_of(request), request.query_params
    index, problems = bench.index, bench.index.problems()
    given = {name: value for name in ("q", *_EXACT, "since", "until") if (value := query.get(name, ""))}
    is_busy, changes, chosen = index.is_busy, index.changes, _filter(given)
    version = f"{digest(repr([os.getpid(), changes, is_busy, problems, chosen])):x}"
    if query.get("seen") == version:
        return Response(status_code=204)
    page = max(int(number), 1) if (number := query.get("page", "")[:9]).isdecimal() else 1
    volume = _volume(index, changes, chosen)
    total = volume.outcomes.total()
    return bench.page(
        "listing.html",
        version=version,
        given=given,
        rows=search.page(index, chosen, limit=PAGE, offset=(page - 1) * PAGE) if total else [],
        page=page,
        first=(page - 1) * PAGE,
        total=total,
        counts={name: volume.outcomes[name] for name in _OUTCOMES},
        columns=_columns(volume.buckets),
        tallest=max((bucket.outcomes.total() for bucket in volume.buckets), default=0),
        menus=_menus(index, given),
        is_busy=is_busy,
        share=index.progress() if is_busy else None,
        problems=problems,
        chosen=chosen,
        link=partial(_link, given),
        clock=clock,
    )


def clock(seconds: float | None, form: str = "%b %d, %H:%M:%S") -> str:
    """In this machine's time zone, and with the year unless it is this one."""
    try:
        moment = None if seconds is None else datetime.fromtimestamp(seconds, UTC).astimezone()
    except (OverflowError, OSError, ValueError):
        return ""
    if moment is not None and moment.year != time.localtime().tm_year:
        form = form.replace("%b %d, %H:%M:%S", "%Y-%m-%d %H:%M")
    return "" if moment is None else moment.strftime(form)


@lru_cache(maxsize=32)
def _volume(index: Index, changes: int, chosen: search.Filter) -> search.Volume:
    return search.volume(index, chosen)


@lru_cache(maxsize=1)
def _choices(index: Index, changes: int) -> dict[str, list[str]]:
    return search.choices(index)


def _filter(given: Mapping[str, str]) -> search.Filter:
    outcome, stage, config, tag, feedback, session = map(given.get, _EXACT)
    since, until = (_moment(name, given[name]) if name in given else None for name in ("since", "until"))
    return search.Filter(given.get("q", ""), outcome, stage, config, tag, feedback, session, since, until)


def _moment(name: str, text: str) -> float:
    with contextlib.suppress(InputError, OverflowError):
        return (time.time() - duration(text, name)) // 10 * 10  # in steps, so that an idle list is not sent again
    with contextlib.suppress(ValueError):
        if math.isfinite(float(text)):
            return float(text)
    if (moment := seconds_of(text)) is None:
        raise InputError(f"{name}={text} is no time; write one such as 1h, 7d or 2026-05-10T08:00Z")
    return moment


def _link(given: Mapping[str, str], **changed: object) -> str:
    query = urlencode({name: value for name, value in {**given, **changed}.items() if value is not None})
    return f"/?{query}" if query else "/"


def _menus(index: Index, given: Mapping[str, str]) -> dict[str, dict[str, str]]:
    """Each filter's values with their labels. One that only the address names is among them."""
    found = _choices(index, index.changes)
    menus = {
        "outcome": {"": "Any outcome", **{name: name for name in _OUTCOMES}},
        **{name: {"": f"Any {name}", **{value: value for value in found[name] if value}} for name in found},
        "feedback": {"": "Any feedback", "up": "thumbs up", "down": "thumbs down"},
        "since": {"": "Any time", **_PERIODS},
    }
    for name, menu in menus.items():
        if value := given.get(name):
            menu.setdefault(value, f"From {clock(_moment(name, value))}" if name == "since" else value)
    return menus


def _columns(buckets: list[search.Bucket]) -> list[Column]:
    most = max((bucket.outcomes.total() for bucket in buckets), default=0)
    columns = []
    for bucket in buckets if most else ():
        top, parts = 100.0, []
        for name in filter(bucket.outcomes.get, _OUTCOMES):
            height = bucket.outcomes[name] / most * 100
            top -= height
            parts.append((name, round(top, 2), round(height, 2)))
        columns.append(Column(bucket, parts))
    return columns


ROUTES = [Route("/", listing)]
