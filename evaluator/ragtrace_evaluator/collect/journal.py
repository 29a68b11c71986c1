"""The receiver's state on disk: spans that wait, spans that were seen, and lines on their way to a file.

Collectors that write to one place share one journal, and take turns by SQLite's lock.
"""

import os
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import msgspec
from msgspec.structs import astuple

from ragtrace_evaluator.errors import InputError
from ragtrace_exporters.privacy import Capture
from ragtrace_exporters.step import SpanData

_FORMAT = 1
_REMEMBERED_SPANS = 500_000
_ROW_BYTES = 200
_SCHEMA = (
    "CREATE TABLE traces (trace BLOB PRIMARY KEY, first REAL, last REAL, whole INTEGER, settings BLOB) WITHOUT ROWID",
    "CREATE INDEX by_first ON traces (first)",
    "CREATE INDEX by_last ON traces (last) WHERE whole",
    "CREATE TABLE spans (trace BLOB, span BLOB, arrived REAL, data BLOB, UNIQUE (trace, span))",
    "CREATE TABLE seen (trace BLOB, span BLOB, in_line INTEGER, UNIQUE (trace, span))",
    "CREATE TABLE outbox (file TEXT, offset INTEGER, lines BLOB, traces INTEGER)",
    "CREATE TABLE total (spans INTEGER, bytes INTEGER)",
    "INSERT INTO total VALUES (0, 0)",
    "CREATE TRIGGER added AFTER INSERT ON spans BEGIN "
    "UPDATE total SET spans = spans + 1, bytes = bytes + length(new.data); END",
    "CREATE TRIGGER removed AFTER DELETE ON spans BEGIN "
    "UPDATE total SET spans = spans - 1, bytes = bytes - length(old.data); END",
    f"PRAGMA user_version = {_FORMAT}",
)


class Settings(NamedTuple):
    """The flags that a trace was received under. Another collector may be the one to write its line."""

    config_id: str | None
    capture: Capture
    mask: bool


class Parcel(NamedTuple):
    """Lines that belong in a file, somewhere after `offset`."""

    file: Path
    offset: int
    lines: bytes
    traces: int


def journal_of(out: Path) -> Path:
    """Hidden, and with no suffix that a reader of traces looks for."""
    return (out.with_name(f".{out.stem}.collect") if out.suffix == ".jsonl" else out / ".collect") / "journal.db"


def packed(span: SpanData) -> bytes:
    return msgspec.msgpack.encode(astuple(span)[1:])  # msgpack has no room for the trace id's 128 bits


