"""Records that are too many to keep in memory."""

import io
import os
import tempfile
from array import array
from collections.abc import Iterable
from itertools import accumulate
from typing import IO, Any, Generic, TypeVar

import msgspec

T = TypeVar("T")

_IN_MEMORY = 8 * 2**20
_to_json, _to_msgpack = msgspec.json.Encoder().encode, msgspec.msgpack.Encoder().encode


class Spool(Generic[T]):
    """A record for each row, kept on disk until it is asked for. Forked processes may read it at the same time."""

    def __init__(self, kind: type[T], as_json: bool = False) -> None:
        """JSON has integers of any size, as users' data may, and lacks infinity."""
        self.kind, self.as_json = kind, as_json
        self._file: IO[bytes] = io.BytesIO()
        self._ends = array("q", [0])

    def __len__(self) -> int:
        return len(self._ends) - 1

    def __getitem__(self, row: int) -> T:
        data = self.encoded(row)
        return (
            msgspec.json.decode(data, type=self.kind) if self.as_json else msgspec.msgpack.decode(data, type=self.kind)
        )

    def encoded(self, row: int) -> bytes:
        return self._read(self._ends[row], self._ends[row + 1])

    def extend(self, results: Iterable[T]) -> None:
        records = list(map(_to_json if self.as_json else _to_msgpack, results))
        self._write(self._ends[-1], b"".join(records))
        self._ends[-1:] = array("q", accumulate(map(len, records), initial=self._ends[-1]))

    def join(self, other: "Spool[T]") -> None:
        offset, size = self._ends[-1], other._ends[-1]
        for start in range(0, size, _IN_MEMORY):
            self._write(offset + start, other._read(start, min(start + _IN_MEMORY, size)))
        self._ends.extend([end + offset for end in other._ends[1:]])

    def _read(self, start: int, end: int) -> bytes:
        # Forks share a file's position, which `pread` does not use.
        if type(self._file) is not io.BytesIO and hasattr(os, "pread"):
            return os.pread(self._file.fileno(), end - start, start)
        self._file.seek(start)
        return self._file.read(end - start)

    def _write(self, start: int, data: bytes) -> None:
        if isinstance(held := self._file, io.BytesIO) and start + len(data) > _IN_MEMORY:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            self._file.write(held.getvalue())
        self._file.seek(start)
        self._file.write(data)
        self._file.flush()

    def __getstate__(self) -> dict[str, Any]:
        self._file.seek(0)
        return {**vars(self), "_file": self._file.read()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _file=io.BytesIO(state["_file"]))

    def __del__(self) -> None:
        self._file.close()
