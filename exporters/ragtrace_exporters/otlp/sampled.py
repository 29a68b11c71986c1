"""Which spans are sent under a sample rate: those of the requests that get a trace line."""

import contextlib

from opentelemetry.context import Context, get_value
from opentelemetry.sdk.trace import ReadableSpan

from ragtrace_exporters import attributes as names
from ragtrace_exporters.sampling import Sampling

_MOST_TRACES = 10_000


class SampledSpans:
    """ragtrace's requests were sampled as they began. Any other trace is sampled here, by its id."""

    def __init__(self, sampling: Sampling) -> None:
        self._sampling = sampling
        self._skipped: set[int] = set()
        # Two generations, so that old traces are forgotten without a lock.
        self._kept: set[int] = set()
        self._kept_before: set[int] = set()

    def note_start(self, span: ReadableSpan, parent_context: Context | None) -> None:
        parent, attributes = span.parent, span.attributes or {}
        if get_value(names.SKIPPED_REQUEST, parent_context) and attributes.get(names.STAGE) != "request":
            self._skipped.add(span.context.span_id)
            return
        is_called = parent is not None and parent.is_remote
        if (
            attributes.get(names.STAGE) == "request"
            or names.FEEDBACK in attributes
            or (is_called and names.STAGE in attributes)  # a stage of another service's request
            or (is_called and parent is not None and parent.trace_flags.sampled and self._sampling.follows_parent)
        ):
            if len(self._kept) >= _MOST_TRACES:
                self._kept, self._kept_before = set(), self._kept
            self._kept.add(span.context.trace_id)

    def keeps(self, span: ReadableSpan) -> bool:
        """Asked at the end, when a web server's span knows of the request inside it."""
        with contextlib.suppress(KeyError):
            self._skipped.remove(span.context.span_id)
            return False
        trace_id = span.context.trace_id
        return (
            trace_id in self._kept
            or trace_id in self._kept_before
            or (span.attributes or {}).get(names.STAGE) == "request"
            or self._sampling.keeps_trace(trace_id)
        )
