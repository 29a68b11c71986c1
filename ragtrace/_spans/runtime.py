"""Tracing while it is on: the tracer and exporters of one `configure` call, and the way into a stage."""

import functools
import inspect
import os
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from types import FrameType
from typing import Any, cast

from opentelemetry import trace
from opentelemetry.context import Context, attach, get_current
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.sampling import ALWAYS_ON, TraceIdRatioBased

from ragtrace._handle import NO_SPAN, F, Span
from ragtrace._spans.live import LiveSpan, current_span, note_block
from ragtrace._spans.paired_exporter import PairedExporter
from ragtrace._spans.recorder import Recorder
from ragtrace._spans.streams import end_or_follow
from ragtrace._spans.tracer import private_random, tracer_for
from ragtrace._spec import Spec
from ragtrace._values.fields import read_versions
from ragtrace._values.lengths import cut_feedback
from ragtrace_exporters.attributes import FEEDBACK
from ragtrace_exporters.contract import Feedback
from ragtrace_exporters.exporter import TraceExporter
from ragtrace_exporters.jsontext import dumps
from ragtrace_exporters.losses import count_loss
from ragtrace_exporters.otlp.environment import endpoint_in_environment, sampling_in_environment
from ragtrace_exporters.otlp.send import OtlpSender
from ragtrace_exporters.prices import Prices
from ragtrace_exporters.privacy import Privacy
from ragtrace_exporters.sampling import Sampling
from ragtrace_exporters.sink import JsonlSink, feedback_beside


@dataclass(frozen=True)
class Settings:
    traces: Any
    traces_by_default: bool
    otlp_endpoint: str | None
    otlp_protocol: str | None
    config_id: str | None
    versions: Mapping[str, Any]
    capture: Any
    sample_rate: float | None
    mask: Callable[[str], str] | None
    prices: Mapping[str, Mapping[str, float]] | None
    tracer_provider: trace.TracerProvider | None
    flush_each_request: bool
    instrument: tuple[str, ...] = ()
    also_listen_to: trace.TracerProvider | None = None
    """A provider whose spans go into the lines, though ours are not made in it."""

    def redirected_to(self, receiver: Callable[..., object]) -> "Settings":
        private = TracerProvider(sampler=ALWAYS_ON, shutdown_on_exit=False)
        # Scoring needs the context. An app that keeps no text gives no more than that, unless the run asks for it.
        is_wary = self.capture == "ids" and os.environ.get("RAGTRACE_CAPTURE", "").strip() != "all"
        return replace(
            self,
            traces=receiver,
            traces_by_default=False,
            otlp_endpoint=None,
            tracer_provider=private,
            also_listen_to=self.tracer_provider or trace.get_tracer_provider(),
            sample_rate=1.0,
            capture="context" if is_wary else "all",
        )


def start_runtime(settings: Settings) -> "Runtime | None":
    """Check the settings and build the runtime. None when spans would have nowhere to go."""
    privacy, prices = Privacy(settings.capture, settings.mask), Prices(settings.prices)
    if settings.sample_rate is not None and not 0 <= settings.sample_rate <= 1:
        raise ValueError(f"sample_rate={settings.sample_rate!r} must be from 0 to 1")
    host = settings.tracer_provider or trace.get_tracer_provider()
    if settings.tracer_provider is not None and not isinstance(host, TracerProvider):
        raise TypeError(f"tracer_provider must be an opentelemetry.sdk.trace.TracerProvider, not {type(host).__name__}")
    hosted = isinstance(host, TracerProvider)
    if settings.sample_rate is not None:
        sampling = Sampling(settings.sample_rate)
    else:
        # A host applies OTEL_TRACES_SAMPLER itself, and twice would square the rate.
        sampling = Sampling() if hosted else sampling_in_environment()

    # A host that has a provider has its own exporter for the endpoint in OTEL_*; a second would double its spans.
    sends = bool(settings.otlp_endpoint) or (not hosted and endpoint_in_environment())
    traces = "traces" if settings.traces_by_default and not sends else settings.traces
    if traces is None and not sends and not hosted:
        return None
    config_id = None if settings.config_id is None else str(settings.config_id)
    versions = read_versions(settings.versions)
    sender = OtlpSender(settings.otlp_endpoint, settings.otlp_protocol, privacy, sampling) if sends else None
    exporter = None
    if traces is not None:
        exporter = PairedExporter(
            traces,
            config_id=config_id,
            versions=versions,
            capture=settings.capture,
            mask=settings.mask,
            prices=settings.prices,
        )
        exporter.sample_by(sampling)

    if exporter is not None and isinstance(settings.also_listen_to, TracerProvider):
        settings.also_listen_to.add_span_processor(exporter)
    if exporter is not None and settings.also_listen_to is not None:
        exporter.advises = False  # the evaluator runs the app, and its report says what is missing
    processors = [processor for processor in (exporter, sender) if processor is not None]
    tracer, provider = tracer_for(host if isinstance(host, TracerProvider) else None, processors)
    after_request = None
    if settings.flush_each_request and (sender or hosted):
        after_request = functools.partial(sender.force_flush if sender else provider.force_flush, 2000)
    writes_lines, instrumented = exporter is not None, bool(settings.instrument)
    recorder = Recorder(tracer, privacy, prices, config_id, versions, after_request, sends, writes_lines, instrumented)
    on_disk = isinstance(traces, str | os.PathLike)
    feedback_sink = JsonlSink(feedback_beside(Path(traces))) if on_disk else None
    return Runtime(recorder, sampling, provider, exporter, sender, feedback_sink)


