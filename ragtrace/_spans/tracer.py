"""The tracer that makes our spans: the host provider's, or a lean one when ragtrace has the spans to itself."""

import os
import random
import time
from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import Any, Protocol

from opentelemetry import trace
from opentelemetry.attributes import BoundedAttributes
from opentelemetry.context import Context
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import Event, ReadableSpan, SpanProcessor, Tracer, TracerProvider
from opentelemetry.sdk.trace.id_generator import RandomIdGenerator
from opentelemetry.sdk.trace.sampling import ALWAYS_ON, Decision, Sampler, SamplingResult
from opentelemetry.sdk.util.instrumentation import InstrumentationScope
from opentelemetry.trace import SpanContext, Status, StatusCode, TraceFlags

from ragtrace_exporters.step import Step

_SCOPE = InstrumentationScope("ragtrace")
_SAMPLED = TraceFlags(TraceFlags.SAMPLED)
_MOST_EVENTS = 128
[CURRENT_SPAN] = trace.set_span_in_context(trace.INVALID_SPAN, Context())
"""OpenTelemetry's key in a context. Its own setter would copy the context a second time."""

# Not the shared generator, which OpenTelemetry uses: an app that seeds it would get other numbers, and equal ids.
private_random = random.Random()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=private_random.seed)


class SpanMaker(Protocol):
    def start_span(self, name: str, context: Context, *, attributes: dict[str, Any], start_time: int) -> trace.Span: ...


def tracer_for(host: TracerProvider | None, processors: Sequence[SpanProcessor]) -> tuple[SpanMaker, TracerProvider]:
    """A tracer whose spans reach the processors, and the provider that flushes those and shuts them down."""
    provider = host or TracerProvider(sampler=ALWAYS_ON)
    for processor in processors:
        provider.add_span_processor(processor)
    if host is None and not any(name.startswith("OTEL_") and name.endswith("_LIMIT") for name in os.environ):
        return _LeanTracer(provider.resource, processors), provider
    # The base class's method: some subclasses hand out wrapped tracers that record more than we allow.
    return as_our_own(TracerProvider.get_tracer(provider, _SCOPE.name), provider), provider


def as_our_own(tracer: trace.Tracer, provider: TracerProvider) -> trace.Tracer:
    """Change one of the provider's tracers, so that ragtrace sees all its spans."""
    if isinstance(tracer, Tracer):
        tracer.sampler = _AlwaysRecord(provider.sampler)
        if type(tracer.id_generator) is RandomIdGenerator:
            tracer.id_generator = _PrivateIds()
    return tracer


class _AlwaysRecord(Sampler):
    """Lets the host's sampler decide what the host's backend gets, while ragtrace still sees the span."""

    def __init__(self, host: Sampler) -> None:
        self._host = host

    def should_sample(self, *args: Any, **kwargs: Any) -> SamplingResult:
        result = self._host.should_sample(*args, **kwargs)
        if result.decision is not Decision.DROP:
            return result
        return SamplingResult(Decision.RECORD_ONLY, args[4] if len(args) > 4 else None, result.trace_state)

    def get_description(self) -> str:
        return f"AlwaysRecord{{{self._host.get_description()}}}"


class _PrivateIds(RandomIdGenerator):
    def generate_span_id(self) -> int:
        return private_random.getrandbits(64) or 1

    def generate_trace_id(self) -> int:
        return private_random.getrandbits(128) or 1


class _HashedOnce(Resource):
    """The OTLP encoder hashes the resource for every span, and the SDK's hash writes it out as JSON each time."""

    def __init__(self, resource: Resource) -> None:
        super().__init__(resource.attributes, resource.schema_url)
        self._hash = hash(resource)

    def __hash__(self) -> int:
        return self._hash


class _LeanTracer:
    """With no sampler, limit or foreign processor to serve, the SDK's locks and checks are most of a span's cost."""

    def __init__(self, resource: Resource, processors: Sequence[SpanProcessor]) -> None:
        self.resource, self.processors = _HashedOnce(resource), processors

    def start_span(self, name: str, context: Context, *, attributes: dict[str, Any], start_time: int) -> trace.Span:
        above, bits = context.get(CURRENT_SPAN), private_random.getrandbits
        parent = (above if type(above) is LeanSpan else trace.get_current_span(context)).get_span_context()
        own = SpanContext(parent.trace_id or bits(128) or 1, bits(64) or 1, False, _SAMPLED, parent.trace_state)
        span = LeanSpan(
            name,
            own,
            parent if parent.is_valid else None,
            self.resource,
            attributes,
            start_time=start_time,
            instrumentation_scope=_SCOPE,
        )
        span.processors, span.values = self.processors, attributes
        for processor in self.processors:
            processor.on_start(span, context)  # type: ignore[arg-type]
        return span


def _getters(*fields: str) -> list[Any]:
    return [property(attrgetter(field)) for field in fields]


class LeanSpan(trace.Span, ReadableSpan):
    """To the app, the current span like any other. To a processor, the SDK's own `ReadableSpan`."""

    processors: Sequence[SpanProcessor]
    values: dict[str, Any]
    """The attributes. ragtrace's own are valid as they are, and go straight in."""
    touched = False
    """Whether the app set attributes or a status through OpenTelemetry's API."""
    step: Step | None = None
    """What the attributes say, which spares the exporter decoding them again."""
    # The SDK's properties work these out anew for each span that is sent, and no limit applies here.
    dropped_attributes = dropped_events = dropped_links = 0

    # A span is read some forty times on its way out, and these getters run no Python code.
    name, kind, status, attributes = _getters("_name", "_kind", "_status", "values")
    context, parent, start_time, end_time = _getters("_context", "_parent", "_start_time", "_end_time")
    events, links, resource, instrumentation_scope = _getters(
        "_events", "_links", "_resource", "_instrumentation_scope"
    )

    def get_span_context(self) -> SpanContext:
        return self._context  # type: ignore[return-value]

    def is_recording(self) -> bool:
        return self._end_time is None

    def set_attributes(self, attributes: Mapping[str, Any]) -> None:
        if self._end_time is None:
            self.touched = True
            self.values.update(BoundedAttributes(None, attributes))

    def set_attribute(self, key: str, value: Any) -> None:
        self.set_attributes({key: value})

    def add_event(self, name: str, attributes: Any = None, timestamp: int | None = None) -> None:
        if self._end_time is None:
            self._events = (*self._events, Event(name, BoundedAttributes(None, attributes), timestamp))[-_MOST_EVENTS:]

    def add_link(self, context: SpanContext, attributes: Any = None) -> None:
        if self._end_time is None:
            self._links = (*self._links, trace.Link(context, BoundedAttributes(None, attributes)))[-_MOST_EVENTS:]

    def record_exception(
        self, exception: BaseException, attributes: Any = None, timestamp: int | None = None, escaped: bool = False
    ) -> None:
        described = {"exception.type": type(exception).__name__, "exception.message": str(exception)}
        self.add_event("exception", {**described, **(attributes or {})}, timestamp)

    def update_name(self, name: str) -> None:
        self._name = name

    def set_status(self, status: Status | StatusCode, description: str | None = None) -> None:
        self.touched = True
        self._status = status if isinstance(status, Status) else Status(status, description)

    def end(self, end_time: int | None = None) -> None:
        if self._end_time is None:
            self._end_time = end_time or time.time_ns()
            for processor in self.processors:
                processor.on_end(self)
