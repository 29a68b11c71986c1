"""Records that are too many to keep in memory."""

from collections.abc import Callable, Iterable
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
        return self.read(row)

    def read(self, row: int, decode_json: Callable[[bytes], T] | None = None) -> T:
        data = self.encoded(row)
        if not data.startswith(b"{"):
            return msgspec.msgpack.decode(data, type=self.kind)
        return decode_json(data) if decode_json else msgspec.json.decode(data, type=self.kind)

    def extend(self, results: Iterable[T]) -> None:
        self.add(list(map(_json_if_possible if self.as_json else _to_msgpack, results)))


def _json_if_possible(record: object) -> bytes:
    try:
        return _to_json(record)
    except TypeError:  # a trace from memory may have a dict with keys such as None
        return _to_msgpack(record)
