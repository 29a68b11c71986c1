"""The span processor that writes one trace line per request."""

import os
import threading
import time
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from opentelemetry.context import Context, get_value
from opentelemetry.sdk.trace import ReadableSpan, Span, SpanProcessor
from opentelemetry.trace import StatusCode

from ragtrace_exporters import attributes as names
from ragtrace_exporters.contract import REPLAY_VARIABLE, Trace
from ragtrace_exporters.dialects import describe_error, read_step
from ragtrace_exporters.flatten import Flattener
from ragtrace_exporters.losses import count_fault, count_loss
from ragtrace_exporters.prices import Prices, UserPrices
from ragtrace_exporters.privacy import Capture, Mask, Privacy
from ragtrace_exporters.sampling import Sampling
from ragtrace_exporters.sink import MAX_FILE_BYTES, JsonlSink
from ragtrace_exporters.step import SpanData, Step

MAX_SPANS_PER_REQUEST = 10_000


@dataclass(slots=True, eq=False)
class _Open:
    """A request in progress: a `request` span, or any other span with no parent here, and all below it."""

    root: Span
    native: bool
    wanted: bool
    since: float
    running: set[int] = field(default_factory=set)
    span_ids: list[int] = field(default_factory=list)
    steps: list[Step] = field(default_factory=list)


