"""Read OTLP export requests, as protobuf or JSON."""

import base64
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from ragtrace_exporters.dialects import describe_error
from ragtrace_exporters.step import SpanData

_ERROR = 2
_WRONG_JSON = (KeyError, TypeError, ValueError, AttributeError, RecursionError, OverflowError)
_NOT_PROTOBUF = "neither OTLP/JSON nor an OTLP protobuf trace export, or cut short"

Reject = Callable[[str], None]
"""Is given the reason, once for each span that is left out."""


class BadOtlp(ValueError):
    pass


class NoSpans(BadOtlp):
    """A JSON object with none of an export's fields."""


def _refuse_all(reason: str) -> None:
    raise BadOtlp(reason) from None


def from_protobuf(data: bytes, reject: Reject = _refuse_all) -> list[SpanData]:
    """One request, several joined, or the length-prefixed records of the Collector's file exporter."""
    from google.protobuf.message import DecodeError

    try:
        return [
            span
            for record in _records(data)
            for group in _request(record, reject).resource_spans
            for span in _protobuf_spans(group, reject)
        ]
    except DecodeError:
        raise BadOtlp(_NOT_PROTOBUF) from None


def _request(record: bytes, reject: Reject) -> Any:
    from google.protobuf.message import DecodeError
    from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
    from opentelemetry.proto.trace.v1.trace_pb2 import Span

    try:
        return ExportTraceServiceRequest.FromString(record)
    except DecodeError:
        request = ExportTraceServiceRequest()
    # One string that is not UTF-8, as when a length limit cuts a letter, fails the whole message. So go by span.
    for raw_group in _fields(record, 1):
        group = request.resource_spans.add()
        for raw_scope in _fields(raw_group, 2):
            scope = group.scope_spans.add()
            for raw_span in _fields(raw_scope, 2):
                try:
                    scope.spans.append(Span.FromString(raw_span))
                except DecodeError:
                    reject("a span is not valid protobuf: it has text that is not UTF-8, or is damaged")
            scope.scope.MergeFromString(b"".join(_fields(raw_scope, 1)))
        group.resource.MergeFromString(b"".join(_fields(raw_group, 1)))
    return request


def _fields(message: bytes, number: int) -> list[bytes]:
    """The messages in a field, unparsed."""
    from google.protobuf.empty_pb2 import Empty
    from google.protobuf.unknown_fields import UnknownFieldSet

    fields: Any = UnknownFieldSet(Empty.FromString(message))
    return [field.data for field in fields if field.field_number == number and isinstance(field.data, bytes)]


def _records(data: bytes) -> Iterator[bytes]:
    # A request starts with its first field's tag, 0x0a. A length starts with a small high byte.
    if not data or data[0] >= 0x08:
        yield data
        return
    position = 0
    while position < len(data):
        end = position + 4 + int.from_bytes(data[position : position + 4], "big")
        if end > len(data):
            raise BadOtlp("the last protobuf record is cut short")
        yield data[position + 4 : end]
        position = end


def _protobuf_spans(group: Any, reject: Reject) -> Iterator[SpanData]:
    resource = _protobuf_attributes(group.resource.attributes)
    for scope in group.scope_spans:
        for span in scope.spans:
            attributes, error = _protobuf_attributes(span.attributes), None
            if span.status.code == _ERROR:
                events = [_protobuf_attributes(event.attributes) for event in span.events if event.name == "exception"]
                error = describe_error(span.status.message, attributes, events)
            ids = [int.from_bytes(raw, "big") for raw in (span.trace_id, span.span_id, span.parent_span_id)]
            times = span.start_time_unix_nano, span.end_time_unix_nano
            dropped = span.dropped_attributes_count
            try:
                yield _span(ids, span.name, times, attributes, error, dropped, resource, scope.scope.name)
            except BadOtlp as fault:
                reject(str(fault))


def _protobuf_attributes(pairs: Iterable[Any]) -> dict[str, Any]:
    return {pair.key: _protobuf_value(pair.value) for pair in pairs}


def _protobuf_value(value: Any) -> Any:
    kind = value.WhichOneof("value")
    if kind == "array_value":
        return [_protobuf_value(item) for item in value.array_value.values]
    if kind == "kvlist_value":
        return _protobuf_attributes(value.kvlist_value.values)
    return kind and getattr(value, kind)


