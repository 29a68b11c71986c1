"""Run a golden set, or captured traffic, through a candidate."""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.measure.refusal import RefusalReader
from ragtrace_evaluator.read.columns import require_columns
from ragtrace_evaluator.read.golden import GoldenSet
from ragtrace_evaluator.read.history import history_of
from ragtrace_evaluator.read.inputs import Inputs
from ragtrace_evaluator.read.lines import Reading
from ragtrace_evaluator.read.sources import expand
from ragtrace_evaluator.read.traces import read_traces
from ragtrace_evaluator.replay.calling import CallOptions, connected
from ragtrace_evaluator.replay.exchange import Ask
from ragtrace_exporters.contract import Trace, chunk_ids
from ragtrace_exporters.readers.values import identifier
from ragtrace_exporters.sink import JsonlSink

_MOST_SESSIONS = 100_000


@dataclass
class Replayed:
    traces: int = 0
    resumed: int = 0
    errors: int = 0
    retries: int = 0
    bare: int = 0
    """Follow-ups that were asked without their earlier turns, which the traces lack."""
    flaky: int = 0
    """Cases whose repeats differ in status, behaviour, context or citations."""
    not_replayable: Counter[str] = field(default_factory=Counter)


def why_not_replayable(trace: Trace) -> str | None:
    altered = trace.altered or {}
    for key in ("question", "user_context", "history"):
        if key in altered:
            return f"its {key} was {altered[key]}"
    if not trace.question:
        return "its question was not captured"
    return None if trace.trace_id is not None or trace.query_id is not None else "it has no trace_id"


