"""Apply `capture` and `mask` to other instrumentors' spans before ragtrace sends them on."""

from collections.abc import Mapping
from typing import Any

from opentelemetry.sdk.trace import Event, ReadableSpan
from opentelemetry.trace import Link, Status

from ragtrace_exporters import attributes as names
from ragtrace_exporters.dialects import read_step
from ragtrace_exporters.exporter import span_data
from ragtrace_exporters.jsontext import dumps, loads
from ragtrace_exporters.otlp.content import STRUCTURAL, question_and_answer, ranking, without_content
from ragtrace_exporters.otlp.copies import copy_of
from ragtrace_exporters.privacy import Privacy

_OWN = (names.PREFIX, "gen_ai.", names.SESSION_ID, names.USER_ID, names.INPUT_VALUE, names.OUTPUT_VALUE)
_WRITTEN = frozenset(value for name, value in vars(names).items() if name.isupper())


def scrubbed(span: ReadableSpan, privacy: Privacy) -> ReadableSpan:
    """A copy without the text that may not leave."""
    if privacy.capture in ("answer", "context"):
        span = _within_capture(span, privacy.capture == "context")
    if not privacy.hides_text:
        return span
    own = names.STAGE in (span.attributes or {})
    description = span.status.description and (
        span.status.description if own else _value(span.status.description, privacy)
    )
    return copy_of(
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


def _within_capture(span: ReadableSpan, keeps_prompts: bool) -> ReadableSpan:
    attributes = span.attributes or {}
    if names.STAGE in attributes:
        # Some instrumentors write on whichever span is current.
        if attributes.keys() <= _WRITTEN and not (span.events or span.links):
            return span
        added = {key: attributes[key] for key in attributes.keys() - _WRITTEN if not key.startswith(names.PREFIX)}
        if not (added or span.events or span.links) or (keeps_prompts and attributes[names.STAGE] == "generate"):
            return span
        kept = {key: value for key, value in attributes.items() if key not in added} | without_content(added)
    else:
        step = read_step(span_data(span))
        if keeps_prompts and step.stage == "generate":
            return span
        outermost = span.parent is None or span.parent.is_remote
        kept = (
            without_content(attributes) | ranking(attributes, step) | question_and_answer(attributes, step, outermost)
        )
    return copy_of(
        span,
        attributes=kept,
        events=[Event(event.name, without_content(event.attributes or {}), event.timestamp) for event in span.events],
        links=[Link(link.context, without_content(link.attributes or {})) for link in span.links],
    )


def _attributes(attributes: Mapping[str, Any] | None, privacy: Privacy, own: bool = False) -> dict[str, Any]:
    kept = {}
    for key, value in (attributes or {}).items():
        if own and key.startswith(_OWN):
            pass  # treated as the span was made
        elif key == names.DOCUMENTS and isinstance(documents := loads(value), list | tuple):
            value = dumps([_document(item, privacy) for item in documents if isinstance(item, Mapping)]).decode()
        elif not STRUCTURAL.fullmatch(key):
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