def from_json(document: Any, reject: Reject = _refuse_all) -> list[SpanData]:
    """OTLP/JSON: camel-case keys, hexadecimal ids, and 64-bit numbers as text or as numbers."""
    if not isinstance(document, dict) or (document and "resourceSpans" not in document):
        if isinstance(document, dict) and document.keys() & {"resourceLogs", "resourceMetrics"}:
            return []
        fault = NoSpans if isinstance(document, dict) else BadOtlp
        raise fault("not an OTLP/JSON trace export: it has no 'resourceSpans'")
    try:
        return [span for group in _json_list(document, "resourceSpans") for span in _json_spans(group, reject)]
    except _WRONG_JSON as error:
        raise BadOtlp(_reason(error)) from None


def _reason(error: Exception) -> str:
    if isinstance(error, BadOtlp):
        return str(error)
    if isinstance(error, KeyError):
        return f"not valid OTLP/JSON: the field {error} is missing"
    return "not valid OTLP/JSON: a span has an id, a time or an attribute of the wrong type"


def _json_list(holder: Mapping[str, Any], key: str) -> list[Any]:
    if not isinstance(items := holder.get(key) or [], list):
        raise BadOtlp(f"not valid OTLP/JSON: '{key}' is not a list")
    return items


def _json_spans(group: Mapping[str, Any], reject: Reject) -> Iterator[SpanData]:
    scopes = _json_list(group, "scopeSpans")
    try:
        resource = _json_attributes(group.get("resource") or {})
    except _WRONG_JSON:
        for _ in (span for scope in scopes for span in _json_list(scope, "spans")):
            reject("not valid OTLP/JSON: a resource has an attribute without a key, or of the wrong type")
        return
    for scope in scopes:
        maker = str((scope.get("scope") or {}).get("name") or "")
        for span in _json_list(scope, "spans"):
            try:
                yield _json_span(span, resource, maker)
            except _WRONG_JSON as error:
                reject(_reason(error))


def _json_span(span: Mapping[str, Any], resource: dict[str, Any], maker: str) -> SpanData:
    attributes, status, error = _json_attributes(span), span.get("status") or {}, None
    if status.get("code") in (_ERROR, "STATUS_CODE_ERROR"):
        events = [_json_attributes(e) for e in span.get("events") or () if e.get("name") == "exception"]
        error = describe_error(str(status.get("message") or ""), attributes, events)
    ids = [_json_id(text) for text in (span["traceId"], span["spanId"], span.get("parentSpanId") or "")]
    times = int(span.get("startTimeUnixNano") or 0), int(span.get("endTimeUnixNano") or 0)
    dropped = int(span.get("droppedAttributesCount") or 0)
    return _span(ids, str(span.get("name", "")), times, attributes, error, dropped, resource, maker)


def _json_id(text: str) -> int:
    # Protobuf's generic JSON printer writes ids in base64, against the OTLP specification.
    return int.from_bytes(base64.b64decode(text) if text.endswith("=") else bytes.fromhex(text), "big")


def _json_attributes(holder: Mapping[str, Any], key: str = "attributes") -> dict[str, Any]:
    return {str(pair["key"]): _json_value(pair.get("value") or {}) for pair in holder.get(key) or ()}


def _json_value(value: Mapping[str, Any]) -> Any:
    for kind, content in value.items():
        if kind == "arrayValue":
            return [_json_value(item) for item in content.get("values") or ()]
        if kind == "kvlistValue":
            return _json_attributes(content, "values")
        if kind in ("stringValue", "boolValue", "bytesValue", "intValue", "doubleValue") and content is not None:
            return int(content) if kind == "intValue" else float(content) if kind == "doubleValue" else content
    return None


def _span(
    ids: list[int],
    name: str,
    times: tuple[int, int],
    attributes: dict[str, Any],
    error: str | None,
    dropped: int,
    resource: dict[str, Any],
    scope: str,
) -> SpanData:
    (trace_id, span_id, parent_id), (start, end) = ids, times
    if not (0 < trace_id < 2**128 and 0 < span_id < 2**64 and all(0 <= n < 2**64 for n in (parent_id, start, end))):
        raise BadOtlp("a span has no valid trace id, span id or time")
    parent = parent_id if parent_id not in (0, span_id) else None
    return SpanData(trace_id, span_id, parent, name, start, end or None, attributes, error, dropped, resource, scope)
