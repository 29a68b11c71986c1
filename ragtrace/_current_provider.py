"""The provider that ragtrace gives to instrumentors. Each span is made under the settings that hold as it starts."""

import contextlib
import copy
import os
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

from opentelemetry import trace
from opentelemetry.context import Context
from opentelemetry.sdk.trace import Tracer, TracerProvider

from ragtrace import _state
from ragtrace._spans.tracer import as_our_own

# OpenInference writes up to four attributes for each document, and the SDK keeps only 128 by default.
_MOST_ATTRIBUTES = 10_000
_LIMIT_VARIABLES = ("OTEL_SPAN_ATTRIBUTE_COUNT_LIMIT", "OTEL_ATTRIBUTE_COUNT_LIMIT")

own_contexts: dict[str, Callable[[], trace.Span | None]] = {}
"""For instrumentors that do not make their spans current: how to ask for the one that is running."""
_latest_run: ContextVar[list[trace.Span]] = ContextVar("ragtrace-latest-run")
"""LangChain cannot say what is running in a batch, or in a model called alone. One client call may take this span."""


class CurrentProvider(trace.TracerProvider):
    def __init__(self, instrumentor: str) -> None:
        self._instrumentor = instrumentor

    def get_tracer(self, *args: Any, **kwargs: Any) -> trace.Tracer:
        return _CurrentTracer(self._instrumentor, lambda provider: TracerProvider.get_tracer(provider, *args, **kwargs))


class _CurrentTracer(trace.Tracer):
    def __init__(self, instrumentor: str, make: Callable[[TracerProvider], trace.Tracer]) -> None:
        self._instrumentor, self._make = instrumentor, make
        self._bound: tuple[TracerProvider | None, trace.Tracer] = None, trace.NoOpTracer()

    def start_span(self, name: str, context: Context | None = None, *args: Any, **kwargs: Any) -> trace.Span:
        span = self._tracer().start_span(name, self._innermost(context), *args, **kwargs)
        if self._instrumentor == "langchain":
            _latest_run.set([span])
        return span

    @contextlib.contextmanager
    def start_as_current_span(  # type: ignore[override]
        self, name: str, context: Context | None = None, *args: Any, **kwargs: Any
    ) -> Iterator[trace.Span]:
        with self._tracer().start_as_current_span(name, self._innermost(context), *args, **kwargs) as span:
            yield span

    def _tracer(self) -> trace.Tracer:
        runtime, (provider, tracer) = _state.runtime, self._bound
        if runtime is None:
            return trace.NoOpTracer()
        if provider is not runtime.provider:
            tracer = _with_room(as_our_own(copy.copy(self._make(runtime.provider)), runtime.provider))
            self._bound = runtime.provider, tracer
        return tracer

    def _innermost(self, context: Context | None) -> Context | None:
        """Put a client's call under the chain that made it. With no parent, it would pass for a request of its own."""
        if context is not None:
            return context
        parent = trace.get_current_span()
        for instrumentor, find in list(own_contexts.items()):
            with contextlib.suppress(Exception):
                span = find() if instrumentor != self._instrumentor else None
                if span is not None and span.is_recording() and _start_of(span) > _start_of(parent):
                    parent, context = span, trace.set_span_in_context(span)
        if not parent.get_span_context().is_valid and self._instrumentor not in own_contexts:
            with contextlib.suppress(LookupError):
                if (span := _latest_run.get().pop()).is_recording():
                    return trace.set_span_in_context(span)
        return context


def _start_of(span: trace.Span) -> int:
    return getattr(span, "start_time", None) or 0


def _with_room(tracer: trace.Tracer) -> trace.Tracer:
    """Lift the default limit on attributes for this tracer alone. A limit that the app chose stays."""
    if isinstance(tracer, Tracer) and not any(os.environ.get(name) for name in _LIMIT_VARIABLES):
        limits = tracer._span_limits = copy.copy(tracer._span_limits)
        if limits.max_span_attributes == 128:
            limits.max_span_attributes = _MOST_ATTRIBUTES
    return tracer