class Journal:
    """For one thread at a time. Changes are made inside `transaction`, and are on disk when it ends."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            path.parent.mkdir(mode=0o700, exist_ok=True)
            (path.parent / ".gitignore").write_text("*\n")
            if not path.exists():
                path.touch(mode=0o600)
            self._db = sqlite3.connect(path, timeout=30, isolation_level=None, check_same_thread=False)
            # No write-ahead log: it would keep the text of spans after their lines are written.
            for pragma in ("auto_vacuum = FULL", "journal_mode = TRUNCATE", "synchronous = FULL", "secure_delete = ON"):
                self._db.execute(f"PRAGMA {pragma}")
            with self.transaction():
                found = self._db.execute("PRAGMA user_version").fetchone()[0]
                for statement in () if found else _SCHEMA:
                    self._db.execute(statement)
        except (OSError, sqlite3.OperationalError) as error:
            raise InputError(f"{path}: cannot be written: {error}; choose another --out") from None
        except sqlite3.DatabaseError as error:
            raise InputError(f"{path}: {error}; move it away to start without the spans that it holds") from None
        if found > _FORMAT:
            raise InputError(f"{path}: was written by a newer ragtrace; upgrade, or choose another --out")

    @contextmanager
    def transaction(self) -> Iterator[None]:
        self._db.execute("BEGIN IMMEDIATE")
        try:
            yield
            self._db.execute("COMMIT")
        finally:
            self._db.rollback()

    def waiting(self) -> tuple[int, int]:
        """The number of spans, and about how many bytes they take."""
        spans, size = self._db.execute("SELECT spans, bytes FROM total").fetchone()
        return spans, size + spans * _ROW_BYTES

    def add_span(self, trace_id: int, span_id: int, data: bytes, now: float) -> bool:
        """False for a span that came before."""
        added = self._db.execute(
            "INSERT OR IGNORE INTO spans SELECT :trace, :span, :now, :data "
            "WHERE NOT EXISTS (SELECT 1 FROM seen WHERE trace = :trace AND span = :span)",
            {"trace": trace_id.to_bytes(16), "span": span_id.to_bytes(8), "now": now, "data": data},
        )
        return added.rowcount > 0

    def touch(self, trace_id: int, whole: bool, settings: Settings, now: float) -> None:
        self._db.execute(
            "INSERT INTO traces VALUES (?, ?, ?, ?, ?) ON CONFLICT (trace) DO UPDATE "
            "SET last = excluded.last, whole = whole OR excluded.whole, settings = excluded.settings",
            (trace_id.to_bytes(16), now, now, whole, msgspec.msgpack.encode(settings)),
        )

    def settings(self, trace_id: int) -> Settings | None:
        row = self._db.execute("SELECT settings FROM traces WHERE trace = ?", (trace_id.to_bytes(16),)).fetchone()
        return Settings(*msgspec.msgpack.decode(row[0])) if row else None

    def quiet_since(self, moment: float, most: int = -1) -> list[int]:
        """Traces that have a root, and got no span after the moment."""
        query = "SELECT trace FROM traces WHERE whole AND last <= ? ORDER BY last LIMIT ?"
        return [int.from_bytes(trace) for (trace,) in self._db.execute(query, (moment, most))]

    def waiting_since(self, moment: float, most: int) -> list[int]:
        query = "SELECT trace FROM traces WHERE first <= ? ORDER BY first LIMIT ?"
        return [int.from_bytes(trace) for (trace,) in self._db.execute(query, (moment, most))]

    def spans(self, trace_id: int) -> list[tuple[SpanData, float]]:
        """With the time at which each arrived."""
        query = "SELECT data, arrived FROM spans WHERE trace = ? ORDER BY rowid"
        rows = self._db.execute(query, (trace_id.to_bytes(16),))
        return [(SpanData(trace_id, *msgspec.msgpack.decode(data)), arrived) for data, arrived in rows]

    def is_in_line(self, trace_id: int, span_id: int) -> bool:
        query = "SELECT 1 FROM seen WHERE trace = ? AND span = ? AND in_line"
        return self._db.execute(query, (trace_id.to_bytes(16), span_id.to_bytes(8))).fetchone() is not None

    def retire(self, trace_id: int, spans: Iterable[tuple[int, bool]]) -> None:
        """Keep only these spans' ids, and whether each is in a line. The trace's other spans wait for a root."""
        trace = trace_id.to_bytes(16)
        rows = [(trace, span_id.to_bytes(8), in_line) for span_id, in_line in spans]
        self._db.executemany("INSERT OR IGNORE INTO seen VALUES (?, ?, ?)", rows)
        self._db.executemany("DELETE FROM spans WHERE trace = ? AND span = ?", (row[:2] for row in rows))
        self._db.execute("DELETE FROM seen WHERE rowid <= (SELECT max(rowid) FROM seen) - ?", (_REMEMBERED_SPANS,))
        first = self._db.execute("SELECT min(arrived) FROM spans WHERE trace = ?", (trace,)).fetchone()[0]
        if first is None:
            self._db.execute("DELETE FROM traces WHERE trace = ?", (trace,))
        else:
            self._db.execute("UPDATE traces SET first = ?, whole = 0 WHERE trace = ?", (first, trace))

    def post(self, parcel: Parcel) -> None:
        # Relative, since the volume may be mounted elsewhere after a restart.
        file = os.path.relpath(parcel.file, self.path.parent.parent)
        self._db.execute("INSERT INTO outbox VALUES (?, ?, ?, ?)", (file, *parcel[1:]))

    def outbox(self) -> list[Parcel]:
        rows = self._db.execute("SELECT file, offset, lines, traces FROM outbox ORDER BY rowid")
        return [Parcel(self.path.parent.parent / file, *rest) for file, *rest in rows]

    def clear_outbox(self) -> None:
        self._db.execute("DELETE FROM outbox")
