"""Compare two trace files that only grow, and score each of their lines once."""

import contextlib
import secrets
import sqlite3
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import msgspec
from msgspec import Struct

from ragtrace_evaluator.decide.evaluation import Evaluation
from ragtrace_evaluator.decide.pair_notes import PairNotes
from ragtrace_evaluator.decide.sorting import Sorting, SortingState
from ragtrace_evaluator.decide.spool import Spool
from ragtrace_evaluator.decide.table import Identity, Table
from ragtrace_evaluator.diagnose.result import CaseResult
from ragtrace_evaluator.diagnose.route import Route
from ragtrace_evaluator.index import settings
from ragtrace_evaluator.index.database import Database, digest
from ragtrace_evaluator.index.stored_scores import packed, unpacked
from ragtrace_evaluator.index.tables import name_of_scores
from ragtrace_evaluator.read.inputs import TraceInput
from ragtrace_evaluator.read.sources import Source
from ragtrace_evaluator.score.job import Job, prepare
from ragtrace_evaluator.score.options import Options
from ragtrace_evaluator.score.scorer import Plan, Scorer
from ragtrace_evaluator.score.shards import Scores, Shard, score_shard
from ragtrace_evaluator.score.verdict import conclude

T = TypeVar("T")
_PART_BYTES = 2**22
_CHECKED_BYTES = 2**12
_TABLES = (
    "CREATE TABLE IF NOT EXISTS parts (side, start, body BLOB, PRIMARY KEY (side, start))",
    "CREATE TABLE IF NOT EXISTS records (kind, row, body BLOB, PRIMARY KEY (kind, row))",
    "CREATE TABLE IF NOT EXISTS notes (name PRIMARY KEY, body BLOB)",
)
_encode = msgspec.msgpack.encode


class _Stale(Exception):
    """What is stored is damaged, or belongs to other lines."""


class _StoredPart(Struct):
    end: int
    checksum: int
    values: bytes
    identities: list[Identity]
    examples: dict[str, str]
    estimated: set[int]
    sorting: SortingState


class _Part(NamedTuple):
    """The scores of the lines that start within these bytes, without their details."""

    start: int
    end: int
    checksum: int
    scores: Scores


class _Records(Spool[T]):
    """Read from the database, when they are asked for."""

    def __init__(self, like: Spool[T], database: Database, name: str, size: int) -> None:
        super().__init__(like.kind, like.as_json)
        self._database, self._name, self._size = database, name, size

    def __len__(self) -> int:
        return self._size

    def encoded(self, row: int) -> bytes:
        for [body] in self._database.rows(
            "SELECT body FROM records WHERE kind = ? AND row = ?", (self._name, int(row))
        ):
            return bytes(body)
        raise _Stale


DAMAGE = (_Stale, sqlite3.DatabaseError, msgspec.DecodeError)
"""After one of these, `GrowingPairs.forget` and try again."""


