"""Hold received spans in the journal until their request is whole, then write its line."""

import math
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import get_args

from ragtrace_evaluator.collect.delivery import deliver
from ragtrace_evaluator.collect.journal import Journal, Parcel, Settings, journal_of, packed
from ragtrace_evaluator.collect.readiness import ends_the_wait, lacks_stages, sort_out
from ragtrace_evaluator.errors import InputError
from ragtrace_exporters.attributes import CONFIG_ID
from ragtrace_exporters.dialects import read_step
from ragtrace_exporters.flatten import Flattener
from ragtrace_exporters.jsontext import dumps
from ragtrace_exporters.losses import count_fault, say_once
from ragtrace_exporters.otlp.decode import Reject
from ragtrace_exporters.privacy import Capture, Privacy
from ragtrace_exporters.sensitive import mask_pii
from ragtrace_exporters.sink import JsonlSink, feedback_beside
from ragtrace_exporters.step import SpanData

_TICK_S = 0.1
_TRACES_AT_ONCE = 200
_MAX_NAME_CHARS = 1000


class Unavailable(Exception):
    """Nothing of the batch was taken, and the sender should try again."""


@dataclass
class Counts:
    lines: int = 0
    resent_spans: int = 0
    unused_spans: int = 0
    """Spans that belonged to no RAG request, or came after their request's line."""
    rejected_spans: int = 0
    waiting_spans: int = 0


@dataclass(frozen=True)
class Receipt:
    """OTLP's partial success. Without a message, all was taken."""

    rejected: int = 0
    message: str = ""


