"""The index's SQLite file. It holds nothing that cannot be made again, so a damaged one is thrown away."""

import contextlib
import hashlib
import sqlite3
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

FOLDER = Path(".ragtrace", "index")
_VERSION = 3
_KEPT = 8
_SCHEMA = """
CREATE TABLE IF NOT EXISTS files (
    id INTEGER PRIMARY KEY AUTOINCREMENT, location TEXT UNIQUE, stamp TEXT, is_plain, is_read);
CREATE TABLE IF NOT EXISTS segments (
    id INTEGER PRIMARY KEY AUTOINCREMENT, file REFERENCES files ON DELETE CASCADE, start, end, checksum, skipped, fault,
    UNIQUE (file, start));
CREATE TABLE IF NOT EXISTS requests (
    id INTEGER PRIMARY KEY AUTOINCREMENT, segment INTEGER REFERENCES segments ON DELETE CASCADE, key INTEGER,
    trace_id TEXT, query_id TEXT, question INTEGER, time REAL, start, size, body, identity INTEGER UNIQUE);
CREATE TABLE IF NOT EXISTS copies (
    id INTEGER PRIMARY KEY, segment INTEGER REFERENCES segments ON DELETE CASCADE, key, trace_id, query_id, question,
    time, start, size, body, identity INTEGER);
CREATE INDEX IF NOT EXISTS copies_by_segment ON copies (segment);
CREATE INDEX IF NOT EXISTS by_segment ON requests (segment);
CREATE INDEX IF NOT EXISTS by_key ON requests (key);
CREATE INDEX IF NOT EXISTS by_trace ON requests (trace_id);
CREATE INDEX IF NOT EXISTS by_query ON requests (query_id);
CREATE INDEX IF NOT EXISTS by_question ON requests (question);
CREATE VIRTUAL TABLE IF NOT EXISTS texts USING fts5 (question, answer);
CREATE TRIGGER IF NOT EXISTS forget AFTER DELETE ON requests BEGIN DELETE FROM texts WHERE rowid = old.id; END;
CREATE TABLE IF NOT EXISTS settings (name TEXT PRIMARY KEY, used REAL);
"""


def digest(data: bytes | str) -> int:
    """64 bits, as SQLite's integers have them."""
    raw = data.encode("utf-8", "surrogatepass") if isinstance(data, str) else data
    return int.from_bytes(hashlib.sha256(raw).digest()[:8], signed=True)


def as_name(number: int) -> str:
    return number.to_bytes(8, signed=True).hex()


class Database:
    """One connection, which threads take in turns."""

    def __init__(self, identity: str, folder: Path = FOLDER) -> None:
        self._lock = threading.RLock()
        path = folder / f"{as_name(digest(f'{_VERSION} {identity}'))}.sqlite"
        try:
            self._connection = _open_or_replace(path)
        except (OSError, sqlite3.OperationalError):
            self._connection = _open("")  # a temporary file serves where nothing can be written

    def rows(self, query: str, values: Iterable[Any] = ()) -> list[Any]:
        with self._lock:
            return self._connection.execute(query, tuple(values)).fetchall()

    @contextlib.contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """Inside another, it is part of that one's transaction."""
        with self._lock:
            if self._connection.in_transaction:
                yield self._connection
                return
            with self._connection:
                self._connection.execute("BEGIN IMMEDIATE")
                yield self._connection

    @contextlib.contextmanager
    def filling(self) -> Iterator[None]:
        """For many requests at once. Into an empty table they go faster if it is sorted afterwards."""
        if not self.rows("SELECT 1 FROM requests LIMIT 1"):
            for name in ("by_key", "by_trace", "by_query", "by_question"):
                self.rows(f"DROP INDEX IF EXISTS {name}")
        yield
        with self._lock:
            self._connection.executescript(_SCHEMA)  # after a failure, the next to open the file does this

    def close(self) -> None:
        with self._lock:
            self._connection.close()


def _open_or_replace(path: Path) -> sqlite3.Connection:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    path.with_name(".gitignore").write_text("*\n")
    path.touch()
    for old in sorted(path.parent.glob("*.sqlite"), key=lambda file: -file.stat().st_mtime)[_KEPT:]:
        _remove(old)
    try:
        return _open(path)
    except sqlite3.OperationalError:
        raise
    except sqlite3.DatabaseError:
        _remove(path)
        return _open(path)


def _remove(path: Path) -> None:
    for ending in ("", "-wal", "-shm"):
        path.with_name(path.name + ending).unlink(missing_ok=True)


def _open(path: Path | str) -> sqlite3.Connection:
    connection = sqlite3.connect(path, timeout=30, isolation_level=None, check_same_thread=False)
    try:
        pragmas = "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA foreign_keys = ON;"
        connection.executescript(f"{pragmas} PRAGMA cache_size = -40000; {_SCHEMA}")
    except sqlite3.Error:
        connection.close()
        raise
    return connection
