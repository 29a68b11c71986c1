"""What the scorer gave for one shard, as plain data: the values that `monitor` reads, and no details of cases."""

import zlib
from array import array
from collections import Counter
from typing import Any

import msgspec
import numpy as np
from msgspec import Struct

from ragtrace_evaluator.decide.table import Labels, Table
from ragtrace_evaluator.read.copies import Copies
from ragtrace_evaluator.read.lines import Reading
from ragtrace_evaluator.score.shards import Scores

_ARRAYS = ("case", "failed", "stage", "outcome", "profile")
_Versions = tuple[tuple[str, Any], ...]


class _Table(Struct):
    config_id: str
    size: int
    columns: dict[str, bytes]
    arrays: dict[str, bytes]
    profiles: list[Labels]
    versions: list[tuple[_Versions, int]]
    first_seen: list[tuple[_Versions, float]]
    tallies: dict[str, int]


class _Scores(Struct):
    tables: list[_Table]
    warnings: list[str]
    skipped: int
    examples: list[str]
    identities: bytes
    copies: tuple[int, str]


def packed(scores: Scores) -> bytes:
    tables = [
        _Table(
            table.config_id,
            table.size,
            {name: table.column(name).astype("<f8").tobytes() for name in table.names},
            {name: getattr(table, name).tobytes() for name in _ARRAYS},
            list(table.profiles),
            list(table.versions.items()),
            list(table.first_seen.items()),
            {name: int(count) for name, count in table.tallies.items()},
        )
        for table in scores.tables.values()
    ]
    told, copies = scores.reading, scores.copies
    identities = copies.seen.keys().tobytes()
    stored = _Scores(tables, told.warnings, told.skipped, told.examples, identities, (copies.count, copies.example))
    return zlib.compress(msgspec.msgpack.encode(stored), 1)


def unpacked(data: bytes | None) -> Scores | None:
    """None for what is missing or damaged."""
    try:
        found = msgspec.msgpack.decode(zlib.decompress(data or b""), type=_Scores)
    except (zlib.error, msgspec.DecodeError):
        return None
    told = Reading(warnings=found.warnings, skipped=found.skipped, examples=found.examples)
    copies = Copies()
    copies.seen.add_all(array("q", found.identities))
    copies.count, copies.example = found.copies
    return Scores({stored.config_id: _table(stored) for stored in found.tables}, told, copies)


def _table(stored: _Table) -> Table:
    table = Table(stored.config_id)
    table.append({name: np.frombuffer(data, "<f8") for name, data in stored.columns.items()}, stored.size)
    for name in _ARRAYS:
        getattr(table, name).frombytes(stored.arrays[name])
    table.profiles = {labels: number for number, labels in enumerate(stored.profiles)}
    table.versions, table.first_seen = Counter(dict(stored.versions)), dict(stored.first_seen)
    table.tallies = Counter(stored.tallies)
    return table
