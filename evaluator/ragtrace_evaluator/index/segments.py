"""Cut a growing trace file into runs of whole lines, newest first, and tell when what was read has changed."""

import codecs
import zlib
from collections.abc import Iterator, Sequence
from typing import BinaryIO, NamedTuple

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read.limits import MAX_LINE_BYTES
from ragtrace_evaluator.read.lines import Reading
from ragtrace_evaluator.read.rows import parse_object
from ragtrace_evaluator.read.traces import clean_block, read_block
from ragtrace_exporters.contract import Trace

_SEGMENT_BYTES = 2**18


class Segment(NamedTuple):
    start: int
    end: int
    checksum: int


class Line(NamedTuple):
    start: int
    content: bytes
    trace: Trace


def is_intact(file: BinaryIO, segment: Segment) -> bool:
    file.seek(segment.start)
    return zlib.crc32(file.read(segment.end - segment.start)) == segment.checksum


def unread_blocks(file: BinaryIO, size: int, known: Sequence[Segment]) -> Iterator[tuple[int, bytes]]:
    """Each with its start. `known` is in order, and a last line that is still being written is left for later."""
    ends, starts = [0, *(segment.end for segment in known)], [*(segment.start for segment in known), size]
    for low, high in zip(reversed(ends), reversed(starts), strict=True):
        while high > low:
            start, block = _block_before(file, low, high)
            if high == size and not _is_whole(tail := block[block.rfind(b"\n") + 1 :]):
                block = block[: -len(tail)]
            if block:
                yield start, block
            high = start


def _block_before(file: BinaryIO, low: int, high: int) -> tuple[int, bytes]:
    length = _SEGMENT_BYTES
    while True:
        start = file.seek(max(high - length, low))
        block = file.read(high - start)
        cut = 0 if start == low else block.find(b"\n", 0, -1) + 1
        if start == low or cut or length > MAX_LINE_BYTES:
            return start + cut, block[cut:]
        length *= 4


def _is_whole(line: bytes) -> bool:
    try:
        return not line.strip() or parse_object(line.removeprefix(codecs.BOM_UTF8), "") is not None
    except InputError:
        return False


def lines_in(block: bytes, start: int) -> tuple[list[Line], list[int]]:
    """The block's traces, and where the lines start that are none."""
    found = []
    for content in block.split(b"\n"):
        if content and not content.isspace():
            found.append((start, content))
        start += len(content) + 1
    traces: Sequence[Trace | None] | None = clean_block(block)
    if traces is None or len(traces) != len(found):
        traces = [trace_in(content) for _, content in found]
    pairs = list(zip(found, traces, strict=True))
    return [Line(*line, trace) for line, trace in pairs if trace], [line[0] for line, trace in pairs if not trace]


def trace_in(line: bytes) -> Trace | None:
    content = line.removeprefix(codecs.BOM_UTF8) + b"\n"
    return next(iter(read_block(content, "", 1, Reading(skip_bad_lines=True))), None)


def fault_at(file: BinaryIO, start: int, name: str) -> str:
    """What is wrong with the line that starts there."""
    file.seek(0)
    number = 1 + sum(file.read(min(2**22, start - done)).count(b"\n") for done in range(0, start, 2**22))
    reading = Reading(skip_bad_lines=True)
    read_block(file.readline(MAX_LINE_BYTES), name, number, reading)
    return next(iter([*reading.examples, *reading.warnings]), f"{name}, line {number}: is no trace")
