"""The limits that hold in every format, so that a small file cannot take all memory."""

from typing import BinaryIO

import numpy as np

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read.sources import Source

MAX_LINE_BYTES = 64 * 2**20
MAX_DEPTH = 100
MAX_COLUMNS = 16_384
TOO_DEEP = f"nested more than {MAX_DEPTH} levels deep; flatten the record"
TOO_LONG = f"a value is longer than {MAX_LINE_BYTES >> 20} MB; shorten it"
_UNPACKED_BYTES, _UNPACKED_TIMES = 128 * 2**20, 50
_STEPS = bytes(1 if byte in b"[{" else 255 for byte in range(256))
_NO_BRACKETS = bytes(byte for byte in range(256) if byte not in b"[]{}")


def most_unpacked(source: Source) -> int:
    """Bytes, for a file that has to be in memory all at once."""
    return max(_UNPACKED_BYTES, _UNPACKED_TIMES * source.size)


def unpacks_too_far(source: Source) -> InputError:
    return InputError(
        f"{source}: unpacks to more than {_UNPACKED_BYTES >> 20} MB and {_UNPACKED_TIMES} times its size; "
        "split it, or save data as JSONL or CSV"
    )


def read_whole(file: BinaryIO, source: Source) -> bytes:
    pieces, left = [], most_unpacked(source)
    while piece := file.read(2**22):
        pieces.append(piece)
        if (left := left - len(piece)) < 0:
            raise unpacks_too_far(source)
    return b"".join(pieces)


def may_be_too_deep(lines: bytes) -> bool:
    """A quick look at JSON, which counts the brackets inside texts too."""
    steps = lines.translate(_STEPS, _NO_BRACKETS)
    if len(steps) <= MAX_DEPTH:
        return False
    depths = np.frombuffer(steps, np.int8).cumsum(dtype=np.int32)
    return int(depths.max()) - min(int(depths.min()), 0) > MAX_DEPTH


def beyond_limits(value: object) -> str | None:
    """What is too deep or too long in it, if anything is."""
    level = [value]
    for _ in range(MAX_DEPTH + 1):
        inner: list[object] = []
        for item in level:
            if isinstance(item, str):
                if len(item) > MAX_LINE_BYTES:
                    return TOO_LONG
            elif isinstance(item, dict):
                inner += item.values()
            elif isinstance(item, list | tuple):
                inner += item
        if not (level := inner):
            return None
    return TOO_DEEP


def check_limits(value: object, place: str) -> None:
    if fault := beyond_limits(value):
        raise InputError(f"{place}: {fault}")
