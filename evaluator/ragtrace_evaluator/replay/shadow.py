"""Replay a sample of live traffic to a candidate, and keep a paired report current."""

import contextlib
import hashlib
import os
import sqlite3
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import msgspec
from msgspec import Struct

from ragtrace_evaluator.decide.compare import LIVE_CONFIG
from ragtrace_evaluator.decide.evaluation import Evaluation
from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read.history import history_of
from ragtrace_evaluator.read.lines import Reading
from ragtrace_evaluator.read.stored import read_stored
from ragtrace_evaluator.read.times import seconds_of
from ragtrace_evaluator.read.traces import read_block
from ragtrace_evaluator.replay.calling import Caller, CallOptions, connected
from ragtrace_evaluator.replay.following import Follower, lines_from
from ragtrace_evaluator.replay.run import Sessions, ask_again, why_not_replayable
from ragtrace_evaluator.report.files import FORMATS, replacing, write_reports
from ragtrace_evaluator.score.options import Options
from ragtrace_evaluator.score.pipeline import evaluate_with
from ragtrace_exporters.contract import Trace
from ragtrace_exporters.jsontext import dumps

CHECKPOINT_VERSION = 1
_OUTPUTS = ("live.jsonl", "candidate.jsonl")
_POLL_S = 0.5


class Checkpoint(Struct):
    """Replaced as a whole after each batch. Output beyond `lengths` is from a batch that was not finished."""

    schema_version: int
    target: str
    config_id: str
    offsets: dict[str, int] = {}
    lengths: dict[str, int] = {}
    seen: int = 0
    replayed: int = 0
    bad_lines: int = 0
    not_replayable: dict[str, int] = {}
    bytes_read: int = 0
    behind_requests: int = 0
    """An estimate, from the bytes not yet read."""
    behind_seconds: float = 0

    def describe(self) -> str:
        parts = [f"{self.seen:,} live requests seen, {self.replayed:,} replayed"]
        parts += [f"{count:,} not replayable: {reason}" for reason, count in self.not_replayable.items()]
        if self.bad_lines:
            parts.append(f"{self.bad_lines:,} bad lines")
        if self.behind_requests:
            parts.append(f"behind by about {self.behind_requests:,} requests and {self.behind_seconds:,.0f} s")
        return "; ".join(parts)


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
        self._saved_at = -1
        self._sessions = Sessions()

    def run(self, calling: CallOptions, once: bool, interval: float) -> Checkpoint:
        """Until the folder is drained, with `once`, or else until interrupted. It ends with a current report."""
        # A bad option shows now, and not after the first calls.
        evaluate_with([Trace(status="ok")], replace(self._scoring, judge="none", calibration=()))
        with connected(calling, "shadow") as caller, self._locked():
            self._state = self._restore(calling.target, caller.config_id)
            reported, next_report, next_notice = -1, 0.0, 0.0
            with contextlib.suppress(KeyboardInterrupt):
                while True:
                    for _ in self._drain(caller, 4 * calling.concurrency):
                        if self._state.behind_requests and time.monotonic() >= next_notice:
                            self._tell(self._state.describe())
                            next_notice = time.monotonic() + interval
                        if not once and time.monotonic() >= next_report:
                            reported, next_report = self._state.seen, self._report(interval)
                    if once:
                        break
                    if reported != self._state.seen and time.monotonic() >= next_report:
                        reported, next_report = self._state.seen, self._report(interval)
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

    def _drain(self, caller: Caller, batch_size: int) -> Iterator[None]:
        """Work through what is there now. Yields after each checkpoint."""
        state, files = self._state, self._follower.files()
        if not (self._out / "checkpoint.json").exists():
            self._save()
        batch: list[Trace] = []
        for file in files:
            for line in lines_from(file, state.offsets.get(file.key, 0)):
                state.offsets[file.key] = state.offsets.get(file.key, 0) + len(line)
                state.bytes_read += len(line)
                batch += self._chosen(line, caller)
                if len(batch) >= batch_size:
                    self._commit(caller, batch)
                    batch = []
                    yield
        if state.bytes_read != self._saved_at:
            self._commit(caller, batch)
            yield

    def _chosen(self, line: bytes, caller: Caller) -> list[Trace]:
        state, reading = self._state, Reading(skip_bad_lines=True)
        traces = [trace for trace in read_block(line, "", 1, reading) if trace.source not in ("replay", "shadow")]
        state.bad_lines += reading.skipped + len(reading.warnings)
        state.seen += len(traces)
        chosen = []
        for trace in traces:
            trace.trace_id = hashlib.sha256(line).hexdigest()[:32] if trace.trace_id is None else trace.trace_id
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
        return chosen

    def _commit(self, caller: Caller, live: list[Trace]) -> None:
        state = self._state
        replays = list(caller.run(ask_again(trace, False) for trace in live))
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
        except OSError as error:
            raise InputError(f"{self._out}: cannot be written: {error.strerror}; make room, and start again") from None
        state.replayed += len(live)
        unread = sum(max(file.size - state.offsets.get(file.key, 0), 0) for file in self._follower.files())
        state.behind_requests = int(unread * state.seen / max(state.bytes_read, 1))
        newest = seconds_of(live[-1].timestamp) if live and state.behind_requests else None
        state.behind_seconds = max(time.time() - newest, 0) if newest else 0
        self._save()

    def _save(self) -> None:
        with replacing(self._out / "checkpoint.json") as file:
            file.write(msgspec.json.encode(self._state).decode())
        self._saved_at = self._state.bytes_read

    def _report(self, interval: float) -> float:
        """Returns when the next is due. Scoring covers all pairs so far, and gets at most a fifth of the time."""
        started = time.monotonic()
        if self._state.replayed:
            live, candidate = (self._out / name for name in _OUTPUTS)
            self.evaluation = evaluate_with(candidate, replace(self._scoring, baseline=live, jobs=1))
            if self._state.not_replayable or self._state.bad_lines or self._state.behind_requests:
                self.evaluation.summary.warnings.append(f"shadow: {self._state.describe()}")
            write_reports(self.evaluation, self._out, list(FORMATS))
        self._tell(self._state.describe())
        return time.monotonic() + max(interval, 4 * (time.monotonic() - started))
