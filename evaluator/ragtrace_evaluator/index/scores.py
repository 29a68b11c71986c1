"""Keep the score of every request up to date, through the one scorer."""

import contextlib
import heapq
import threading
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import msgspec

from ragtrace_evaluator.diagnose.result import CaseResult
from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.index import settings
from ragtrace_evaluator.index.database import FOLDER
from ragtrace_evaluator.index.locator import Locator, stamp_of
from ragtrace_evaluator.read.feedback import files_beside, read_feedback
from ragtrace_evaluator.read.sources import Location, expand
from ragtrace_evaluator.read.text import counted, shortened
from ragtrace_evaluator.read.times import seconds_of
from ragtrace_evaluator.score.job import prepare
from ragtrace_evaluator.score.options import Options
from ragtrace_evaluator.score.requests import score_each
from ragtrace_evaluator.score.scorer import Plan
from ragtrace_exporters.contract import Trace

_BATCH, _HEAVY_BATCH = 256, 16
_KEPT_SETTINGS = 3
_LOOK_EVERY_S = 0.5
_SETTLED = 500
"""A plan learns from the first traces of each file, so it is made again until there are this many."""
_TABLES = (
    "CREATE TABLE IF NOT EXISTS scores_{0} (request INTEGER PRIMARY KEY REFERENCES requests ON DELETE CASCADE, "
    "is_stale, time REAL, is_dated, outcome TEXT, stage TEXT, config TEXT, tags TEXT, feedback TEXT, session TEXT, "
    "case_id TEXT, risk REAL, latency_ms REAL, cost_usd REAL, evidence TEXT, is_estimated)",
    "CREATE INDEX IF NOT EXISTS choices_{0} ON scores_{0} (config, stage, tags)",
    "CREATE INDEX IF NOT EXISTS newest_{0} ON scores_{0} (time)",
    "CREATE TABLE IF NOT EXISTS labels_{0} (digest INTEGER PRIMARY KEY, name TEXT, question INTEGER)",
)


class Scored(NamedTuple):
    trace: Trace
    result: CaseResult