@dataclass(frozen=True, slots=True)
class Runtime:
    recorder: Recorder
    sampling: Sampling
    provider: TracerProvider
    exporter: TraceExporter | None
    sender: OtlpSender | None
    feedback_sink: JsonlSink | None

    def call(self, spec: Spec, function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        span = self._begin(spec)
        span.read_arguments(args, kwargs)
        try:
            result = function(*args, **kwargs)
        except BaseException as error:
            span.leave(error)
            raise
        return end_or_follow(span, result)

    async def call_async(
        self, spec: Spec, function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Any:
        span = self._begin(spec)
        span.read_arguments(args, kwargs)
        try:
            result = await function(*args, **kwargs)
        except BaseException as error:
            span.leave(error)
            raise
        return end_or_follow(span, result)

    def enter(self, spec: Spec, caller: FrameType) -> LiveSpan:
        span = self._begin(spec)
        note_block(span, caller)
        return span

    def current(self, expected: bool = False) -> Span:
        span = current_span()[0]
        if span is None and expected:
            count_loss("records_without_request", "record() was called outside any request, and has no effect")
        return span or NO_SPAN

    def bind(self, function: F) -> F:
        context = current_span()[1]

        @functools.wraps(function)
        def bound(*args: Any, **kwargs: Any) -> Any:
            outer = _switch(context)
            try:
                return function(*args, **kwargs)
            finally:
                attach(outer)

        @functools.wraps(function)
        async def bound_async(*args: Any, **kwargs: Any) -> Any:
            outer = _switch(context)
            try:
                return await function(*args, **kwargs)
            finally:
                attach(outer)

        return cast(F, bound_async if inspect.iscoroutinefunction(function) else bound)

    def feedback(self, item: Feedback) -> bool:
        self.recorder.privacy.apply_to_feedback(item)
        cut_feedback(item)
        written = self.feedback_sink is not None and self.feedback_sink.write(item)
        if self.recorder.sends or (self.feedback_sink is None and self.exporter is None):
            attributes = {FEEDBACK: dumps(item).decode()}
            self.recorder.tracer.start_span(
                "feedback", Context(), attributes=attributes, start_time=time.time_ns()
            ).end()
            return True
        return written

    def flush(self, timeout: float) -> bool:
        return bool(self.provider.force_flush(int(timeout * 1000)))

    def retire(self) -> None:
        """Take no new requests. Those under way finish with the settings that they began with."""
        if self.exporter is not None:
            self.exporter.stop_accepting()
        if self.sender is not None:
            self.sender.shutdown()
        if self.feedback_sink is not None:
            self.feedback_sink.close()

    def _begin(self, spec: Spec) -> LiveSpan:
        is_request = spec.stage == "request"
        parent, context = current_span(for_request=is_request)
        if parent is not None and parent.request is not None:
            return LiveSpan(spec, parent.recorder, context, parent.request, parent.request.sampled)
        if is_request:
            sampled = self.sampling.rate >= 1 or _samples(self.sampling, context)
            return LiveSpan(spec, self.recorder, context, None, sampled)
        # Under another service's request the span is still worth sending: a collector can join it.
        caller = trace.get_current_span(context).get_span_context()
        if not (caller.is_remote and self.sender) and not _in_framework_run(context):
            count_loss(
                "stages_without_request",
                f"the stage {spec.name or spec.stage!r} ran outside any request and gives no trace line: decorate "
                "the entry point with @ragtrace.request, and pass work to a thread pool through ragtrace.bind",
            )
        return LiveSpan(spec, self.recorder, context, None, caller.is_valid)


def _samples(sampling: Sampling, context: Context) -> bool:
    caller = trace.get_current_span(context).get_span_context()
    if caller.is_valid and sampling.follows_parent and caller.trace_flags.sampled:
        return True
    if caller.is_valid and sampling.by_trace_id:
        return caller.trace_id & TraceIdRatioBased.TRACE_ID_LIMIT < TraceIdRatioBased.get_bound_for_rate(sampling.rate)
    return private_random.random() < sampling.rate


def _in_framework_run(context: Context) -> bool:
    """A framework's run is a request too, and takes our stages into its line."""
    scope = getattr(trace.get_current_span(context), "instrumentation_scope", None)
    return scope is not None and scope.name.startswith(("openinference.", "pydantic-ai"))


def _switch(context: Context) -> Context:
    outer = get_current()
    attach(context)
    return outer