class Sessions:
    """Notices the follow-ups whose traces have no history, as when the app keeps it in a store of its own."""

    def __init__(self) -> None:
        self._seen: dict[str, None] = {}

    def lacks_history(self, trace: Trace) -> bool:
        if trace.session_id is None:
            return False
        known = (name := str(trace.session_id)) in self._seen
        self._seen[name] = None
        if len(self._seen) > _MOST_SESSIONS:
            self._seen = dict.fromkeys(islice(self._seen, _MOST_SESSIONS // 2, None))
        return known and history_of(trace) is None


def ask_again(trace: Trace, lacks_history: bool) -> Ask:
    query_id, trace_id = (None if name is None else str(name) for name in (trace.query_id, trace.trace_id))
    ask = Ask(trace.question or "", query_id, trace_id, trace.user_context, trace.attributes, tuple(trace.tags or ()))
    user = None if trace.user_id is None or "user_id" in (trace.altered or ()) else str(trace.user_id)
    return ask._replace(history=tuple(history_of(trace) or ()), user_id=user, lacks_history=lacks_history)


def replay(
    calling: CallOptions,
    inputs: Inputs,
    golden: str | None,
    traces: Sequence[str],
    out: Path,
    *,
    tags: Sequence[str] = (),
    limit: int | None = None,
    repeats: int = 1,
    resume: bool | None = None,
    progress: Callable[[int, int], object] = lambda done, total: None,
) -> Replayed:
    """Without `resume`, a run that was interrupted goes on, and one that finished is done anew."""
    result = Replayed()
    if out.suffix != ".jsonl":
        raise InputError(f"--out {out}: must be a .jsonl file")
    found = _from_golden(inputs.golden(golden)) if golden else _from_traces(inputs, traces, result.not_replayable)
    if golden:
        require_columns(inputs.reading)
    inputs.spare(out)
    chosen = list(islice((ask for ask in found if not tags or set(tags) & set(ask.tags)), limit))
    if not chosen:
        reason = next(iter(result.not_replayable), f"none has the tag {' or '.join(tags)}")
        raise InputError(f"no request can be replayed: {reason}")
    asks = [ask._replace(repeat=repeat, tags=() if golden else ask.tags) for repeat in range(repeats) for ask in chosen]

    marker, sink = out.with_name(f".{out.name}.unfinished"), JsonlSink(out)
    with connected(calling, "replay") as caller:
        if caller.no_history and (follow_ups := sum(bool(ask.history) for ask in chosen)):
            if follow_ups == len(chosen):
                raise InputError(f"no request can be replayed: {caller.no_history}")
            result.not_replayable[caller.no_history] = follow_ups
            asks = [ask for ask in asks if not ask.history]
        result.bare = sum(ask.lacks_history for ask in chosen)
        run = hashlib.sha256(repr((calling.target, caller.config_id, calling.keys)).encode()).hexdigest()
        if resume is None and marker.is_file() and marker.read_text() != run:
            raise InputError(
                f"{out}: is the unfinished replay of another target or config; give --restart or another --out"
            )
        resuming = out.is_file() and (marker.is_file() if resume is None else resume)
        done = Counter(map(_key, _written(out))) if resuming else Counter[tuple[object, ...]]()
        pending = []
        for ask in asks:
            done[key := (ask.query_id, ask.replay_of, ask.repeat)] -= 1
            pending += [ask] * (done[key] < 0)
        result.resumed = len(asks) - len(pending)
        for number, trace in enumerate(caller.run(pending, lambda: _answered(asks, out) if resuming else None)):
            if not number:
                # Only now, when the target has proved usable, do earlier results give way.
                _begin(out, marker, run, resuming)
            if not sink.write(trace):
                raise InputError(f"{out}: cannot be written; make room, and run the same command to go on")
            progress(1, len(pending))
        sink.close()
    marker.unlink(missing_ok=True)
    _count(_written(out), result)
    return result


def _answered(asks: Iterable[Ask], out: Path) -> Ask | None:
    fine = {_key(trace) for trace in _written(out) if trace.status == "ok"}
    return next((ask for ask in asks if (ask.query_id, ask.replay_of, ask.repeat) in fine), None)


def _begin(out: Path, marker: Path, run: str, resuming: bool) -> None:
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        if resuming:
            with out.open("r+b") as file:
                file.truncate(sum(len(line) for line in file if line.endswith(b"\n")))
        else:
            out.unlink(missing_ok=True)
        marker.write_text(run)
    except OSError as error:
        raise InputError(f"{out}: cannot be written: {error.strerror}; choose another --out") from None


def _from_golden(golden: GoldenSet) -> Iterator[Ask]:
    for position, case in enumerate(golden):
        if not case.question:
            raise InputError(f"{golden.place(position)}: field 'question': is empty, so the case cannot be replayed")
        user = identifier((case.metadata or {}).get("user_id"))
        yield Ask(case.question, case.id, None, case.user_context, case.metadata, case.tags, 0, case.history, user)


def _from_traces(inputs: Inputs, locations: Sequence[str], not_replayable: Counter[str]) -> Iterator[Ask]:
    given, sessions = inputs.traces(locations), Sessions()

    def asks() -> Iterator[Ask]:
        for batch in given.distinct_batches(inputs.reading):
            for trace in batch:
                lacks_history = sessions.lacks_history(trace)
                if reason := why_not_replayable(trace):
                    not_replayable[reason] += 1
                else:
                    yield ask_again(trace, lacks_history)

    return asks()


def _written(out: Path) -> Iterator[Trace]:
    [source] = expand([out], "replayed traces")
    return (trace for batch in read_traces(source, "lines", Reading()) for trace in batch)


def _key(trace: Trace) -> tuple[object, ...]:
    return trace.query_id, trace.replay_of, (trace.attributes or {}).get("replay_repeat", 0)


def _count(traces: Iterable[Trace], result: Replayed) -> None:
    outcomes: dict[tuple[object, ...], set[int]] = {}
    refusals = RefusalReader()
    for trace in traces:
        result.traces += 1
        result.errors += trace.status != "ok"
        result.retries += (trace.attributes or {}).get("replay_retries", 0)
        behavior = trace.expected_behavior_observed or refusals.behavior(trace.answer or "")
        evidence = (
            frozenset(chunk_ids(chunks or ()))
            for chunks in (trace.context_chunks or trace.retrieved_chunks, trace.citations)
        )
        outcomes.setdefault(_key(trace)[:2], set()).add(hash((trace.status, behavior, *evidence)))
    result.flaky = sum(len(found) > 1 for found in outcomes.values())
