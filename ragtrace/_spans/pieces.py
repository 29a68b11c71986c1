"""Gather the pieces of a stream as they pass, for the step of its stage."""

import contextlib
import re
import time
from collections.abc import Callable
from typing import Any

from ragtrace._spans.live import LiveSpan
from ragtrace._values.calls import read_beside_answer
from ragtrace._values.fields import warn_unreadable
from ragtrace._values.outcomes import set_outcome
from ragtrace_exporters.jsontext import loads
from ragtrace_exporters.readers.limits import MAX_CHUNKS
from ragtrace_exporters.readers.replies import StreamedReply, read_reply
from ragtrace_exporters.readers.reply_parts import Reply
from ragtrace_exporters.readers.results import read_outcome, read_piece
from ragtrace_exporters.readers.results.llamaindex import read_agent_output
from ragtrace_exporters.readers.results.outcome import Outcome, text_of_output
from ragtrace_exporters.readers.values import get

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
        self._whole: Any = None
        self._last: Any = None
        self._is_workflow = False
        self.source: Any = None
        """The library's stream object, which may know the reply better than its pieces do."""

    def add(self, item: Any) -> None:
        step, extract = self._span.step, self._span.spec.extract
        if not self._reading or self._span.ended:
            return
        try:
            if not self._is_reply:
                if len(self._items) <= MAX_CHUNKS:
                    self._items.append(item)
            elif self._add_to_reply(extract(item) if extract else item) and step.first_token_s is None:
                step.first_token_s = (time.time_ns() - step.start) / 1e9
            self._has_events |= type(item) is dict and extract is None
        except Exception as error:
            self._reading = False
            step.mark("answer", "cut")
            warn_unreadable(step, "the rest of the stream", error)

    def _add_to_reply(self, piece: Any) -> bool:
        self._last = piece
        if type(piece) is str or (news := read_piece(piece)) is None:
            return not self._is_workflow and self._reply.add(piece)  # a workflow's own events are not its answer
        if read_agent_output(piece) is not None:
            self._whole = piece  # each turn of an agent ends with one, and the last is the answer
        return self._reply.add(news)

    def set_source(self, source: Any) -> None:
        self.source, self._is_workflow = (
            source,
            hasattr(source.__class__, "__await__") and hasattr(source, "stream_events"),
        )

    def awaits_result(self) -> bool:
        return self._is_workflow and self._whole is None

    def set_whole(self, result: Any) -> None:
        """Take what a method returned that read the stream to its end."""
        if result is not None:
            self._whole = result
        self._is_workflow = False

    def follow(self, entered: Any, is_stream: Callable[[Any], bool]) -> bool:
        """Turn to what a context manager gave. False unless that is a stream."""
        with contextlib.suppress(Exception):
            if is_stream(entered):
                self.set_source(entered)
                return True
        self._whole = entered
        return False

    def has_usage(self) -> bool:
        with contextlib.suppress(Exception):
            return self._outcome().reply.tokens is not None
        return False

    def is_complete(self) -> bool:
        """Whether a stream that runs by itself has come to its end, read or not."""
        return get(self.source, "is_complete") is True or get(self.source, "is_done") is True

    def _outcome(self) -> Outcome:
        """The pieces, overruled by what the library has gathered: the app may have read only some of them."""
        passed = self._reply.so_far()
        if self.source is None and self._whole is None:
            return Outcome(passed)
        outcome = read_outcome(self.source) or read_outcome(self._whole) or Outcome(read_reply(self._whole))
        known = outcome.reply
        if hasattr(self.source, "stream_output"):
            # pydantic-ai's pieces each repeat the text so far, and a structured output is in none of its messages.
            passed = Reply()
            if known.text is None:
                output = self._last if self._whole is None else self._whole
                outcome, known = outcome._replace(output=output), known._replace(text=text_of_output(output))
        if self._span.spec.extract is not None and passed.text:
            known = known._replace(text=None)
        return outcome._replace(reply=Reply._make((a or b for a, b in zip(known, passed, strict=True))))

    def put_into_step(self) -> None:
        span = self._span
        if not self._is_reply:
            span.read_result(self._items)
            return
        outcome = self._outcome()
        reply = outcome.reply
        if span.is_root and (text := reply.text) and (self._has_events or text.startswith(_WIRE_FORMATS)):
            # A wire format, not the answer: the generate stage knows it better.
            if span.seen.answered:
                reply = reply._replace(text=None)
            elif events := _EVENT_DATA.findall(text):
                reply = reply._replace(text=_text_of_events(events))
        set_outcome(span.step, outcome._replace(reply=reply), span.seen)
        if span.is_root and outcome.output is not None:
            read_beside_answer(span.step, outcome.output, span.seen)
        if self.source is not None and span.step.status == "ok" and reply == Reply() and not span.seen.answered:
            span.step.warn(f"{span.step.name}: found no text in its {self.source.__class__.__name__}; pass extract=")


def _text_of_events(events: list[str]) -> str | None:
    reply = StreamedReply()
    for data in events:
        event = loads(data) if data.startswith("{") else None
        reply.add(data if event is None else event.get("token") or event.get("delta") or event)
    return reply.so_far().text
