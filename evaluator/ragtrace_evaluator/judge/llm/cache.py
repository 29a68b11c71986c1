"""Every reply that a judge gave, kept in SQLite. The usable ones answer the same question again for free."""

import os
import sqlite3
import threading
import time
from pathlib import Path

from ragtrace_evaluator.errors import InputError, refuse_url

CACHE_VERSION = 1


class Cache:
    def __init__(self, path: Path) -> None:
        refuse_url(path, "--judge-cache")
        self._lock = threading.Lock()
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            os.close(os.open(path, os.O_CREAT | os.O_RDWR, 0o600))
            self._store = sqlite3.connect(path, timeout=60, isolation_level=None, check_same_thread=False)
            if (version := self._store.execute("PRAGMA user_version").fetchone()[0]) > CACHE_VERSION:
                raise InputError(
                    f"{path}: is a cache of version {version}; upgrade ragtrace, or choose another --judge-cache"
                )
            self._store.executescript(
                "CREATE TABLE IF NOT EXISTS replies (key TEXT, judge TEXT, time REAL, reply TEXT, fault TEXT);"
                f"CREATE INDEX IF NOT EXISTS by_key ON replies (key); PRAGMA user_version = {CACHE_VERSION};"
            )
        except (OSError, sqlite3.Error) as error:
            raise InputError(
                f"{path}: cannot be used as the judge's cache: {error}; choose another --judge-cache"
            ) from None

    def get(self, key: str) -> str | None:
        with self._lock:
            row = self._store.execute("SELECT reply FROM replies WHERE key = ? AND fault IS NULL", [key]).fetchone()
        return None if row is None else str(row[0])

    def put(self, key: str, judge: str, reply: str | None, fault: str | None) -> None:
        with self._lock:
            self._store.execute("INSERT INTO replies VALUES (?, ?, ?, ?, ?)", [key, judge, time.time(), reply, fault])

    def put_all(self, judge: str, replies: dict[str, str]) -> None:
        """Usable replies by key, in one write."""
        rows = [(key, judge, time.time(), reply) for key, reply in replies.items()]
        with self._lock, self._store:
            self._store.execute("BEGIN IMMEDIATE")
            self._store.executemany("INSERT INTO replies VALUES (?, ?, ?, ?, NULL)", rows)

    def __del__(self) -> None:
        if hasattr(self, "_store"):
            self._store.close()