class TraceExporter(SpanProcessor):
    """Add this to a TracerProvider to get trace lines from ragtrace's spans and from other instrumentors'.

    It sees spans as they end, ahead of any batch queue, and writes a request's line before its root returns.

    Args:
        traces: A folder, a `.jsonl` file, or a function that takes each `Trace`.
        config_id: For requests whose spans name none.
        versions: Defaults for each line's `versions`.
        capture: How much text is kept: `ids`, `answer`, `context` or `all`.
        mask: Applied to every text that is kept.
        prices: Model to US dollars per million tokens, as `{"input": 0.15, "output": 0.60}`.
        sample_rate: The share of other instrumentors' requests to keep. ragtrace's own are sampled at their start.
        max_file_bytes: The size at which a folder's file is rotated.
        max_open_requests: Beyond this many unfinished requests, the oldest is written as cancelled.
        expire_after: Seconds after which an unfinished request is written as cancelled.
    """

    def __init__(
        self,
        traces: str | os.PathLike[str] | Callable[[Trace], object],
        *,
        config_id: str | None = None,
        versions: Mapping[str, str] | None = None,
        capture: Capture = "answer",
        mask: Mask | None = None,
        prices: UserPrices | None = None,
        sample_rate: float = 1.0,
        max_file_bytes: int = MAX_FILE_BYTES,
        max_open_requests: int = 10_000,
        expire_after: float = 900.0,
    ) -> None:
        if not 0 <= sample_rate <= 1:
            raise ValueError(f"sample_rate={sample_rate!r} must be from 0 to 1")
        if callable(traces):
            self._sink, self._write = None, traces
        elif os.environ.get(REPLAY_VARIABLE) == "1":
            self._sink, self._write = None, lambda trace: None  # replayed requests are not production's
        else:
            self._sink = JsonlSink(traces, max_file_bytes)
            self._write = self._sink.write
        privacy = Privacy(capture, mask)
        self._flattener = Flattener(config_id, versions or {}, privacy, self._for_own_spans(privacy), Prices(prices))
        self._sampling, self._max_open, self._expire_after = Sampling(sample_rate), max_open_requests, expire_after
        self._accepting = True
        self._start_over()
        _exporters.add(self)

    def on_start(self, span: Span, parent_context: Context | None = None) -> None:
        try:
            for request in self._track(span, parent_context):
                self._give_up(request)
        except Exception as error:
            count_fault(error)

    def on_end(self, span: ReadableSpan) -> None:
        try:
            span_id = span.context.span_id
            request = self._by_span.get(span_id)
            if request is None:
                return
            if request.wanted:
                request.steps.append(self._read(span))
            with self._lock:
                request.running.discard(span_id)
                ended = span_id == request.span_ids[0] if request.native else not request.running
                ended = ended and self._release(request)
            if ended:
                self._emit(request)
        except Exception as error:
            count_fault(error)

    def force_flush(self, timeout_millis: int = 30_000) -> bool:
        """Finished requests are on disk already, so this only lets go of the expired ones."""
        with self._lock:
            overdue = self._overdue(time.monotonic())
        for request in overdue:
            self._give_up(request)
        return True

    def stop_accepting(self) -> None:
        """Take no new requests, and still write those under way. A provider cannot drop a processor."""
        self._accepting = False
        if self._sink is not None:
            self._sink.close()

    def shutdown(self) -> None:
        with self._lock:
            unfinished = [request for request in list(self._open) if self._release(request)]
        for request in unfinished:
            self._give_up(request)
        self.stop_accepting()

    def _read(self, span: ReadableSpan) -> Step:
        return read_step(span_data(span))

    def _flattened(self, trace: Trace, steps: list[Step]) -> None:
        """Called for each line that was written."""

    def _for_own_spans(self, privacy: Privacy) -> Privacy | None:
        return privacy

    def _start_over(self) -> None:
        # Re-entrant: the garbage collector can end a dropped stream's span while this thread holds the lock.
        self._lock = threading.RLock()
        self._open: dict[_Open, None] = {}
        self._by_span: dict[int, _Open] = {}

    def _track(self, span: Span, parent_context: Context | None) -> list[_Open]:
        """Join the span to its request. Returns the requests that must make room."""
        span_id, parent = span.context.span_id, span.parent
        overdue: list[_Open] = []
        with self._lock:
            request = self._by_span.get(parent.span_id) if parent is not None else None
            if request is None or not request.native:
                native = (span.attributes or {}).get(names.STAGE) == "request"
                # A web server's span may have been sampled, and the request inside it not.
                if request is None or native or (request.wanted and get_value(names.SKIPPED_REQUEST, parent_context)):
                    if not self._accepting:
                        return overdue
                    now = time.monotonic()
                    request = _Open(span, native, native or self._samples(span, parent_context), now)
                    self._open[request] = None
                    overdue = self._overdue(now)
            request.running.add(span_id)
            request.span_ids.append(span_id)
            self._by_span[span_id] = request
            if len(request.span_ids) > MAX_SPANS_PER_REQUEST and self._release(request):
                overdue.append(request)
        return overdue

    def _samples(self, span: Span, parent_context: Context | None) -> bool:
        if get_value(names.SKIPPED_REQUEST, parent_context):
            return False
        parent = span.parent
        if self._sampling.follows_parent and parent is not None and parent.is_remote and parent.trace_flags.sampled:
            return True
        return self._sampling.keeps_trace(span.context.trace_id)

    def _overdue(self, now: float) -> list[_Open]:
        overdue = []
        while oldest := next(iter(self._open), None):
            if len(self._open) <= self._max_open and now - oldest.since < self._expire_after:
                break
            if self._release(oldest):
                overdue.append(oldest)
        return overdue

    def _release(self, request: _Open) -> bool:
        """Forget a request. False when another caller did so first."""
        if self._open.pop(request, False) is False:
            return False
        for span_id in request.span_ids:
            self._by_span.pop(span_id, None)
        return True

    def _give_up(self, request: _Open) -> None:
        if request.span_ids[0] in request.running and request.wanted:
            root = read_step(span_data(request.root))
            root.status = "cancelled"
            root.warn("the request never finished: it expired, had to make room, or its process ended")
            request.steps.append(root)
        if self._emit(request):
            count_loss("unfinished_requests", "a request never finished, and was written as far as it got")

    def _emit(self, request: _Open) -> bool:
        traces = list(self._flattener.traces(request.steps))
        for trace in traces:
            self._write(trace)
            self._flattened(trace, request.steps)
        return bool(traces)


def span_data(span: ReadableSpan) -> SpanData:
    context, parent, error = span.context, span.parent, None
    # A plain copy: each look-up in the SDK's own mapping costs several Python calls.
    attributes = span.attributes.copy()  # type: ignore[attr-defined]
    if span.status.status_code is StatusCode.ERROR:
        events = [event.attributes or {} for event in span.events if event.name == "exception"]
        error = describe_error(span.status.description, attributes, events)
    return SpanData(
        context.trace_id,
        context.span_id,
        parent.span_id if parent is not None else None,
        span.name,
        span.start_time or 0,
        span.end_time,
        attributes,
        error,
        span.dropped_attributes,
        span.resource.attributes,
        span.instrumentation_scope.name if span.instrumentation_scope else "",
    )


_exporters: "weakref.WeakSet[TraceExporter]" = weakref.WeakSet()


def _forget_parents_requests() -> None:
    for exporter in _exporters:
        exporter._start_over()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_parents_requests)
