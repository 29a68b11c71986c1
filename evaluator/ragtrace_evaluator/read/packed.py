"""Many lines in one buffer. Reading a list of them would write its reference counts, so each fork would copy it."""

from array import array

import numpy as np


class PackedLines:
    def __init__(self) -> None:
        self._data, self._starts = bytearray(), array("q", [0])
        self._replaced: dict[int, bytes] = {}

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __getitem__(self, position: int) -> bytes | bytearray:
        if self._replaced and position in self._replaced:
            return self._replaced[position]
        return self._data[self._starts[position] : self._starts[position + 1] - 1]

    def __setitem__(self, position: int, line: bytes) -> None:
        self._replaced[position] = line

    def append(self, line: bytes | bytearray) -> None:
        self._data += line + b"\n"
        self._starts.append(len(self._data))

    def add_block(self, block: bytes, count: int) -> bool:
        """False, with nothing added, unless it has that many lines."""
        block = block if block.endswith(b"\n") else block + b"\n"
        ends = np.flatnonzero(np.frombuffer(block, np.uint8) == ord("\n")).astype(np.int64)
        if len(ends) != count:
            return False
        self._starts.frombytes((ends + (len(self._data) + 1)).tobytes())
        self._data += block
        return True
