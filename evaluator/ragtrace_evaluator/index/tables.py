"""Keep what the one scorer gave for each segment of the traces, so that the next run scores only the new ones."""

import contextlib
import hashlib
import math
import os
import sqlite3
import zlib
from collections.abc import Iterator

import msgspec
from msgspec import Struct

from ragtrace_evaluator.decide.table import Table
from ragtrace_evaluator.index import settings
from ragtrace_evaluator.index.database import Database
from ragtrace_evaluator.index.locator import stamp_of
from ragtrace_evaluator.index.stored_scores import packed, unpacked
from ragtrace_evaluator.read.copies import Copies
from ragtrace_evaluator.read.limits import MAX_LINE_BYTES
from ragtrace_evaluator.read.times import seconds_of
from ragtrace_evaluator.score.job import Job
from ragtrace_evaluator.score.options import Options, comma_list
from ragtrace_evaluator.score.scorer import Scorer
from ragtrace_evaluator.score.shards import (
    Scores,
    Shard,
    batches_of,
    nothing,
    score,
    score_shard,
    score_shards,
    split_every,
)

_SEGMENT_BYTES = 2**19
_KEPT_RUNS = 20
_TABLES = (
    "CREATE TABLE IF NOT EXISTS kept (key BLOB PRIMARY KEY, body BLOB)",
    "CREATE TABLE IF NOT EXISTS uses (key BLOB PRIMARY KEY REFERENCES kept ON DELETE CASCADE, run INTEGER)",
)


class _Contents(Struct):
    """Enough to tell which feedback and which periods concern a segment."""

    trace_ids: list[str]
    first: float
    last: float
    undated: int


class _Store:
    """A cache that is full, locked or damaged costs time, and nothing else."""

    def __init__(self) -> None:
        self._database, self._used = Database("scored segments 1"), list[bytes]()
        with contextlib.suppress(sqlite3.Error), self._database.writing() as db:
            for statement in _TABLES:
                db.execute(statement)

    def get(self, key: bytes) -> bytes | None:
        self._used.append(key)
        with contextlib.suppress(sqlite3.Error):
            return next((row[0] for row in self._database.rows("SELECT body FROM kept WHERE key = ?", [key])), None)
        return None

    def put(self, key: bytes, body: bytes) -> None:
        with contextlib.suppress(sqlite3.Error), self._database.writing() as db:
            db.execute("INSERT OR REPLACE INTO kept VALUES (?, ?)", (key, body))
            db.execute("INSERT OR REPLACE INTO uses SELECT ?, coalesce(max(run), 0) FROM uses", (key,))

    def close(self) -> None:
        """Forget what the last few runs had no use for."""
        with contextlib.suppress(sqlite3.Error), self._database.writing() as db:
            [run] = db.execute("SELECT coalesce(max(run), 0) + 1 FROM uses").fetchone()
            db.executemany("UPDATE uses SET run = ? WHERE key = ?", [(run, key) for key in self._used])
            db.execute("DELETE FROM kept WHERE key IN (SELECT key FROM uses WHERE run < ?)", (run - _KEPT_RUNS,))
        self._database.close()


def score_new(job: Job, options: Options) -> dict[str, Table]:
    """A table of values per config, as `score` gives them."""
    name, sizes = name_of_scores(job, options), [source.size for source, _ in job.traces.files]
    if name is None or not sizes:
        return score(job.plan, job.traces, job.reading, job.workers)
    scorer, copies = Scorer(job.plan), Copies()
    shards = list(split_every(_SEGMENT_BYTES, job.traces, sizes, job.reading))
    with contextlib.closing(_Store()) as store:
        for part in _scores(job, shards, store, name, copies):
            job.reading.absorb(part.reading)
            scorer.merge(part.tables.values())
            if job.workers.progress is not None:
                job.workers.progress(sum(table.size for table in part.tables.values()))
    job.reading.warnings += copies.warnings(job.traces.name)
    if not scorer.tables:
        raise nothing(job.plan, job.traces)
    return scorer.finish()


