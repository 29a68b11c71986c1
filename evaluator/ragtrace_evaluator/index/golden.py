"""A large golden set, kept so that a few of its cases can be had without reading its file."""

from functools import cached_property, lru_cache
from itertools import count

import msgspec
from msgspec import Struct

from ragtrace_evaluator.index.database import Database
from ragtrace_evaluator.read.golden import GoldenSet
from ragtrace_evaluator.read.packed import Packed

_TABLE = "CREATE TABLE IF NOT EXISTS golden (name TEXT, part, body BLOB, PRIMARY KEY (name, part))"
_CASES_PER_PART = 64


class _Outline(Struct):
    ids: list[str]
    places: list[int | str]
    files: list[tuple[int, str]]
    numbered: set[int]
    is_trec: bool
    ids_are_rows: bool
    needs_more_than_ids: bool


class NotStored(Exception):
    """It never was, or another golden set has taken its place."""


class _Cases(Packed):
    def __init__(self, golden: "StoredGolden", size: int) -> None:
        super().__init__()
        self._part, self._size = lru_cache(16)(lambda number: golden.part(number).split(b"\n")), size

    def __len__(self) -> int:
        return self._size

    def encoded(self, row: int) -> bytes:
        return self._part(row // _CASES_PER_PART)[row % _CASES_PER_PART]


class StoredGolden(GoldenSet):
    """`name` must change whenever the files may have. One set is kept at a time."""

    def __init__(self, database: Database, name: str) -> None:
        super().__init__()
        self._database, self._name = database, name
        with database.writing() as db:
            db.execute(_TABLE)
        found = msgspec.msgpack.decode(self.part("outline"), type=_Outline)
        self.index = dict(zip(found.ids, count()))
        self.is_trec, self.ids_are_rows = found.is_trec, found.ids_are_rows
        self.needs_more_than_ids, self._numbered = found.needs_more_than_ids, found.numbered
        self._places, self._files = found.places, found.files
        self._lines = _Cases(self, len(found.ids))

    @staticmethod
    def keep(golden: GoldenSet, database: Database, name: str) -> None:
        flags = golden.is_trec, golden.ids_are_rows, golden.needs_more_than_ids
        outline = _Outline(list(golden.index), golden._places, golden._files, golden._numbered, *flags)
        parts = (
            (
                name,
                number,
                b"\n".join(
                    map(bytes.rstrip, golden._lines.several(range(len(golden))[start : start + _CASES_PER_PART]))
                ),
            )
            for number, start in enumerate(range(0, len(golden), _CASES_PER_PART))
        )
        with database.writing() as db:
            db.execute("DELETE FROM golden")
            db.executemany("INSERT INTO golden VALUES (?, ?, ?)", parts)
            db.execute("INSERT INTO golden VALUES (?, 'outline', ?)", (name, msgspec.msgpack.encode(outline)))

    def part(self, key: int | str) -> bytes:
        rows = self._database.rows("SELECT body FROM golden WHERE name = ? AND part = ?", (self._name, key))
        if not rows:
            raise NotStored
        return bytes(rows[0][0])

    @cached_property
    def _by_question(self) -> dict[str, list[int]]:
        """Stored once a trace has been joined by its question."""
        try:
            return msgspec.msgpack.decode(self.part("questions"), type=dict[str, list[int]])
        except NotStored:
            found = super()._by_question
        with self._database.writing() as db:
            db.execute("REPLACE INTO golden VALUES (?, 'questions', ?)", (self._name, msgspec.msgpack.encode(found)))
        return found