class Index:
    """One thread at a time does the `step`s. Any may read."""

    def __init__(self, traces: Sequence[Location], options: Options, folder: Path = FOLDER) -> None:
        self._options = replace(options, skip_bad_lines=True, formats=None)
        self.locator = Locator(traces, self._options.new_reading(), folder)
        self.plan: Plan | None = None
        """None while there are no traces, or an input cannot be read."""
        self.table: str | None = None
        """The table of scores under today's settings."""
        self.changes = 0
        """Rises whenever a list might read differently."""
        self._fault: str | None = None
        self._skipped: list[str] = []
        self._stamps: list[object] = []
        self._ratings: list[str] = []
        self._labels_due, self._batch = False, 0
        self._pending: list[tuple[float, int]] = []
        self._looked, self._count = -_LOOK_EVERY_S, 0
        self._stepping, self._judging = threading.RLock(), threading.Lock()

    @property
    def is_busy(self) -> bool:
        is_due = self._pending or self.locator.is_reading or self._batch
        return self._looked < 0 or (self.plan is not None and bool(is_due))

    def problems(self) -> list[str]:
        return [*([self._fault] if self._fault else ()), *self._skipped, *self.locator.problems()]

    def progress(self) -> float | None:
        """The share of the requests that is scored, or None when nothing tells how many there are."""
        read = self.locator.share_read()
        return None if read is None or self._count <= 0 else read * max(1 - len(self._pending) / self._count, 0)

    def update(self) -> None:
        """Read and score all that is new."""
        self.look()
        while self.step():
            pass

    def step(self) -> bool:
        """Do a fraction of a second's work, newest requests first. False when there was none."""
        with self._stepping:
            if time.monotonic() - self._looked >= _LOOK_EVERY_S:
                self.look()
            if self.plan is None:
                return False
            size = _BATCH if self.plan.can_be_shared else _HEAVY_BATCH
            new = self.locator.read_some()
            if new:
                self._await("WHERE id BETWEEN ? AND ?", min(new), max(new))
            self._batch = min(size, len(self._pending))
            batch = [-heapq.heappop(self._pending)[1] for _ in range(self._batch)]
            self._score(batch)
            self._batch = 0
            if self._labels_due:
                self._labels_due = False
                self._store_labels(outdates=False)
            return new is not None or bool(batch)

    def look(self) -> None:
        """Notice new, changed and deleted files. After a label is saved, this puts its requests up for scoring."""
        with self._stepping:
            self.locator.look()
            count = self.locator.database.rows("SELECT count(*) + (SELECT count(*) FROM copies) FROM requests")[0][0]
            options, files = self._options, self.locator.files
            named = (options.golden, options.corpus, options.calibration, options.answer_schema, options.gate)
            own_labels = [stamp_of(source) for source, kind in files if kind == "table"]
            growing = [stamp_of(source) for source, _ in files] if count < _SETTLED else None
            stamps: list[object] = [files, settings.stamps_of(*named), own_labels, growing]
            try:
                if stamps != self._stamps:
                    self._stamps, self._ratings, self._fault, self._skipped = stamps, [""], None, []
                    self._make_plan()
                self._follow_feedback()
            except InputError as error:
                self._fault, self.plan, self.table = str(error), None, None
                self.changes += 1
            if count != self._count and self.table is not None:
                self.changes += 1
                self._await(f"WHERE id NOT IN (SELECT request FROM {self.table} WHERE NOT is_stale)", replacing=True)
            self._looked, self._count = time.monotonic(), count

    def scored(self, request: int) -> Scored | None:
        """With all its details, which are worked out when they are asked for."""
        return self._results([request]).get(request)

    def use_golden(self, golden: str) -> None:
        """From the next `look` on."""
        with self._stepping:
            self._options = replace(self._options, golden=golden)

    def turn_at_judge(self) -> contextlib.AbstractContextManager[object]:
        return contextlib.nullcontext() if self.plan and self.plan.can_be_shared else self._judging

    def _make_plan(self) -> None:
        if not self.locator.files:
            self.plan = self.table = None
            self.changes += 1
            return
        options = settings.without_unwritten_golden(self._options)
        job = prepare([source.location for source, _ in self.locator.files], options, hashes=False)
        plan, reading = job.plan, job.reading
        if reading.skipped:  # a label or an access rule that is left out changes verdicts
            self._skipped = [
                f"{counted(reading.skipped, 'bad row')} left out of scoring, such as {reading.examples[0]}"
            ]
        if plan.judging is not None:
            self._options = replace(self._options, judge=plan.judging.judge)  # a model is loaded once
        name = settings.name_of(plan, options)
        with self.locator.database.writing() as db:
            for statement in _TABLES:
                db.execute(statement.format(name))
            db.execute("INSERT OR REPLACE INTO settings VALUES (?, ?)", (name, time.time()))
            older = "SELECT name FROM settings ORDER BY used DESC LIMIT -1 OFFSET ?"
            for [old] in db.execute(older, (_KEPT_SETTINGS,)).fetchall():
                db.execute(f"DROP TABLE scores_{old}")
                db.execute(f"DROP TABLE labels_{old}")
                db.execute("DELETE FROM settings WHERE name = ?", (old,))
        self.plan, self.table = plan, f"scores_{name}"

    def _follow_feedback(self) -> None:
        locator = self.locator
        beside = expand(files_beside(source for source, _ in locator.files), "feedback")
        sources = list({source.location: source for source in (*locator.feedback_files, *beside)}.values())
        if self.plan is None or self.table is None or (stamps := list(map(stamp_of, sources))) == self._ratings:
            return
        self._ratings = stamps
        self.plan = replace(self.plan, feedback=read_feedback(sources, self._options.new_reading()))
        self._count = -1
        # With nothing scored there is nothing to outdate, and the first page need not wait for a large golden set.
        self._labels_due = not locator.database.rows(f"SELECT 1 FROM {self.table} LIMIT 1")
        if not self._labels_due:
            self._store_labels(outdates=True)

    def _store_labels(self, outdates: bool) -> None:
        if self.plan is None or self.table is None:
            return
        labels, own = set(settings.labels_of(self.plan)), self.table.replace("scores", "labels")
        with self.locator.database.writing() as db:
            before = set(db.execute(f"SELECT * FROM {own}"))
            db.executemany(
                f"UPDATE {self.table} SET is_stale = 1 WHERE request IN "
                "(SELECT id FROM requests WHERE query_id = ?1 OR trace_id = ?1 OR question = ?2)",
                [label[1:] for label in before ^ labels] if outdates else [],
            )
            db.executemany(f"DELETE FROM {own} WHERE digest = ?", [label[:1] for label in before - labels])
            db.executemany(f"INSERT INTO {own} VALUES (?, ?, ?)", labels - before)

    def _await(self, where: str, *values: int, replacing: bool = False) -> None:
        found = self.locator.database.rows(f"SELECT -time, -id FROM requests {where}", values)
        self._pending = found if replacing else self._pending + found
        heapq.heapify(self._pending)
        self._count += 0 if replacing else len(found)

    def _results(self, requests: list[int]) -> dict[int, Scored]:
        plan, traces = self.plan, self.locator.traces(requests)
        if plan is None or not traces:
            return {}
        with contextlib.nullcontext() if plan.can_be_shared else self._judging:
            results = score_each(plan, list(traces.values()))
        return {
            request: Scored(trace, result) for (request, trace), result in zip(traces.items(), results, strict=True)
        }

    def _score(self, requests: list[int]) -> None:
        try:
            found = self._results(requests)
        except InputError as error:
            self._fault, self.plan = str(error), None
            return
        if not found:
            return
        with self.locator.database.writing() as db:
            db.executemany(
                f"INSERT OR REPLACE INTO {self.table} SELECT id, 0, time, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ? "
                "FROM requests WHERE id = ?",
                [(*_columns(*scored), request) for request, scored in found.items()],
            )
            db.executemany(
                "INSERT OR REPLACE INTO texts (rowid, question, answer) SELECT id, ?, ? FROM requests WHERE id = ?",
                [(result.question, result.answer, request) for request, (_, result) in found.items()],
            )
        self.changes += 1


def _columns(trace: Trace, result: CaseResult) -> tuple[object, ...]:
    latencies = result.latency_ms or {}
    return (
        seconds_of(trace.timestamp) is not None,
        result.outcome,
        None if result.first_failed_stage == "pass" else result.first_failed_stage,
        result.config_id,
        msgspec.json.encode(result.tags).decode() if result.tags else None,
        result.feedback.rating if result.feedback else None,
        None if trace.session_id is None else str(trace.session_id),
        result.query_id if result.labelled else None,
        result.metrics.get("hallucination_risk"),
        latencies.get("end_to_end", latencies.get("total")),
        trace.cost_usd,
        shortened(result.evidence, 120) if result.evidence else None,
        result.stage_is_estimated,
    )