class WaitingRoom:
    """A trace is flattened `settle` seconds after its last span, once its root is in, or else after `expire_after`.

    One transaction swaps its spans for its lines, and a second drops the lines once their file has them.
    """

    def __init__(self, flattener: Flattener, out: Path, settle: float, expire_after: float, max_bytes: int) -> None:
        self.counts = Counts()
        self.fault: str | None = None
        """Why lines cannot be written at present."""
        self._traces, self._ratings = JsonlSink(out), JsonlSink(feedback_beside(out))
        try:
            self._traces.check()
        except OSError as error:
            raise InputError(f"{out}: cannot be written: {error.strerror}; choose another --out") from None
        self._journal = Journal(journal_of(out.expanduser().absolute()))
        self._flattener = flattener
        self._settings = Settings(flattener.config_id, flattener.privacy.capture, flattener.privacy.mask is not None)
        self._settle, self._expire_after, self._max_bytes = settle, expire_after, max_bytes
        self._lock = threading.Lock()
        self._opened = time.time()
        self.counts.waiting_spans = self._journal.waiting()[0]

    def take(self, decode: Callable[[Reject], list[SpanData]]) -> Receipt:
        """Blocks until the batch is on disk. One batch is decoded at a time, which bounds memory."""
        reasons: list[str] = []
        with self._lock:
            if self.fault:
                raise Unavailable("traces cannot be written; send again shortly")
            try:
                if self._journal.waiting()[1] >= self._max_bytes:
                    raise Unavailable("too many spans are waiting; send again shortly")
                self._store(list(_entries(decode(reasons.append), reasons.append)))
            except sqlite3.Error as error:
                say_once(f"{self._journal.path}: {error}; senders are told to try again")
                raise Unavailable("spans cannot be stored; send again shortly") from None
            self.counts.rejected_spans += len(reasons)
        if reasons:
            say_once("some spans are invalid and were rejected; /healthz counts them, and their senders are told why")
        return Receipt(len(reasons), "; ".join(list(dict.fromkeys(reasons))[:5]))

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Write lines in the background, and at the end those of all requests that are whole."""
        stop = threading.Event()

        def work() -> None:
            pause = 0.0
            while not stop.wait(pause):
                pause = 0.001 if self._write(self._due) else _TICK_S

        worker = threading.Thread(target=work, daemon=True)
        worker.start()
        try:
            yield
        finally:
            stop.set()
            worker.join()
            self._drain()

    def _store(self, entries: list[tuple[SpanData, bool, bytes]]) -> None:
        journal, resent = self._journal, 0
        whole: dict[int, bool] = {}
        with journal.transaction():
            now = time.time()
            for span, is_root, data in entries:
                if not journal.add_span(span.trace_id, span.span_id, data, now):
                    resent += 1
                elif not whole.get(span.trace_id):
                    whole[span.trace_id] = is_root or journal.is_in_line(span.trace_id, span.parent_id or 0)
            for trace_id, is_whole in whole.items():
                settings = _stricter(journal.settings(trace_id) or self._settings, self._settings)
                journal.touch(trace_id, is_whole, settings, now)
            waiting = journal.waiting()[0]
        self.counts.resent_spans += resent
        self.counts.waiting_spans = waiting

    def _due(self) -> tuple[list[int], float]:
        """Traces to flatten, and the time of arrival up to which spans stop waiting for a root."""
        now = time.time()

        def ago(seconds: float) -> float:
            # No span could arrive while we were down, so every wait starts again with us.
            return now - seconds if not 0 <= now - self._opened < seconds else -math.inf

        overdue = ago(self._expire_after)
        settled = self._journal.quiet_since(ago(self._settle), _TRACES_AT_ONCE)
        if not settled and self._journal.waiting()[1] >= self._max_bytes:
            # Traces without a root must not keep the room full for good.
            overdue = max(overdue, ago(4 * self._settle))
        return list(dict.fromkeys(settled + self._journal.waiting_since(overdue, _TRACES_AT_ONCE))), overdue

    def _drain(self) -> None:
        def due() -> tuple[list[int], float]:
            found: list[int] = []
            while whole and len(found) < _TRACES_AT_ONCE:
                trace_id = whole.pop()
                if not lacks_stages([read_step(span) for span, _ in self._journal.spans(trace_id)]):
                    found.append(trace_id)
            return found, -math.inf

        with self._lock:
            try:
                whole = self._journal.quiet_since(math.inf)[::-1]
            except sqlite3.Error:
                whole = []  # the attempt to write meets the same fault, and reports it
        while self._write(due):
            pass

    def _write(self, due: Callable[[], tuple[list[int], float]]) -> bool:
        """Whether there may be more to write."""
        with self._lock:
            try:
                self._deliver()
                with self._journal.transaction():
                    trace_ids, overdue = due()
                    unused = self._flatten(trace_ids, overdue)
                    waiting = self._journal.waiting()[0]
                self.counts.unused_spans += unused
                self.counts.waiting_spans = waiting
                self._deliver()
            except (OSError, sqlite3.Error) as error:
                self.fault = getattr(error, "strerror", None) or str(error)
                say_once(f"traces cannot be written: {self.fault}; senders are told to try again")
                return False
            self.fault = None
        return bool(trace_ids)

    def _deliver(self) -> None:
        with self._journal.transaction():
            parcels = self._journal.outbox()
            for parcel in parcels:
                deliver(parcel)
            if parcels:
                self._journal.clear_outbox()
        self.counts.lines += sum(parcel.traces for parcel in parcels)

    def _flatten(self, trace_ids: list[int], overdue: float) -> int:
        """Returns the number of spans that went into no line."""
        lines: list[bytes] = []
        ratings: list[bytes] = []
        unused = sum(self._flatten_one(trace_id, overdue, lines, ratings) for trace_id in trace_ids)
        for sink, items, traces in ((self._traces, lines, len(lines)), (self._ratings, ratings, 0)):
            if items:
                text = b"\n".join(items) + b"\n"
                self._journal.post(Parcel(*sink.reserve(len(text)), text, traces))
        return unused

    def _flatten_one(self, trace_id: int, overdue: float, lines: list[bytes], ratings: list[bytes]) -> int:
        spans = self._journal.spans(trace_id)
        arrived = {span.span_id: moment for span, moment in spans}
        ready, late = sort_out(
            [read_step(span) for span, _ in spans],
            lambda span_id: self._journal.is_in_line(trace_id, span_id),
            lambda step: arrived[step.span_id] <= overdue,
        )
        settings = _stricter(self._journal.settings(trace_id) or self._settings, self._settings)
        privacy = Privacy(settings.capture, mask_pii if settings.mask else None)
        flattener = replace(self._flattener, config_id=settings.config_id, privacy=privacy, native_privacy=privacy)
        try:
            made = [dumps(trace) for trace in flattener.traces(ready)]
        except Exception as error:
            count_fault(error)
            made = []
        rated = [step.feedback for step in ready if step.feedback is not None]
        for item in rated:
            privacy.apply_to_feedback(item)
        lines += made
        ratings += map(dumps, rated)
        outcomes = [(step.span_id, bool(made)) for step in ready] + [(step.span_id, True) for step in late]
        self._journal.retire(trace_id, outcomes)
        return len(late) + (0 if made else len(ready) - len(rated))


def _entries(spans: list[SpanData], reject: Reject) -> Iterator[tuple[SpanData, bool, bytes]]:
    """Each span is read once before it is stored, so that the journal holds none that cannot be."""
    for span in spans:
        # A batch states these once, and the journal with every span. Nothing else of the resource is read.
        config_id = span.resource.get(CONFIG_ID)
        span.resource = {CONFIG_ID: config_id[:_MAX_NAME_CHARS]} if isinstance(config_id, str) else {}
        span.scope = span.scope[:_MAX_NAME_CHARS]
        try:
            data = packed(span)
            yield span, ends_the_wait(read_step(span)), data
        except Exception:
            reject("a span has an attribute that cannot be read")


def _stricter(first: Settings, second: Settings) -> Settings:
    capture = min(first.capture, second.capture, key=get_args(Capture).index)
    return Settings(first.config_id, capture, first.mask or second.mask)
