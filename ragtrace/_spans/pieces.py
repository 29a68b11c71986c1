"""Gather the pieces of a stream as they pass, for the step of its stage."""

import re
import time
from typing import Any

from ragtrace._spans.live import LiveSpan
from ragtrace._values.fields import set_reply, warn_unreadable
from ragtrace_exporters.jsontext import loads
from ragtrace_exporters.readers.limits import MAX_CHUNKS
from ragtrace_exporters.readers.replies import StreamedReply

_WIRE_FORMATS = ("data:", "event:", "id:", "retry:", ": ", '{"')
_EVENT_DATA = re.compile(r"^data: ?(?!\[DONE\])(.*?)\r?$", re.MULTILINE)


class StreamPieces:
    def __init__(self, span: LiveSpan) -> None:
        self._span = span
        self._items: list[Any] = []
        self._reply = StreamedReply()
        self._is_reply = span.spec.stage in ("request", "generate")
        self._reading = span.otel is not None
        self._has_events = False

    def add(self, item: Any) -> None:
        step, extract = self._span.step, self._span.spec.extract
        if not self._reading or self._span.ended:
            return
        try:
            if not self._is_reply:
                if len(self._items) <= MAX_CHUNKS:
                    self._items.append(item)
            elif self._reply.add(extract(item) if extract else item) and step.first_token_s is None:
                step.first_token_s = (time.time_ns() - step.start) / 1e9
            self._has_events |= type(item) is dict and extract is None
        except Exception as error:
            self._reading = False
            step.mark("answer", "cut")
            warn_unreadable(step, "the rest of the stream", error)

    def put_into_step(self) -> None:
        span = self._span
        if not self._is_reply:
            span.read_result(self._items)
            return
        reply = self._reply.so_far()
        if span.is_root and (text := reply.text) and (self._has_events or text.startswith(_WIRE_FORMATS)):
            # A wire format, not the answer: the generate stage knows it better.
            if span.seen.answered:
                reply = reply._replace(text=None)
            elif events := _EVENT_DATA.findall(text):
                reply = reply._replace(text=_text_of_events(events))
        set_reply(span.step, reply)


def _text_of_events(events: list[str]) -> str | None:
    reply = StreamedReply()
    for data in events:
        event = loads(data) if data.startswith("{") else None
        reply.add(data if event is None else event.get("token") or event.get("delta") or event)
    return reply.so_far().text
