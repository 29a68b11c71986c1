"""Changed copies of finished spans: other processors see the same span, so it must stay as it is."""

from typing import Any

from opentelemetry.sdk.trace import ReadableSpan
from opentelemetry.trace import SpanContext, TraceFlags

_KEPT = ("name", "context", "parent", "resource", "attributes", "events", "links", "kind", "status")


class SpanCopy(ReadableSpan):
    dropped = 0

    @property
    def dropped_attributes(self) -> int:
        return self.dropped


def copy_of(span: ReadableSpan, **changes: Any) -> SpanCopy:
    fields = {name: getattr(span, name) for name in (*_KEPT, "start_time", "end_time", "instrumentation_scope")}
    copy = SpanCopy(**{**fields, **changes})
    copy.dropped = span.dropped_attributes
    return copy


def as_sampled(span: ReadableSpan) -> ReadableSpan:
    """A span that the host's sampler passed over, marked so that an exporter takes it."""
    old = span.context
    flags = TraceFlags(old.trace_flags | TraceFlags.SAMPLED)
    return copy_of(span, context=SpanContext(old.trace_id, old.span_id, old.is_remote, flags, old.trace_state))
