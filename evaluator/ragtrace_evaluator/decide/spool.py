"""Records that are too many to keep in memory."""

import io
import shutil
import tempfile
from array import array
from collections.abc import Iterable
from typing import IO, Generic, TypeVar

import msgspec

T = TypeVar("T")


class Spool(Generic[T]):
    """A record for each row, kept on disk until it is asked for."""

    _encode = msgspec.msgpack.Encoder().encode

    def __init__(self, kind: type[T]) -> None:
        self._kind = kind
        self._file: IO[bytes] = tempfile.SpooledTemporaryFile(max_size=8 * 2**20)  # noqa: SIM115
        self._ends = array("q", [0])

    def __len__(self) -> int:
        return len(self._ends) - 1

    def __getitem__(self, row: int) -> T:
        return msgspec.msgpack.decode(self.encoded(row), type=self._kind)

    def encoded(self, row: int) -> bytes:
        self._file.seek(self._ends[row])
        return self._file.read(self._ends[row + 1] - self._ends[row])

    def extend(self, results: Iterable[T]) -> None:
        self._file.seek(self._ends[-1])
        for result in results:
            self._ends.append(self._ends[-1] + self._file.write(self._encode(result)))

    def join(self, other: "Spool[T]") -> None:
        offset = self._file.seek(self._ends[-1])
        other._file.seek(0)
        shutil.copyfileobj(other._file, self._file)
        self._ends.extend(end + offset for end in other._ends[1:])

    def __getstate__(self) -> tuple[bytes, "array[int]", type[T]]:
        self._file.seek(0)
        return self._file.read(), self._ends, self._kind

    def __setstate__(self, state: tuple[bytes, "array[int]", type[T]]) -> None:
        self._file, self._ends, self._kind = io.BytesIO(state[0]), state[1], state[2]

    def __del__(self) -> None:
        self._file.close()
