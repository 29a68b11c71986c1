"""Read a byte range of a trace file: the lines that start within it."""

import codecs
from collections.abc import Iterator

from ragtrace_evaluator.read.limits import MAX_LINE_BYTES
from ragtrace_evaluator.read.lines import Reading, TooLong, blocks_of, encoding_of, too_long
from ragtrace_evaluator.read.sources import Source
from ragtrace_evaluator.read.traces import clean_block, read_block
from ragtrace_exporters.contract import Trace


def can_split(source: Source, reading: Reading) -> bool:
    with source.raw() as file:
        sample = file.read(2**20)
    return not sample.startswith(b"\x1f\x8b") and encoding_of(source, sample, reading) == "utf-8"


def read_range(source: Source, start: int, end: int, reading: Reading, skim: bool) -> Iterator[list[Trace]]:
    counted_to, lines = 0, 1

    def line_at(offset: int) -> int:
        """Line numbers cost a read from the file's start, so they are worked out only to name a fault."""
        nonlocal counted_to, lines
        with source.raw() as again:
            again.seek(counted_to)
            lines += sum(block.count(b"\n") for block in blocks_of(again, offset - counted_to))
        counted_to = offset
        return lines

    with source.raw() as file:
        file.seek(max(start - 1, 0))
        if start:
            file.readline(MAX_LINE_BYTES)
        position = file.tell()
        try:
            for block in blocks_of(file, end - position):
                content = block if position else block.removeprefix(codecs.BOM_UTF8)
                traces = clean_block(content, skim)
                yield read_block(content, source, line_at(position), reading) if traces is None else traces
                position += len(block)
        except TooLong:
            raise too_long(f"{source}, line {line_at(position)}") from None
