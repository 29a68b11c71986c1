"""Replay a sample of live traffic to a candidate, and keep a paired report current."""

import contextlib
import hashlib
import os
import sqlite3
import time
from array import array
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import msgspec

from ragtrace_evaluator.decide.compare import LIVE_CONFIG
from ragtrace_evaluator.decide.evaluation import Evaluation
from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.index.database import digest
from ragtrace_evaluator.index.pairs import DAMAGE, GrowingPairs
from ragtrace_evaluator.read.history import history_of
from ragtrace_evaluator.read.lines import Reading
from ragtrace_evaluator.read.stored import read_stored
from ragtrace_evaluator.read.times import seconds_of
from ragtrace_evaluator.read.traces import read_block
from ragtrace_evaluator.replay.calling import Caller, CallOptions, connected
from ragtrace_evaluator.replay.checkpoint import CHECKPOINT_VERSION, Checkpoint
from ragtrace_evaluator.replay.exchange import Ask
from ragtrace_evaluator.replay.following import Follower
from ragtrace_evaluator.replay.run import Sessions, ask_again, why_not_replayable
from ragtrace_evaluator.report.files import replacing
from ragtrace_evaluator.report.growing import update_reports
from ragtrace_evaluator.score.options import Options
from ragtrace_evaluator.score.pipeline import evaluate_with
from ragtrace_exporters.contract import Trace
from ragtrace_exporters.jsontext import dumps

_OUTPUTS = ("live.jsonl", "candidate.jsonl")
_MARKS = ".replayed"
"""Eight bytes for each pair, by which a second copy of its request is known."""
_POLL_S = 0.5
_TRIES = 4
"""So many refusals in a row may still be the requests' own fault."""


