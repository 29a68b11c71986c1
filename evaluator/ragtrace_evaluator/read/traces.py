"""Stream trace files into batches of `Trace`."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

import msgspec

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read import trec
from ragtrace_evaluator.read.rows import convert, objects_in
from ragtrace_evaluator.read.sources import blocks, head
from ragtrace_exporters.contract import BEHAVIORS, SCHEMA_VERSION, Trace

_BATCH = 512
_decode_lines = msgspec.json.Decoder(Trace).decode_lines


def read_traces(path: Path, warnings: list[str]) -> Iterator[list[Trace]]:
    """Contract lines or a TREC run, told apart by their content."""
    start = head(path)
    if trec.is_run(start):
        yield from batched(trec.read_run(path))
    else:
        if b'"first_failed_stage"' in start.partition(b"\n")[0]:
            raise InputError(f"{path}: holds scored cases, not traces; keep reports out of the trace folder")
        for line, block in blocks(path):
            yield _read_block(block, path, line, warnings)


def is_span_file(path: Path) -> bool:
    opening = b"".join(head(path)[:80].split())
    named = path.name.removesuffix(".gz").endswith((".pb", ".binpb", ".protobuf", ".bin"))
    return named or opening.startswith((b'{"resourceSpans"', b'{"resource_spans"'))


def given_traces(items: Iterable[Trace | Mapping[str, Any]]) -> Iterator[list[Trace]]:
    """Traces that a program hands over directly."""
    rows = (msgspec.to_builtins(item) if isinstance(item, Trace) else item for item in items)
    return batched(_checked(row, f"trace {number}") for number, row in enumerate(rows, 1))


def batched(traces: Iterable[Trace]) -> Iterator[list[Trace]]:
    remaining = iter(traces)
    while batch := list(islice(remaining, _BATCH)):
        yield batch


def _read_block(block: bytes, path: Path, first_line: int, warnings: list[str]) -> list[Trace]:
    try:
        traces = _decode_lines(block)
        if not any(map(_fault, traces)):
            return traces
    except (ValueError, RecursionError):
        pass
    # Line by line, to skip what a crash left or to name the row at fault.
    return [_checked(row, place) for place, row in objects_in(block, path, first_line, warnings)]


def _checked(row: object, place: str) -> Trace:
    trace = convert(row, Trace, place)
    if fault := _fault(trace):
        raise InputError(f"{place}: {fault}")
    return trace


def _fault(trace: Trace) -> str | None:
    if (version := trace.schema_version) is not None and str(version).partition(".")[0] != str(SCHEMA_VERSION):
        return f"field 'schema_version': this ragtrace reads version {SCHEMA_VERSION}, not {version!r}; upgrade it"
    if (behavior := trace.expected_behavior_observed or trace.behavior) and behavior not in BEHAVIORS:
        field = "expected_behavior_observed" if trace.expected_behavior_observed else "behavior"
        return f"field {field!r}: unknown value {behavior!r}; use answer, abstain, permission_denied or escalate"
    if trace.retrieved_chunks is None and trace.answer is None:
        telling = (trace.trace_id, trace.query_id, trace.config_id, trace.status, trace.error, trace.latency_ms)
        if all(value is None for value in (*telling, trace.context_chunks, trace.reranked_chunks)):
            return "not a trace: it has no trace_id, query_id, retrieved_chunks or answer (a golden set needs --golden)"
    return None
