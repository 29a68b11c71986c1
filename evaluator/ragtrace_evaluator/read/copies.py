"""Tell a trace that is given again, by a resend or in a copied file, from another request."""

from array import array
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from hashlib import blake2b

import msgspec
import numpy as np

from ragtrace_evaluator.read.text import counted
from ragtrace_exporters.contract import Trace

_RECENT = 2**17
_encode = msgspec.json.Encoder(order="deterministic", enc_hook=str).encode


def identities(traces: Iterable[Trace], by_ids: bool = False) -> list[int]:
    """64 bits for each trace that has a `trace_id`, and the same in every process.

    Ids can repeat, when they are made by hand or from a seeded generator. So a trace that lacks its span or its time is
    a copy only if it is equal in everything, unless `by_ids`.
    """
    facts = [
        (t.trace_id, t.span_id, t.timestamp, t.config_id, t.query_id) if by_ids or (t.span_id and t.timestamp) else t
        for t in traces
        if t.trace_id
    ]
    try:
        keys = list(map(_encode, facts))
    except (TypeError, ValueError):
        keys = list(map(_encode_any, facts))
    return array("q", b"".join([blake2b(key, digest_size=8).digest() for key in keys])).tolist()


def _encode_any(facts: object) -> bytes:
    """A program may hand over what JSON cannot hold, such as half a surrogate pair."""
    try:
        return _encode(facts)
    except (TypeError, ValueError):
        return ascii(facts).encode()


class Seen:
    """A set of 64-bit numbers, which takes 8 bytes for each but the most recent."""

    def __init__(self) -> None:
        self._recent: set[int] = set()
        self._sorted = array("q")

    def add(self, key: int) -> bool:
        """Whether it is new."""
        place = bisect_left(self._sorted, key)
        if key in self._recent or (place < len(self._sorted) and self._sorted[place] == key):
            return False
        self._recent.add(key)
        if len(self._recent) >= _RECENT:
            self._settle()
        return True

    def add_all(self, keys: Sequence[int]) -> bool:
        """Adds all if each is new and stands once, and else none."""
        distinct = set(keys)
        if len(distinct) < len(keys) or not self._recent.isdisjoint(distinct):
            return False
        if self._sorted and keys:
            older, wanted = np.frombuffer(self._sorted, np.int64), np.array(keys, np.int64)
            if (older.take(older.searchsorted(wanted), mode="clip") == wanted).any():
                return False
        self._recent |= distinct
        if len(self._recent) >= _RECENT:
            self._settle()
        return True

    def keys(self) -> "array[int]":
        return self._sorted + array("q", self._recent)

    def _settle(self) -> None:
        self._sorted, self._recent = self.keys(), set()
        np.frombuffer(self._sorted, np.int64).sort()


class Copies:
    """Lets the first of each trace through, and counts the others."""

    def __init__(self, by_ids: bool = False) -> None:
        self.seen, self.count, self.example = Seen(), 0, ""
        self._by_ids = by_ids

    def without(self, traces: list[Trace]) -> list[Trace]:
        keys = identities(traces, self._by_ids)
        if self.seen.add_all(keys):
            return traces
        kept, remaining = [], iter(keys)
        for trace in traces:
            if not trace.trace_id or self.seen.add(next(remaining)):
                kept.append(trace)
            else:
                self.count, self.example = self.count + 1, self.example or str(trace.trace_id)
        return kept

    def absorb(self, other: "Copies") -> bool:
        """Take in what was read apart, unless it has a trace that was seen here."""
        if not self.seen.add_all(other.seen.keys()):
            return False
        self.count, self.example = self.count + other.count, self.example or other.example
        return True

    def warnings(self, name: str) -> list[str]:
        return [f"{name}: {told_once(self.count, self.example)}"] if self.count else []


def told_once(count: int, example: str) -> str:
    return f"left out {counted(count, 'duplicate trace')}, such as {example}; a trace that is given twice counts once"
