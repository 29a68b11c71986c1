"""Many records, one after the other: in memory while they are few, and then in a temporary file."""

import os
import tempfile
import threading
from array import array
from collections.abc import Sequence
from itertools import accumulate
from typing import IO, Any

import numpy as np

_IN_MEMORY = 8 * 2**20
_seeking = threading.Lock()


class Packed:
    """Threads and forked processes may read it at the same time, and a fork copies none of it."""

    def __init__(self) -> None:
        self._held, self._ends = bytearray(), array("q", [0])
        self._file: IO[bytes] | None = None

    def __len__(self) -> int:
        return len(self._ends) - 1

    def encoded(self, row: int) -> bytes:
        return self._read(self._ends[row], self._ends[row + 1])

    def several(self, rows: Sequence[int]) -> list[bytes]:
        """With one read, if they lie close together."""
        if self._file is None or not rows or max(rows) - min(rows) > 4 * len(rows):
            return list(map(self.encoded, rows))
        ends, start = self._ends, self._ends[min(rows)]
        data = self._read(start, ends[max(rows) + 1])
        return [data[ends[row] - start : ends[row + 1] - start] for row in rows]

    def add(self, records: Sequence[bytes]) -> None:
        self._write(self._ends[-1], b"".join(records))
        self._ends[-1:] = array("q", accumulate(map(len, records), initial=self._ends[-1]))

    def add_lines(self, block: bytes, count: int) -> bool:
        """Each with its line end. False, with nothing added, unless there are that many."""
        block = block if block.endswith(b"\n") else block + b"\n"
        ends = np.flatnonzero(np.frombuffer(block, np.uint8) == ord("\n")).astype(np.int64)
        if len(ends) != count:
            return False
        self._write(self._ends[-1], block)
        self._ends.frombytes((ends + (self._ends[-1] + 1)).tobytes())
        return True

    def join(self, other: "Packed") -> None:
        offset, size = self._ends[-1], other._ends[-1]
        for start in range(0, size, 2**18):
            self._write(offset + start, other._read(start, min(start + 2**18, size)))
        self._ends.extend([end + offset for end in other._ends[1:]])

    def _read(self, start: int, end: int) -> bytes:
        if self._file is None:
            return bytes(self._held[start:end])
        if hasattr(os, "pread"):  # forks share a file's position, which this does not use
            return os.pread(self._file.fileno(), end - start, start)
        with _seeking:
            self._file.seek(start)
            return self._file.read(end - start)

    def _write(self, start: int, data: bytes) -> None:
        if self._file is None:
            self._held += data
            if len(self._held) <= _IN_MEMORY:
                return
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            start, data, self._held = 0, bytes(self._held), bytearray()
        self._file.seek(start)
        self._file.write(data)
        self._file.flush()

    def __getstate__(self) -> dict[str, Any]:
        if self._file is None:
            return vars(self)
        self._file.seek(0)
        return vars(self) | {"_held": bytearray(self._file.read()), "_file": None}

    def __del__(self) -> None:
        if self._file is not None:
            self._file.close()
