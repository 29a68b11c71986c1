"""Send spans to a collector through OpenTelemetry's own exporters, masked, and never holding up the app."""

import contextlib
import functools
import importlib
import logging
import multiprocessing.util
import os
import threading
import time
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import Any
from urllib.parse import urlsplit

from opentelemetry.context import Context
from opentelemetry.sdk.trace import ReadableSpan, Span, SpanProcessor
from opentelemetry.sdk.trace.export import BatchSpanProcessor, SpanExporter, SpanExportResult

from ragtrace_exporters.losses import count_fault, count_loss
from ragtrace_exporters.otlp.batches import batches
from ragtrace_exporters.otlp.copies import as_sampled
from ragtrace_exporters.otlp.environment import exporter_setting, protocol_in_environment, without_bad_values
from ragtrace_exporters.otlp.sampled import SampledSpans
from ragtrace_exporters.otlp.scrub import scrubbed
from ragtrace_exporters.privacy import Privacy
from ragtrace_exporters.sampling import Sampling

_QUEUE_SIZE = 16_384
_DELAY_MS = 500
_EXIT_WAIT_S = 3.0
_CLIENT_LOGGERS = (
    "opentelemetry.exporter.otlp.proto.http.trace_exporter",
    "opentelemetry.exporter.otlp.proto.grpc.exporter",
)
_IMPORTED_BY_FIRST_SEND = {
    "http/protobuf": ("encodings.idna", "netrc"),
    "grpc": ("grpc._channel", "grpc._simple_stubs"),
}
_repeating = ContextVar("ragtrace_repeating", default=False)


class OtlpSender(SpanProcessor):
    """The SDK's batch processor, with its silent drops counted and its waits bounded."""

    def __init__(self, endpoint: str | None, protocol: str | None, privacy: Privacy, sampling: Sampling) -> None:
        protocol = (protocol or protocol_in_environment()).strip().lower()
        if protocol not in ("http/protobuf", "grpc"):
            raise ValueError(f"the OTLP protocol {protocol!r} is not supported: use 'http/protobuf' or 'grpc'")
        if endpoint and protocol != "grpc" and urlsplit(endpoint).scheme not in ("http", "https"):
            raise ValueError(f"otlp_endpoint={endpoint!r} must be a base URL, such as 'http://localhost:4318'")
        self._exporter = _Exporter(endpoint, protocol, privacy)
        self._capacity = int(os.environ.get("OTEL_BSP_MAX_QUEUE_SIZE") or _QUEUE_SIZE)
        batch = min(int(os.environ.get("OTEL_BSP_MAX_EXPORT_BATCH_SIZE") or 512), self._capacity + 1024)
        self._delay_ms = max(int(os.environ.get("OTEL_BSP_SCHEDULE_DELAY") or _DELAY_MS), 1)
        # Room to spare, so that the processor's own silent drop is never reached.
        self._batches = BatchSpanProcessor(self._exporter, self._capacity + 1024, self._delay_ms, batch)
        self._sampled = SampledSpans(sampling) if sampling.rate < 1 else None
        self._open = True
        self._stuck: tuple[threading.Thread, float] | None = None
        """A flush that outlasted its caller, and how long that waited."""
        self._flush_at_worker_exit()
        multiprocessing.util.register_after_fork(self, OtlpSender._flush_at_worker_exit)

    def on_start(self, span: Span, parent_context: Context | None = None) -> None:
        if self._sampled is not None and self._open:
            self._sampled.note_start(span, parent_context)

    def on_end(self, span: ReadableSpan) -> None:
        if self._open and (self._sampled is None or self._sampled.keeps(span)):
            if len(queued := self._exporter.queued()) >= self._capacity:
                count_loss("unsent_spans", "the OTLP queue is full, so spans are dropped; is the collector up?")
            else:
                queued.append(None)
                self._batches.on_end(span if span.context.trace_flags.sampled else as_sampled(span))

    def force_flush(self, timeout_millis: int = 30_000) -> bool:
        """The SDK's flush waits out every retry against a dead collector, so it runs in a thread of its own."""
        if not self._open:
            return True
        failures, wait = self._exporter.failures, timeout_millis / 1000
        if self._stuck is not None and self._stuck[0].is_alive():
            # Only a more patient caller waits again, so that a dead collector does not slow every request.
            thread, waited = self._stuck
            self._stuck, wait = (thread, max(wait, waited)), wait - waited
            deadline = time.monotonic() + wait
            thread.join(max(wait, 0))
            if thread.is_alive():
                return False
            wait = max(deadline - time.monotonic(), 0)
        flushing = _in_background(self._batches.force_flush, wait)
        if flushing is None:
            return self._drained(wait) and self._exporter.failures == failures
        if flushing.is_alive():
            self._stuck = flushing, timeout_millis / 1000
            return False
        return self._exporter.failures == failures

    def _drained(self, wait: float) -> bool:
        """Flush without a thread of our own: the processor's sends on its next round, unless that is far off."""
        if self._delay_ms > _DELAY_MS:
            self._batches.force_flush()
        deadline = time.monotonic() + wait
        while self._exporter.queued() and time.monotonic() < deadline:
            time.sleep(0.02)
        return not self._exporter.queued()

    def shutdown(self) -> None:
        if self._open:
            sent = self.force_flush(int(_EXIT_WAIT_S * 1000))
            self._open = False
            if not sent and (left := len(self._exporter.queued())):
                count_loss("unsent_spans", "spans were still unsent at shutdown; is the collector up?", left)
            self._exporter.abandoned = True
            _in_background(self._batches.shutdown, 0)

    def _flush_at_worker_exit(self) -> None:
        # Workers of `multiprocessing` leave through os._exit, which skips the provider's atexit handler.
        multiprocessing.util.Finalize(self, OtlpSender.shutdown, args=(self,), exitpriority=0)


