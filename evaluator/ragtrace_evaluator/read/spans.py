"""Flatten files of OTLP spans, which may come in any order, across lines and files."""

import pickle
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import groupby

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read.limits import read_whole
from ragtrace_evaluator.read.lines import Reading, as_utf8, blocks, head
from ragtrace_evaluator.read.rows import objects_in, parse_object
from ragtrace_evaluator.read.sources import Source
from ragtrace_evaluator.read.text import counted
from ragtrace_exporters.contract import Feedback, Trace
from ragtrace_exporters.dialects import read_step
from ragtrace_exporters.flatten import Flattener
from ragtrace_exporters.otlp.decode import BadOtlp, from_json, from_protobuf
from ragtrace_exporters.privacy import Privacy
from ragtrace_exporters.step import SpanData, Step


def read_span_files(
    paths: Sequence[Source], warnings: list[str], flattener: Flattener | None = None
) -> Iterator[Trace]:
    """The requests in order of their start. A span that stands twice counts once."""
    flattener = flattener or Flattener(privacy=Privacy("context"))
    unused = 0
    rated: dict[str, Feedback] = {}

    def noted(step: Step) -> Step:
        if (item := step.feedback) and (item.timestamp or 0) >= (rated.get(item.trace_id, item).timestamp or 0):
            flattener.privacy.apply_to_feedback(item)
            rated[item.trace_id] = item
        return step

    # SQLite's private temporary database does the sorting, on disk when memory would not hold it.
    with closing(sqlite3.connect("")) as store:
        store.execute("CREATE TABLE steps (trace TEXT, span TEXT, start REAL, step BLOB, UNIQUE (trace, span))")
        for path in paths:
            rows = (
                (f"{span.trace_id:x}", f"{span.span_id:x}", float(span.start), pickle.dumps(noted(read_step(span))))
                for span in _spans(path, warnings)
            )
            store.executemany("INSERT OR REPLACE INTO steps VALUES (?, ?, ?, ?)", rows)
        ordered = store.execute(
            "SELECT trace, step FROM (SELECT trace, min(start) AS first FROM steps GROUP BY trace) "
            "JOIN steps USING (trace) ORDER BY first, trace"
        )
        for _, group in groupby(ordered, key=lambda row: row[0]):
            steps = [pickle.loads(row[1]) for row in group]
            traces = list(flattener.traces(steps))
            unused += not traces and any(step.native for step in steps)
            for trace in traces:
                trace.feedback = rated.get(str(trace.trace_id))
                yield trace
    if unused:
        warnings.append(
            f"{counted(unused, 'trace')} had stages but no request span, and gave no line; is a file missing?"
        )


def _spans(source: Source, warnings: list[str]) -> Iterator[SpanData]:
    place, reading = str(source), Reading(warnings=warnings)
    with source.unpacked() as file:
        start = file.read(400)
    try:
        if not b"".join(start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").split()).startswith(b'{"'):
            with source.unpacked() as file:
                yield from from_protobuf(read_whole(file, source)) if start.strip() else ()
        elif head(source, reading).partition(b"\n")[0].strip() == b"{":  # one indented document
            with as_utf8(source, reading) as file:
                yield from from_json(parse_object(read_whole(file, source), place))
        else:
            for first, block in blocks(source, reading):
                for place, document in objects_in(block, source, first, reading):  # noqa: B007  # names an error
                    yield from from_json(document)
    except BadOtlp as error:
        raise InputError(f"{place}: {error}") from None