class Shadow:
    def __init__(self, traces: Path, out: Path, sample: float, scoring: Options, tell: Callable[[str], object]) -> None:
        if not traces.exists():
            raise InputError(f"{traces}: no such file or folder; check --traces")
        if traces.resolve() == out.resolve():
            raise InputError(f"--out {out}: is the trace folder; choose another")
        self._follower, self._out, self._sample, self._scoring, self._tell = (
            Follower(traces, out),
            out,
            sample,
            scoring,
            tell,
        )
        self.evaluation: Evaluation | None = None
        self._saved = b""
        self._sessions = Sessions()
        self._pairs: GrowingPairs | None = None

    def close(self) -> None:
        """`evaluation` can show its cases until then."""
        if self._pairs is not None:
            self._pairs.close()

    def run(self, calling: CallOptions, once: bool, interval: float) -> Checkpoint:
        """Until the folder is drained, with `once`, or else until interrupted. It ends with a current report."""
        # A bad option shows now, and not after the first calls.
        evaluate_with([Trace(status="ok")], replace(self._scoring, judge="none", calibration=()))
        with connected(calling, "shadow") as caller, self._locked():
            self._state = self._restore(calling.target, caller.config_id)
            self._marks = self._read_marks()
            reported, next_report, next_notice = (-1, 0), 0.0, 0.0
            with contextlib.suppress(KeyboardInterrupt):
                while True:
                    for _ in self._drain(caller, 4 * calling.concurrency):
                        if self._state.behind_requests and time.monotonic() >= next_notice:
                            self._tell(self._state.describe())
                            next_notice = time.monotonic() + interval
                        if not once and time.monotonic() >= next_report:
                            reported, next_report = self._state.news, self._report(interval)
                    if once:
                        break
                    if reported != self._state.news and time.monotonic() >= next_report:
                        reported, next_report = self._state.news, self._report(interval)
                    time.sleep(_POLL_S)
            self._state = self._restore(calling.target, caller.config_id)
            self._report(interval)
        return self._state

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        """SQLite's lock works on every platform, and dies with its process."""
        try:
            self._out.mkdir(mode=0o700, parents=True, exist_ok=True)
            lock = sqlite3.connect(self._out / ".lock", timeout=1, isolation_level=None)
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"{self._out}: cannot be written: {error}; choose another --out") from None
        with contextlib.closing(lock):
            try:
                lock.execute("BEGIN EXCLUSIVE")
            except sqlite3.Error:
                raise InputError(
                    f"{self._out}: another `ragtrace shadow` is writing here; choose another --out"
                ) from None
            yield

    def _restore(self, target: str, config_id: str) -> Checkpoint:
        path = self._out / "checkpoint.json"
        if not path.exists():
            if any((self._out / name).exists() for name in _OUTPUTS):
                raise InputError(f"{self._out}: has results but no checkpoint.json; choose another --out")
            return Checkpoint(CHECKPOINT_VERSION, target, config_id)
        state = read_stored(path, Checkpoint, CHECKPOINT_VERSION, "choose another --out to start over")
        if state.replayed and (state.target, state.config_id) != (target, config_id):
            raise InputError(
                f"{self._out}: holds the shadow of {state.target} as {state.config_id}; choose another --out"
            )
        for name in _OUTPUTS:
            file, length = self._out / name, state.lengths.get(name, 0)
            if (size := file.stat().st_size if file.exists() else 0) < length:
                raise InputError(f"{file}: is shorter than the checkpoint says; choose another --out to start over")
            if size > length:
                os.truncate(file, length)
        state.target, state.config_id = target, config_id
        return state

    def _read_marks(self) -> set[int]:
        path, size = self._out / _MARKS, 8 * self._state.replayed
        if not path.exists() or path.stat().st_size < size:
            path.write_bytes(array("q", map(_mark, self._written("live.jsonl"))))
        os.truncate(path, size)
        return set(array("q", path.read_bytes()))

    def _written(self, name: str) -> Iterator[Trace]:
        if self._state.replayed:
            with open(self._out / name, "rb") as file:
                yield from (trace for line in file for trace in read_block(line, name, 1, Reading()))

    def _answered(self) -> Ask | None:
        """The latest request that the candidate has answered."""
        fine = deque((trace.replay_of for trace in self._written("candidate.jsonl") if trace.status == "ok"), 1)
        live = (trace for trace in self._written("live.jsonl") if str(trace.trace_id) in fine)
        return next((ask_again(trace, False) for trace in live), None)

    def _drain(self, caller: Caller, batch_size: int) -> Iterator[None]:
        """Work through what is there now. Yields after each checkpoint."""
        state = self._state
        if not (self._out / "checkpoint.json").exists():
            self._save()
        batch: list[Trace] = []
        for line in self._follower.new_lines(state):
            state.bytes_read += len(line)
            batch += self._chosen(line, caller)
            if len(batch) >= batch_size:
                self._commit(caller, batch)
                batch = []
                yield
        if msgspec.json.encode(state) != self._saved:
            self._commit(caller, batch)
            yield

    def _chosen(self, line: bytes, caller: Caller) -> list[Trace]:
        state, reading = self._state, Reading(skip_bad_lines=True)
        traces = [trace for trace in read_block(line, "", 1, reading) if trace.source not in ("replay", "shadow")]
        state.bad_lines += reading.skipped + len(reading.warnings)
        chosen = []
        for trace in traces:
            trace.trace_id = hashlib.sha256(line).hexdigest()[:32] if trace.trace_id is None else trace.trace_id
            if _mark(trace) in self._marks:
                state.repeated += 1
                continue
            state.seen += 1
            lacks_history = self._sessions.lacks_history(trace)
            if int.from_bytes(hashlib.sha256(str(trace.trace_id).encode()).digest()[:7]) < self._sample * 2**56:
                reason = why_not_replayable(trace) or (caller.no_history if history_of(trace) else None)
                if lacks_history and not reason:
                    # Asked bare, it would count against the candidate.
                    reason = "it follows others in its session, and its history was not recorded"
                if reason:
                    state.not_replayable[reason] = state.not_replayable.get(reason, 0) + 1
                else:
                    chosen.append(trace)
                    self._marks.add(_mark(trace))
        return chosen

    def _commit(self, caller: Caller, live: list[Trace]) -> None:
        state = self._state
        replays = list(caller.run((ask_again(trace, False) for trace in live), self._answered, _TRIES))
        for trace in live:
            # Production may be several configs, and a comparison has one baseline.
            trace.versions = {
                **(trace.versions or {}),
                **({} if trace.config_id is None else {LIVE_CONFIG: trace.config_id}),
            }
            trace.config_id = "live"
        try:
            for name, traces in zip(_OUTPUTS, (live, replays), strict=True):
                with open(self._out / name, "ab", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
                    file.write(b"".join(dumps(trace) + b"\n" for trace in traces))
                    file.flush()
                    os.fsync(file.fileno())
                    state.lengths[name] = file.tell()
            with open(self._out / _MARKS, "ab") as file:
                file.write(array("q", map(_mark, live)))
        except OSError as error:
            raise InputError(f"{self._out}: cannot be written: {error.strerror}; make room, and start again") from None
        state.replayed += len(live)
        unread = self._follower.unread_bytes(state)
        state.behind_requests = int(unread * state.seen / max(state.bytes_read, 1))
        newest = seconds_of(live[-1].timestamp) if live and state.behind_requests else None
        state.behind_seconds = max(time.time() - newest, 0) if newest else 0
        self._save()

    def _save(self) -> None:
        self._saved = msgspec.json.encode(self._state)
        with replacing(self._out / "checkpoint.json") as file:
            file.write(self._saved.decode())

    def _report(self, interval: float) -> float:
        """Returns when the next is due. Reports get at most a fifth of the time."""
        started = time.monotonic()
        if self._state.replayed:
            live, candidate = (self._out / name for name in _OUTPUTS)
            pairs = self._pairs = self._pairs or GrowingPairs(live, candidate, self._scoring, self._out / ".scores")
            try:
                self._write_reports(pairs)
            except DAMAGE:
                pairs.forget()
                try:
                    self._write_reports(pairs)
                except sqlite3.Error as error:
                    raise InputError(f"{self._out}: cannot be written: {error}; make room, and start again") from None
        self._tell(self._state.describe())
        return time.monotonic() + max(interval, 4 * (time.monotonic() - started))

    def _write_reports(self, pairs: GrowingPairs) -> None:
        self.evaluation = pairs.evaluate()
        if self._state.has_gaps:
            self.evaluation.summary.warnings.append(f"shadow: {self._state.describe()}")
        update_reports(self.evaluation, self._out, pairs.generation)


def _mark(trace: Trace) -> int:
    return digest(repr((str(trace.trace_id), trace.timestamp, trace.question)))