def _in_background(work: Any, wait: float) -> threading.Thread | None:
    thread = threading.Thread(target=work, name="ragtrace-flush", daemon=True)
    try:
        thread.start()
    except RuntimeError:  # early releases of Python 3.12 start no thread while they exit
        return None
    thread.join(wait)
    return thread


class _Exporter(SpanExporter):
    def __init__(self, endpoint: str | None, protocol: str, privacy: Privacy) -> None:
        self._endpoint, self._protocol, self._privacy = endpoint, protocol, privacy
        # Both by process: a forked child must not share its parent's connection or count its parent's queue.
        self._clients: dict[int, SpanExporter] = {}
        self._queued: dict[int, list[None]] = {}
        self.failures = 0
        self.abandoned = False
        self._client_class = _client_class(protocol)
        for name in _CLIENT_LOGGERS:
            logging.getLogger(name).addFilter(_is_news)
        # The export thread must import nothing: a child forked meanwhile would wait for that module's lock for good.
        for name in _IMPORTED_BY_FIRST_SEND[protocol]:
            with contextlib.suppress(ImportError):
                importlib.import_module(name)
        # Making the HTTP client imports its library. A gRPC channel is unsafe to fork, so it waits for a batch.
        if protocol != "grpc":
            with contextlib.suppress(Exception):  # tried again, and counted, with the first batch
                self._client()

    def queued(self) -> list[None]:
        """One item per span in the queue: a list, because it counts safely across threads without a lock."""
        pid = os.getpid()
        return self._queued[pid] if pid in self._queued else self._queued.setdefault(pid, [])

    def export(self, spans: Sequence[ReadableSpan]) -> SpanExportResult:
        failures = self.failures
        # Over gRPC a message that is too large is retried, which would hold up the spans behind it.
        for batch in batches(self._scrubbed(spans), trim=self._protocol == "grpc"):
            if self.abandoned:
                return SpanExportResult.FAILURE
            self._send(batch)
        return SpanExportResult.SUCCESS if self.failures == failures else SpanExportResult.FAILURE

    def _scrubbed(self, spans: Sequence[ReadableSpan]) -> Iterator[ReadableSpan]:
        for span in spans:
            try:
                yield scrubbed(span, self._privacy)
            except Exception as error:
                del self.queued()[:1]
                count_fault(error)

    def _send(self, spans: Sequence[ReadableSpan]) -> None:
        result = SpanExportResult.FAILURE
        token = _repeating.set(self.failures > 0)
        try:
            result = self._client().export(spans)
        except Exception as error:
            if not isinstance(error, OSError):
                count_fault(error)
        _repeating.reset(token)
        del self.queued()[: len(spans)]
        if result is not SpanExportResult.SUCCESS and not self.abandoned:
            self.failures += 1
            count_loss("unsent_spans", "the OTLP collector did not take a batch of spans", len(spans))

    def shutdown(self) -> None:
        if client := self._clients.pop(os.getpid(), None):
            with contextlib.suppress(Exception):
                client.shutdown()

    def _client(self) -> SpanExporter:
        if os.getpid() not in self._clients:
            endpoint = self._endpoint
            if endpoint and self._protocol != "grpc":
                endpoint = endpoint.rstrip("/").removesuffix("/v1/traces") + "/v1/traces"
            with without_bad_values(warn=False):
                self._clients[os.getpid()] = self._client_class(endpoint=endpoint)
        return self._clients[os.getpid()]


def _is_news(record: logging.LogRecord) -> bool:
    """OpenTelemetry logs every retry. Our first failed batch tells the reason, and the rest are only counted."""
    return not _repeating.get()


def _client_class(protocol: str) -> Any:
    if protocol == "grpc":
        from opentelemetry.exporter.otlp.proto.grpc import trace_exporter as grpc

        # Given outright, because this exporter raises on the valid setting `none`.
        kinds = vars(grpc)["Compression"]
        name = (exporter_setting("COMPRESSION") or "").strip().capitalize()
        return functools.partial(grpc.OTLPSpanExporter, compression=getattr(kinds, name, kinds.NoCompression))
    from opentelemetry.exporter.otlp.proto.http import trace_exporter as http

    return http.OTLPSpanExporter
