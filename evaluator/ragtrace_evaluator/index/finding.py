"""Find the requests that `show` is asked for: by reading small files through, and by the index in large ones."""

import contextlib
import os
import sqlite3
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.index.database import Database
from ragtrace_evaluator.index.golden import NotStored, StoredGolden
from ragtrace_evaluator.index.locator import Locator, question_key, stamp_of
from ragtrace_evaluator.read.golden import GoldenSet
from ragtrace_evaluator.read.inputs import TRACE_SUFFIXES, Inputs
from ragtrace_evaluator.read.sources import Location, expand, is_url
from ragtrace_evaluator.read.tables import SUFFIXES
from ragtrace_evaluator.report.request_view import RequestView
from ragtrace_evaluator.score.job import prepare
from ragtrace_evaluator.score.options import Options
from ragtrace_evaluator.score.requests import requests_named, views_of
from ragtrace_exporters.contract import Trace

_WORTH_AN_INDEX = 4 * 2**20
_AT_ONCE = 64


class Found(NamedTuple):
    views: list[RequestView]
    warnings: list[str]
    """About lines that could not be read, and may have been the one that was asked for."""


def find_requests(traces: Sequence[Location], wanted: str | None, options: Options) -> Found:
    """The latest requests with this query id, golden id or start of a trace id. Without one, the very last."""
    if _is_worth_an_index(traces, options):
        # A cache that is full, locked or damaged costs time, and nothing else.
        with contextlib.suppress(sqlite3.Error, NotStored):
            return _by_index(traces, wanted, options)
    job = prepare(traces, options, hashes=False)
    every = chain.from_iterable(job.traces.distinct_batches(job.reading))
    return Found(views_of(job.plan, requests_named(every, wanted, job.plan.golden)), [])


def _is_worth_an_index(traces: Sequence[Location], options: Options) -> bool:
    """A pipe can be read only once, and a remote file would be copied into the index."""
    golden = [options.golden] if isinstance(options.golden, str | os.PathLike) else []
    for place in map(str, [*traces, *golden]):
        if (
            place == "-"
            or is_url(place)
            or (os.path.exists(place) and not (os.path.isfile(place) or os.path.isdir(place)))
        ):
            return False
    files = [*expand(traces, "traces", TRACE_SUFFIXES), *(expand(golden, "golden set", SUFFIXES) if golden else ())]
    return sum(file.size for file in files) >= _WORTH_AN_INDEX


def _by_index(traces: Sequence[Location], wanted: str | None, options: Options) -> Found:
    locator = Locator(traces, options.new_reading())
    with contextlib.closing(locator.database):
        job = prepare(traces, _with_stored_golden(options, locator.database), hashes=False)
        locator.read_all()
        problems, golden = locator.problems(), job.plan.golden
        try:
            found = requests_named(_candidates(locator, wanted, golden), wanted, golden, latest_first=True)
        except InputError as error:
            raise InputError("; ".join([str(error), *problems])) from None
        return Found(views_of(job.plan, found), problems)


def _with_stored_golden(options: Options, database: Database) -> Options:
    """`--column` is checked against the headers of every file, so with it the file is read."""
    if not isinstance(options.golden, str | os.PathLike) or options.columns:
        return options
    files = [
        (os.path.abspath(f.location), str(f), stamp_of(f)) for f in expand([options.golden], "golden set", SUFFIXES)
    ]
    name = ascii([files, options.skip_bad_lines])
    with contextlib.suppress(NotStored):
        return replace(options, golden=StoredGolden(database, name))
    golden = Inputs(options.new_reading()).golden(options.golden, lazily=True)
    if not golden.doubtful:  # what those labels are depends on the traces
        StoredGolden.keep(golden, database, name)
    return replace(options, golden=golden)


def _candidates(locator: Locator, wanted: str | None, golden: GoldenSet | None) -> Iterator[Trace]:
    """The latest first."""
    asked = golden[golden.index[wanted]].question if golden is not None and wanted in golden.index and wanted else None
    requests = locator.named(wanted, question_key(asked)) if wanted else locator.last()
    for start in range(0, len(requests), _AT_ONCE):
        found = locator.traces(some := requests[start : start + _AT_ONCE])
        yield from (found[request] for request in some if request in found)
