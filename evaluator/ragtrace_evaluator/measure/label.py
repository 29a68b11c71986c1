"""A label: a piece of evidence that a case requires, be it a chunk, a document or a quote."""

import math
from collections.abc import Iterator, Mapping
from itertools import count
from typing import Literal

from msgspec import Struct

Kind = Literal["chunk", "document", "quote"]


class Label(Struct, gc=False):
    """With what one trace's chunks hold of it. A chunk or a document is one bit, and a quote a bit for each letter."""

    kind: Kind
    name: str
    held_by: Mapping[str, int]
    """Chunk id to the bits that it holds."""
    size: int = 1
    enough: int = 1
    """With this many bits, the evidence counts as having arrived."""
    grade: float = 1.0
    is_required: bool = True
    slivers: frozenset[str] = frozenset()
    """The chunks that hold too little of it to be called relevant."""
    unreadable: frozenset[str] = frozenset()
    """The chunks that lack the text or the metadata to tell."""

    def __str__(self) -> str:
        return (
            f"quote {self.name[:60] + '…' * (len(self.name) > 60)!r}"
            if self.kind == "quote"
            else f"{self.kind} {self.name}"
        )

    @property
    def carriers(self) -> list[str]:
        return [name for name in self.held_by if name not in self.slivers]

    def gains(self, ranks: Mapping[str, int]) -> Iterator[tuple[str, int]]:
        """Going down a list: each chunk that adds something, and how many bits."""
        seen = 0
        for name in sorted(self.held_by.keys() & ranks.keys(), key=ranks.__getitem__):
            if new := self.held_by[name] & ~seen:
                seen |= new
                yield name, new.bit_count()

    def share(self, ranks: Mapping[str, int]) -> float:
        return sum(bits for _, bits in self.gains(ranks)) / self.size

    def depth(self, ranks: Mapping[str, int]) -> float:
        """How many chunks of the list it takes to have enough."""
        total = 0
        for name, bits in self.gains(ranks):
            if (total := total + bits) >= self.enough:
                return ranks[name]
        return math.inf

    def can_be_told(self, ranks: Mapping[str, int]) -> bool:
        """Whether no unreadable chunk stands ahead of the place where the list has all of it."""
        first = min((ranks[name] for name in self.unreadable if name in ranks), default=None)
        return first is None or self.share({name: rank for name, rank in ranks.items() if rank < first}) == 1


def ranks_of(ids: list[str] | None) -> dict[str, int]:
    """From 1. A repeated chunk counts once, at its first place."""
    if not ids:
        return {}
    ranks = dict(zip(ids, count(1)))
    return ranks if len(ranks) == len(ids) else dict(zip(ranks, count(1)))
