"""Apply `capture` and `mask` to other instrumentors' spans before ragtrace sends them on."""

import re
from collections.abc import Mapping
from typing import Any

from opentelemetry.sdk.trace import Event, ReadableSpan
from opentelemetry.trace import Link, SpanContext, Status, TraceFlags

from ragtrace_exporters import attributes as names
from ragtrace_exporters.jsontext import dumps, loads
from ragtrace_exporters.privacy import Privacy

# Attributes that name things and hold no user text. They pass unmasked, and they alone pass `capture="ids"`.
_STRUCTURAL = re.compile(
    r"""gen_ai\.(operation\.name|provider\.name|system|(request|response)\.model|response\.finish_reasons)
      | (openinference|traceloop)\.span\.kind | traceloop\.entity\.name | (input|output)\.mime_type
      | llm\.(model_name|provider|system|request\.type) | (embedding|reranker)\.model_name
      | .*\.document\.id | .*\.role | (error|exception)\.type | http\.(route|(request\.)?method)
      | ragtrace\.(config_id|query_id|behavior|source|feedback)""",
    re.VERBOSE,
)
_OWN = (names.PREFIX, "gen_ai.", names.SESSION_ID, names.USER_ID)


def scrubbed(span: ReadableSpan, privacy: Privacy) -> ReadableSpan:
    """A copy without the text that may not leave."""
    if not privacy.hides_text:
        return span
    own = names.STAGE in (span.attributes or {})
    description = span.status.description and (
        span.status.description if own else _value(span.status.description, privacy)
    )
    return _copy(
        span,
        name=span.name if own else privacy.masked(span.name) or "span",
        attributes=_attributes(span.attributes, privacy, own),
        events=[
            Event(privacy.masked(event.name) or "event", _attributes(event.attributes, privacy), event.timestamp)
            for event in span.events
        ],
        links=[Link(link.context, _attributes(link.attributes, privacy)) for link in span.links],
        status=Status(span.status.status_code, description),
    )


def scrub_app_attributes(attributes: Mapping[str, Any], privacy: Privacy) -> dict[str, Any]:
    """New values for what the app itself put on our span under names that `scrubbed` trusts there."""
    given = {key: value for key, value in attributes.items() if key.startswith(_OWN) and key != names.STAGE}
    # A span's attribute can be overwritten, but not removed.
    return {**dict.fromkeys(given, ""), **_attributes(given, privacy)}


def as_sampled(span: ReadableSpan) -> ReadableSpan:
    """A span that the host's sampler passed over, marked so that an exporter takes it."""
    old = span.context
    flags = TraceFlags(old.trace_flags | TraceFlags.SAMPLED)
    return _copy(span, context=SpanContext(old.trace_id, old.span_id, old.is_remote, flags, old.trace_state))


def _copy(span: ReadableSpan, **changes: Any) -> ReadableSpan:
    kept = ("name", "context", "parent", "resource", "attributes", "events", "links", "kind", "status")
    fields = {name: getattr(span, name) for name in (*kept, "start_time", "end_time", "instrumentation_scope")}
    copy = _Copy(**{**fields, **changes})
    copy.dropped = span.dropped_attributes
    return copy


class _Copy(ReadableSpan):
    dropped = 0

    @property
    def dropped_attributes(self) -> int:
        return self.dropped


def _attributes(attributes: Mapping[str, Any] | None, privacy: Privacy, own: bool = False) -> dict[str, Any]:
    kept = {}
    for key, value in (attributes or {}).items():
        if own and key.startswith(_OWN):
            pass  # treated as the span was made
        elif key == names.DOCUMENTS and isinstance(documents := loads(value), list | tuple):
            value = dumps([_document(item, privacy) for item in documents if isinstance(item, Mapping)]).decode()
        elif not _STRUCTURAL.fullmatch(key):
            value = _value(value, privacy)
        if value is not None:
            kept[key] = value
    return kept


def _document(item: Mapping[str, Any], privacy: Privacy) -> dict[str, Any]:
    rest = _value({key: value for key, value in item.items() if key not in ("id", "score")}, privacy)
    return {"id": item.get("id"), "score": item.get("score"), **(rest or {})}


def _value(value: Any, privacy: Privacy) -> Any:
    items = value if isinstance(value, list | tuple) else [value]
    if all(isinstance(item, int | float) for item in items):
        return value
    if privacy.capture == "ids" or isinstance(value, bytes):
        return None
    if isinstance(value, str) and value.startswith(("{", "[")) and isinstance(parsed := loads(value), dict | list):
        # Inside JSON, text is escaped in ways that a mask would not recognise, and a mask could break the syntax.
        return dumps(privacy.masked(parsed)).decode()
    return privacy.masked(value)