def _scores(job: Job, shards: list[Shard], store: _Store, name: str, copies: Copies) -> Iterator[Scores]:
    def keep(found: Scores, key: bytes, shard: Shard, mark: bytes) -> Scores:
        # A judge may succeed next time, and a file may have been written to since it was marked.
        if not any(table.tallies["judge_failed"] for table in found.tables.values()) and _mark(shard) == mark:
            with contextlib.suppress(OverflowError, UnicodeError):
                store.put(key, packed(found))
        return found

    marks = [_mark(shard) for shard in shards]
    keys = [_hash(name, mark, *_concerns(job, shard, mark, store)) for shard, mark in zip(shards, marks, strict=True)]
    kept = [unpacked(store.get(key)) for key in keys]
    new = [shard for shard, found in zip(shards, kept, strict=True) if found is None]
    size = sum(_SEGMENT_BYTES if shard.span else sum(file.size for file, _ in shard.traces.files) for shard in new)
    scored = iter(score_shards(job.plan, new, job.reading, job.workers, size))
    for shard, mark, key in zip(shards, marks, keys, strict=True):
        found = kept.pop(0) or keep(next(scored), key, shard, mark)
        if not copies.absorb(found.copies):
            # It repeats traces of earlier segments, so what it counts depends on which ones.
            own, earlier = sorted(found.copies.seen.keys()), Copies()
            earlier.seen.add_all(repeated := [trace for trace in own if not copies.seen.add(trace)])
            other = _hash(key, repeated)
            found = unpacked(store.get(other)) or keep(
                score_shard(job.plan, shard, job.reading, earlier), other, shard, mark
            )
            copies.count, copies.example = copies.count + found.copies.count, copies.example or found.copies.example
        yield found
    yield from scored  # nothing is left, but the workers are let go


def name_of_scores(job: Job, options: Options) -> str | None:
    """Of the settings. None where they include what has no name: the user's code, data in memory, a provider."""
    plan = job.plan
    home = type(plan.judging.judge).__module__ if plan.judging else None
    inputs = [options.golden, options.corpus, options.baseline_corpus]
    files = [item for given in inputs if given for item in (given if isinstance(given, list | tuple) else [given])]
    if (
        (home and (not home.startswith("ragtrace_evaluator.") or ".llm" in home))
        or any(metric.layer == "custom" for metric in plan.metrics)
        or not all(isinstance(file, str | os.PathLike) for file in files)
    ):
        return None
    golden, rating = plan.golden, plan.sufficiency
    own_labels = [source.location for source, kind in job.traces.files if kind == "table"]
    return repr(
        [
            settings.name_of(plan, options),
            [settings.stamps_of(given) for given in (*inputs, own_labels)],
            golden and (len(golden), golden.needs_more_than_ids, len(golden.doubtful), comma_list(options.tags)),
            rating and (rating.rater.name, rating.threshold, rating.is_named),
            (plan.dimensions, plan.baseline_config, plan.calibrated),
            (options.encoding, sorted(job.reading.columns.items()), options.skip_bad_lines),
        ]
    )


def _mark(shard: Shard) -> bytes:
    """Changes whenever the shard's traces may have. Lines added to a plain file leave its earlier segments alone."""
    files = [(os.path.abspath(source.location), str(source), kind) for source, kind in shard.traces.files]
    source = shard.traces.files[0][0]
    if shard.span is None or source.is_remote:
        return _hash(files, shard.span, [stamp_of(source) for source, _ in shard.traces.files])
    with source.raw() as file:
        data = file.read(shard.span[1] - file.seek(max(shard.span[0] - 1, 0)))
        rest = b"" if data.endswith(b"\n") else file.readline(MAX_LINE_BYTES)
    return _hash(files, shard.span, zlib.crc32(data), rest)


def _concerns(job: Job, shard: Shard, mark: bytes, store: _Store) -> list[object]:
    """The feedback and the ends of the period that bear on this shard, so that others do not outdate it."""
    plan, reading = job.plan, job.reading
    if not plan.feedback and plan.period is None:
        return []
    key = _hash(mark, reading.encoding, sorted(reading.columns.items()))
    try:
        found = msgspec.json.decode(store.get(key) or b"", type=_Contents)
    except msgspec.DecodeError:
        found = _contents(job, shard)
        if _mark(shard) == mark:
            store.put(key, msgspec.json.encode(found))
    concerns: list[object] = [plan.feedback[name] for name in found.trace_ids if name in plan.feedback]
    if plan.period is None:
        return concerns
    since, until = plan.period
    if found.last < since or found.first >= until:
        return ["outside"]
    if found.first < since or found.last >= until or found.undated:
        concerns += [max(since, found.first), until if found.last >= until else math.inf]
    return concerns


def _contents(job: Job, shard: Shard) -> _Contents:
    names, moments = [], []
    for batch in batches_of(job.plan, shard, job.reading.fresh()):
        names += [str(trace.trace_id) for trace in batch]
        moments += [seconds_of(trace.timestamp) for trace in batch]
    dated = [moment for moment in moments if moment is not None]
    return _Contents(names, min(dated, default=0), max(dated, default=0), len(moments) - len(dated))


def _hash(*parts: object) -> bytes:
    return hashlib.sha256(ascii(parts).encode()).digest()[:16]