class GrowingPairs:
    """Each file holds one config, and there is no golden set. An evaluation reads its cases from here."""

    def __init__(self, baseline: Path, candidate: Path, options: Options, folder: Path) -> None:
        self.generation = ""
        """Changes when all is scored anew."""
        self._files, self._folder = (baseline, candidate), folder
        self._options = replace(options, baseline=baseline, jobs=1)
        self._database = self._open()
        self._process, self._name = secrets.token_hex(8), ""
        self._parts: tuple[list[_Part], list[_Part]] = ([], [])
        self._notes = PairNotes()

    def evaluate(self) -> Evaluation:
        """What `score` gives for the two files as they are now."""
        job = prepare(self._files[1], self._options, hashes=False)
        job.run.leave_unhashed("traces", "baseline traces")
        if job.plan.judging is not None:
            self._options = replace(self._options, judge=job.plan.judging.judge)  # a model is loaded once
        self._load(job)
        name, self._name = self._name, ""  # if this is interrupted, only the database is to be trusted
        assert isinstance(job.baseline, TraceInput)
        after = self._table(1, job, job.plan, job.traces)
        before = self._table(0, job, replace(job.plan, all_baseline=True), job.baseline)
        self._name, after.pair_notes = name, self._notes
        evaluation = conclude(job, {after.config_id: after}, before)
        with self._database.writing() as db:
            db.execute("INSERT OR REPLACE INTO notes VALUES ('pairs', ?)", [_encode(self._notes)])
        return evaluation

    def forget(self) -> None:
        self.close()
        for path in self._folder.glob("*.sqlite*"):
            with contextlib.suppress(OSError):
                path.unlink()
        self._database, self._name = self._open(), ""

    def close(self) -> None:
        self._database.close()

    def _open(self) -> Database:
        return Database("scored pairs 1", self._folder)

    def _load(self, job: Job) -> None:
        """Take up what is stored, unless it was scored under other settings."""
        # Settings that have no name, such as the user's code, hold still at least while this process lives.
        named = name_of_scores(job, self._options) or self._process + settings.name_of(job.plan, self._options)
        name = str(digest(f"{named} {job.plan.feedback!a}"))
        if name == self._name:
            return
        with self._database.writing() as db:
            for statement in _TABLES:
                db.execute(statement)
            notes = dict(db.execute("SELECT name, body FROM notes"))
            if notes.get("settings") != name or "judge failed" in notes or "generation" not in notes:
                notes = {"settings": name, "generation": secrets.token_hex(8)}
                for table in ("parts", "records", "notes"):
                    db.execute(f"DELETE FROM {table}")
                db.executemany("INSERT INTO notes VALUES (?, ?)", notes.items())
            self._parts = ([], [])
            for side, start, body in db.execute("SELECT side, start, body FROM parts ORDER BY side, start"):
                self._parts[side].append(_unpacked(start, body))
        self._notes = msgspec.msgpack.decode(notes["pairs"], type=PairNotes) if "pairs" in notes else PairNotes()
        self._name, self.generation = name, notes["generation"]

    def _table(self, side: int, job: Job, plan: Plan, traces: TraceInput) -> Table:
        parts, source = self._parts[side], traces.files[0][0]
        if parts and _checksum(source, parts[-1].end) != parts[-1].checksum:
            raise _Stale
        size = self._files[side].stat().st_size
        while (start := parts[-1].end if parts else 0) < size:
            end = min(start + _PART_BYTES, size)
            scores = score_shard(plan, Shard(traces, (start, end)), job.reading)
            self._keep(side, _Part(start, end, _checksum(source, end), scores))
        scorer = Scorer(plan)
        for part in parts:
            job.reading.absorb(part.scores.reading)
            scorer.merge(part.scores.tables.values())
        [table] = scorer.finish().values()
        table.details = _Records(table.details, self._database, f"details {side}", table.size)
        table.routes = _Records(table.routes, self._database, f"routes {side}", table.size)
        return table

    def _keep(self, side: int, new: _Part) -> None:
        parts = self._parts[side]
        first = sum(table.size for part in parts for table in part.scores.tables.values())
        with self._database.writing() as db:
            for table in new.scores.tables.values():
                spools: dict[str, Spool[Any]] = {"details": table.details, "routes": table.routes}
                rows = [
                    (f"{kind} {side}", first + row, spool.encoded(row))
                    for kind, spool in spools.items()
                    for row in range(len(spool))
                ]
                db.executemany("INSERT OR REPLACE INTO records VALUES (?, ?, ?)", rows)
                table.details, table.routes = Spool(CaseResult, as_json=True), Spool(Route)
                if table.tallies["judge_failed"]:
                    db.execute("INSERT OR REPLACE INTO notes VALUES ('judge failed', '')")
            if parts and new.end - parts[-1].start <= _PART_BYTES:
                # Else a quiet day would leave a part for each request.
                last = parts.pop()
                for name, table in new.scores.tables.items():
                    last.scores.tables.setdefault(name, Table(name)).join(table)
                last.scores.reading.absorb(new.scores.reading)
                new = new._replace(start=last.start, scores=last.scores)
            db.execute("INSERT OR REPLACE INTO parts VALUES (?, ?, ?)", (side, new.start, _packed(new)))
        parts.append(new)


def _checksum(source: Source, end: int) -> int:
    with source.raw() as file:
        return zlib.crc32(file.read(end - file.seek(max(end - _CHECKED_BYTES, 0))))


def _packed(part: _Part) -> bytes:
    table = next(iter(part.scores.tables.values()), Table(""))
    about = table.identities, table.examples, table.estimated, table.sorting.state()
    return _encode(_StoredPart(part.end, part.checksum, packed(part.scores), *about))


def _unpacked(start: int, body: bytes) -> _Part:
    stored = msgspec.msgpack.decode(body, type=_StoredPart)
    if (scores := unpacked(stored.values)) is None:
        raise _Stale
    for table in scores.tables.values():
        table.identities, table.examples, table.estimated = stored.identities, stored.examples, stored.estimated
        table.sorting = Sorting(stored.sorting)
    return _Part(start, stored.end, stored.checksum, scores)
