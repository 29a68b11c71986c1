"""Span dialects. Each module has `recognises(attributes)` and `read(attributes, step)`."""

from collections.abc import Mapping, Sequence
from typing import Any

from ragtrace_exporters import attributes as names
from ragtrace_exporters.dialects import conversation, genai, native, openinference, openllmetry, tool_use
from ragtrace_exporters.dialects.cached_tokens import count_cache_in_prompt
from ragtrace_exporters.step import SpanData, Step

# Most specific first: OpenLLMetry and ragtrace also write GenAI attributes.
_DIALECTS = (native, openinference, openllmetry, genai)


def read_step(span: SpanData) -> Step:
    step = Step(None, span.name, False, span.trace_id, span.span_id, span.parent_id, span.start, span.end)
    if span.error is not None:
        step.status, step.error = "error", span.error
    for dialect in _DIALECTS:
        if dialect.recognises(span.attributes):
            dialect.read(span.attributes, step)
            if span.dropped_attributes:
                step.warn(f"{span.name}: a span limit dropped {span.dropped_attributes} attributes")
            break
    conversation.read(span.attributes, step)
    if not step.native:
        step.scope = span.scope
        count_cache_in_prompt(span, step)
        tool_use.read(span.attributes, step)
        native.read_own_keys(span.attributes, step)
        if step.config_id is None and isinstance(config_id := span.resource.get(names.CONFIG_ID), str):
            step.config_id = config_id
    return step


def describe_error(status: str | None, attributes: Mapping[str, Any], exceptions: Sequence[Mapping[str, Any]]) -> str:
    """`Type: message` for a failed span, from whichever of its parts tell it."""
    if exceptions and (kind := exceptions[-1].get("exception.type")):
        message = exceptions[-1].get("exception.message")
        return f"{kind}: {message}" if message else str(kind)
    kind = str(attributes.get(names.ERROR_TYPE) or "")
    if status and kind and not status.startswith(kind):
        return f"{kind}: {status}"
    return status or kind or "error"
