"""Stream trace files into batches of `Trace`."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import islice
from typing import Any

import msgspec

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read import trec
from ragtrace_evaluator.read.feedback import is_feedback
from ragtrace_evaluator.read.limits import check_limits, may_be_too_deep
from ragtrace_evaluator.read.lines import Reading, blocks, head
from ragtrace_evaluator.read.results import is_results_row, result_rows
from ragtrace_evaluator.read.rows import convert, may_be_decomposed, numbered_lines, objects_in, parse_object
from ragtrace_evaluator.read.skim import SKIM_TRACES
from ragtrace_evaluator.read.sources import Source
from ragtrace_evaluator.read.tables import BINARY, format_of
from ragtrace_exporters.contract import BEHAVIORS, SCHEMA_VERSION, Trace
from ragtrace_exporters.jsontext import as_builtin

_BATCH, _PEEKED = 512, 50
_KEYS = frozenset(Trace.__struct_fields__)
_decode_lines = msgspec.json.Decoder(Trace).decode_lines


def kind_of(source: Source, reading: Reading) -> str:
    """`lines` of the contract, OTLP `spans`, a `trec` run, a `table` of results or `feedback`."""
    if source.suffix in (".pb", ".binpb", ".protobuf", ".bin"):
        return "spans"
    form = format_of(source, reading)
    start = b"" if form in BINARY else head(source, reading)
    if b"".join(start[:80].split()).startswith((b'{"resourceSpans"', b'{"resource_spans"')):
        return "spans"
    if trec.is_run(start):
        return "trec"
    if form != "jsonl":
        return "table"
    rows = _first_rows(source, reading)
    row = rows[0] if rows else {}
    if "first_failed_stage" in row:
        raise InputError(f"{source}: holds scored cases, not traces; keep reports out of the trace folder")
    if is_feedback(row):
        return "feedback"
    # A row may leave out the keys that it has no value for.
    row = row if "schema_version" in row else {key: value for found in reversed(rows) for key, value in found.items()}
    return "table" if is_results_row(row, reading) else "lines"


def stray_keys(source: Source, reading: Reading) -> list[dict[str, Any]]:
    """For lines that ragtrace did not write, note the keys of the first ones. Returns what no trace has of each."""
    rows = _first_rows(source, reading)
    if not rows or "schema_version" in rows[0]:
        return []
    strays = [{key: value for key, value in row.items() if key not in _KEYS} for row in rows]
    if any(strays):
        for key in dict.fromkeys(key for row in rows for key in row):
            reading.note(str(source), key, key if key in _KEYS else None)
    return strays if any(strays) else []


def _first_rows(source: Source, reading: Reading) -> list[dict[str, Any]]:
    """Up to the first broken line, which the real reading reports."""
    rows: list[dict[str, Any]] = []
    with suppress(InputError):
        for _, line in islice(numbered_lines(source, reading), _PEEKED):
            rows.append(parse_object(line, ""))
    return rows


def read_traces(source: Source, kind: str, reading: Reading) -> Iterator[list[Trace]]:
    if kind == "trec":
        return batched(trec.read_run(source, reading))
    if kind == "table":
        return batched(_accepted(result_rows(source, reading), reading))
    return (read_block(block, source, line, reading) for line, block in blocks(source, reading))


def given_traces(items: Iterable[Trace | Mapping[str, Any]], reading: Reading) -> Iterator[list[Trace]]:
    """Traces that a program hands over directly."""
    rows = (msgspec.to_builtins(item, enc_hook=as_builtin) if isinstance(item, Trace) else item for item in items)
    return batched(_accepted(((f"trace {number}", row) for number, row in enumerate(rows, 1)), reading))


def batched(traces: Iterable[Trace]) -> Iterator[list[Trace]]:
    remaining = iter(traces)
    while batch := list(islice(remaining, _BATCH)):
        yield batch


def clean_block(block: bytes, skim: bool = False) -> list[Trace] | None:
    """The traces of a block in which every line is as it should be."""
    try:
        traces = (SKIM_TRACES.decode_lines if skim else _decode_lines)(block)
    except (ValueError, RecursionError):
        return None
    if skim and any(trace.query_id is None or trace.query_id == "" for trace in traces):
        return clean_block(block)  # the question joins them
    is_doubtful = any(map(_fault, traces)) or may_be_decomposed(block) or (not skim and may_be_too_deep(block))
    return None if is_doubtful else traces


def read_block(block: bytes, source: object, first_line: int, reading: Reading) -> list[Trace]:
    """At once if possible. Else line by line, to skip what a crash left or to name the row at fault."""
    traces = clean_block(block)
    return list(_accepted(objects_in(block, source, first_line, reading), reading)) if traces is None else traces


def _accepted(rows: Iterable[tuple[str, object]], reading: Reading) -> Iterator[Trace]:
    for place, row in rows:
        try:
            trace = convert(row, Trace, place)
            check_limits([trace.user_context, trace.attributes, trace.error, trace.history], place)
            if fault := _fault(trace):
                raise InputError(f"{place}: {fault}")
        except InputError as error:
            reading.reject(error)
        else:
            yield trace


def _fault(trace: Trace) -> str | None:
    version = trace.schema_version
    if version is not None and version != SCHEMA_VERSION and str(version).partition(".")[0] != str(SCHEMA_VERSION):
        return f"field 'schema_version': this ragtrace reads version {SCHEMA_VERSION}, not {version!r}; upgrade it"
    if (behavior := trace.expected_behavior_observed or trace.behavior) and behavior not in BEHAVIORS:
        field = "expected_behavior_observed" if trace.expected_behavior_observed else "behavior"
        return f"field {field!r}: unknown value {behavior!r}; use answer, abstain, permission_denied or escalate"
    if trace.retrieved_chunks is None and trace.answer is None:
        telling = (trace.trace_id, trace.query_id, trace.config_id, trace.status, trace.error, trace.latency_ms)
        if all(value is None for value in (*telling, trace.context_chunks, trace.reranked_chunks)):
            return "not a trace: it has no trace_id, query_id, retrieved_chunks or answer (a golden set needs --golden)"
    return None
