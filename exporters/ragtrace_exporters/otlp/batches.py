"""Cut a batch of spans by bytes, since a gRPC receiver refuses a whole message of more than 4 MiB."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from opentelemetry.sdk.trace import ReadableSpan
from opentelemetry.trace import Status

from ragtrace_exporters import attributes as names
from ragtrace_exporters.jsontext import dumps, loads
from ragtrace_exporters.losses import count_loss
from ragtrace_exporters.otlp.copies import copy_of

# The rest of the 4 MiB is for resources and scopes.
_MAX_BYTES = 4 * 2**20 - 2**18
# Upper bounds on what protobuf adds: to a span, event or link for ids, times and trace state, and to a value.
_PER_RECORD = 640
_PER_VALUE = 24
_MAX_LABEL_CHARS = 2000


def batches(spans: Iterable[ReadableSpan], trim: bool) -> Iterator[list[ReadableSpan]]:
    """A span that is too large by itself is trimmed to fit, or else has a batch of its own."""
    batch: list[ReadableSpan] = []
    room = _MAX_BYTES
    for span in spans:
        size = _span_size(span)
        if size > _MAX_BYTES and trim:
            span = _trimmed(span)
            size = _span_size(span)
        if size > room and batch:
            yield batch
            batch, room = [], _MAX_BYTES
        batch.append(span)
        room -= size
    if batch:
        yield batch


def _span_size(span: ReadableSpan) -> int:
    size = _PER_RECORD + 4 * len(span.name) + _pairs_size(span.attributes)
    if description := span.status.description:
        size += _size(description)
    for event in span.events:
        size += _PER_RECORD + _size(event.name) + _pairs_size(event.attributes)
    for link in span.links:
        size += _PER_RECORD + _pairs_size(link.attributes)
    return size


def _pairs_size(pairs: Mapping[str, Any] | None) -> int:
    if not pairs:
        return 0
    size = _PER_VALUE * len(pairs) + len("".join(pairs).encode(errors="replace"))
    for value in pairs.values():
        if type(value) is str and value.isascii():
            size += len(value)
        elif type(value) is not int:
            size += _size(value)
    return size


def _size(value: object) -> int:
    if isinstance(value, str):
        return len(value.encode(errors="replace"))
    if isinstance(value, bytes):
        return len(value)
    if isinstance(value, Mapping):
        return _pairs_size(value)
    return sum(_PER_VALUE + _size(item) for item in value) if isinstance(value, Sequence) else 0


def _trimmed(span: ReadableSpan) -> ReadableSpan:
    """Without its largest parts. It counts them as dropped attributes, so that a line made from it warns."""
    count_loss("trimmed_spans", "a span was over gRPC's 4 MiB, and was sent without its largest values")
    attributes = dict(span.attributes or {})
    status = Status(span.status.status_code, span.status.description and span.status.description[:_MAX_LABEL_CHARS])
    copy = copy_of(span, name=span.name[:_MAX_LABEL_CHARS], attributes=attributes, status=status)
    if _span_size(copy) - _pairs_size(attributes) > _MAX_BYTES // 2:
        copy = copy_of(copy, attributes=attributes, events=(), links=())
    if _span_size(copy) > _MAX_BYTES and isinstance(documents := loads(attributes.get(names.DOCUMENTS)), list):
        ranking = [{"id": item.get("id"), "score": item.get("score")} for item in documents if isinstance(item, dict)]
        attributes[names.DOCUMENTS] = dumps(ranking).decode()
        copy.dropped += 1
    excess = _span_size(copy) - _MAX_BYTES
    for size, key in sorted(((_pairs_size({key: value}), key) for key, value in attributes.items()), reverse=True):
        if excess <= 0:
            break
        del attributes[key]
        excess -= size
        copy.dropped += 1
    return copy
