"""Records that are too many to keep in memory."""

from collections.abc import Iterable
from typing import Generic, TypeVar

import msgspec

from ragtrace_evaluator.read.packed import Packed

T = TypeVar("T")

_to_json, _to_msgpack = msgspec.json.Encoder().encode, msgspec.msgpack.Encoder().encode


class Spool(Packed, Generic[T]):
    """A record for each row, kept on disk until it is asked for."""

    def __init__(self, kind: type[T], as_json: bool = False) -> None:
        """JSON has integers of any size, as users' data may, and lacks infinity."""
        super().__init__()
        self.kind, self.as_json = kind, as_json

    def __getitem__(self, row: int) -> T:
        if self.as_json:
            return msgspec.json.decode(self.encoded(row), type=self.kind)
        return msgspec.msgpack.decode(self.encoded(row), type=self.kind)

    def extend(self, results: Iterable[T]) -> None:
        self.add(list(map(_to_json if self.as_json else _to_msgpack, results)))
