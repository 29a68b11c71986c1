"""A running stage, and how to find it.

It lives in OpenTelemetry's context, which is set and set back but never reset through a token: a token is only
valid where it was made, and a stream can be resumed or closed anywhere.
"""

import contextlib
import inspect
import sys
import time
from collections.abc import Callable
from types import FrameType
from typing import Any, Unpack

from opentelemetry.context import Context, attach, create_key, get_current
from opentelemetry.trace import Span as OtelSpan

from ragtrace._handle import Fields, Span
from ragtrace._replay import accepted
from ragtrace._spans.recorder import Recorder
from ragtrace._spans.tracer import CURRENT_SPAN
from ragtrace._spec import Spec
from ragtrace._values.calls import READ_ARGUMENTS, read_arguments, read_result
from ragtrace._values.fields import CHUNK_STAGES, record_fields, warn_not_recorded, warn_unreadable
from ragtrace._values.grounding import note_grounding
from ragtrace._values.seen import SeenSoFar
from ragtrace_exporters import attributes as names
from ragtrace_exporters.jsontext import valid_text
from ragtrace_exporters.losses import count_fault
from ragtrace_exporters.prices import price_list_loaded
from ragtrace_exporters.step import Step

_SPAN_KEY = create_key("ragtrace-span")

# A `with` block in a plain generator can be suspended. Its context then leaks to the consumer, or is gone when
# another thread resumes it. So such blocks are also known by their frame, which is on the stack just when they run.
_blocks: dict[int, list["LiveSpan"]] = {}
_GENERATOR = inspect.CO_GENERATOR | inspect.CO_ASYNC_GENERATOR


class Request:
    """What the stages of one request share."""

    __slots__ = ("finished", "root", "running", "sampled", "seen", "unpriced", "waiting")

    def __init__(self, root: "LiveSpan", sampled: bool) -> None:
        self.root, self.sampled = root, sampled
        self.running: dict[LiveSpan, None] = {}
        self.finished: list[None] = []  # counted by appending, which is safe across threads
        self.unpriced: list[Callable[[], None]] = []
        self.seen = SeenSoFar()
        self.waiting = False
        """The root's block is over, but a stream that it made has yet to deliver the answer."""


class LiveSpan(Span):
    """Nothing here may raise into the app. A stage that is not recorded has no `otel`, and only carries context."""

    __slots__ = (
        "_unclaimed",
        "arguments",
        "ended",
        "frame_id",
        "inner",
        "is_root",
        "on_finish",
        "otel",
        "outer",
        "recorder",
        "request",
        "spec",
        "step",
    )

    def __init__(self, spec: Spec, recorder: Recorder, outer: Context, request: Request | None, recorded: bool) -> None:
        self.spec, self.recorder, self.outer = spec, recorder, outer
        self.step = Step(spec.stage, spec.name or spec.stage, True, 0, 0, None, time.time_ns())
        self.is_root = request is None and spec.stage == "request"
        if self.is_root and accepted.get():
            self.step.source = "replay"
        self.request = Request(self, recorded) if self.is_root else request
        self.ended, self._unclaimed = False, [None]
        self.frame_id: int | None = None
        self.arguments: tuple[Any, ...] = ()
        self.on_finish: Callable[[], None] | None = None
        """Set for a stream: puts what has passed so far into the step."""
        self.otel: OtelSpan | None = None
        if request is not None:
            request.running[self] = None
        if recorded:
            try:
                self._start()
            except Exception as error:
                count_fault(error)
        values = {**outer, _SPAN_KEY: self}
        if self.otel is not None:
            values[CURRENT_SPAN] = self.otel
        elif self.is_root:
            values[names.SKIPPED_REQUEST] = True
        self.inner = Context(values)
        attach(self.inner)
        if spec.fields:
            self.record(**spec.fields)

    def _start(self) -> None:
        attributes = {names.STAGE: self.spec.stage}
        if self.is_root:
            self.step.config_id, self.step.versions = self.recorder.config_id, self.recorder.versions or None
            if self.step.config_id is not None:
                attributes[names.CONFIG_ID] = self.step.config_id
        self.otel = self.recorder.tracer.start_span(
            valid_text(self.step.name), self.outer, attributes=attributes, start_time=self.step.start
        )

    @property
    def trace_id(self) -> str | None:
        return f"{self.otel.get_span_context().trace_id:032x}" if self.otel is not None else None

    @property
    def seen(self) -> SeenSoFar:
        return self.request.seen if self.request is not None else SeenSoFar()

    def record(self, **fields: Unpack[Fields]) -> None:
        if self.otel is None:
            return
        if not self.ended:
            record_fields(self.step, fields)
            if "chunks" in fields:
                self.seen.note_chunks(self.step, fields["chunks"])
        else:
            warn_not_recorded(self.step, "record() was called on a stage that had ended, and has no effect")

    def read_arguments(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        if self.otel is not None:
            try:
                self.arguments = (*args, *kwargs.values()) if kwargs else args
                if self.spec.stage in READ_ARGUMENTS:
                    read_arguments(self.step, self.spec.parameters, args, kwargs, self.seen)
            except Exception as error:
                warn_unreadable(self.step, "the arguments", error)

    def read_result(self, result: object) -> None:
        if self.otel is not None:
            try:
                read_result(self.step, self.spec.extract, result, self.arguments, self.seen)
            except Exception as error:
                warn_unreadable(self.step, "the return value", error)

    def deactivate(self) -> None:
        """Give the context back, unless this is not the place where the stage was current."""
        if self.frame_id is not None:
            _forget_block(self, self.frame_id)
        span: Any = get_current().get(_SPAN_KEY)
        while span is not None and span is not self:
            span = _span_in(span.outer)
        if span is self:
            attach(self.outer)

    def leave(self, error: BaseException | None = None) -> None:
        """The stage's function or block is over."""
        self.deactivate()
        request = self.request
        if self.is_root and error is None and request and self.step.answer is None and _answer_pending(request):
            request.waiting = True
            if _answer_pending(request):  # it may have ended in another thread just now
                return
        self.finish(error)

    def finish(self, error: BaseException | None = None) -> None:
        """End the span, once. An error that is not an `Exception` is a cancellation."""
        try:
            self._unclaimed.pop()
        except IndexError:
            return
        request = self.request
        if error is not None:
            self.step.status = "error" if isinstance(error, Exception) else "cancelled"
        if request is not None and self.is_root:
            self._settle_stages(request)
        self.ended = True
        if self.otel is not None:
            try:
                self._write(self.otel, error)
            except Exception as fault:
                count_fault(fault)
        streamed, self.on_finish, self.arguments = self.on_finish is not None, None, ()
        if request is None:
            return
        if self.is_root:
            # Breaks the cycles, so that a request's memory is freed without waiting for the garbage collector.
            request.seen, self.request = SeenSoFar(), None
        else:
            request.running.pop(self, None)
            if streamed and request.waiting and not _answer_pending(request):
                request.root.finish(error)
        self.inner = self.outer

    def _settle_stages(self, request: Request) -> None:
        """End the streams that the request leaves behind, so that its line has their partial answers."""
        request.waiting = False
        for span in reversed(list(request.running)):
            if span.on_finish is not None or span.frame_id is not None or self.step.status == "cancelled":
                span.finish(GeneratorExit())
        if unfinished := [span.step.name for span in list(request.running) if not span.ended]:
            self.step.warn(f"still running when the request ended, and left out: {', '.join(unfinished)}")
        self.step.span_count = len(request.finished)

    def _write(self, otel: OtelSpan, error: BaseException | None) -> None:
        step, request = self.step, self.request
        end = time.time_ns()
        try:
            if self.on_finish is not None:
                self.on_finish()
            if request is not None and not self.is_root:
                step.late = request.root.ended
            self.seen.end_stage(step)
            if step.grounding is not None:
                note_grounding(step, step.grounding, self.seen)
        except Exception as fault:
            warn_unreadable(step, "the stream", fault)
        if request is not None and self.is_root:
            while request.unpriced:
                request.unpriced.pop(0)()
            if step.answer is None and step.status != "error":
                step.shown_answer = request.seen.stages_answer()
        elif request is not None and not step.late:
            request.finished.append(None)
            if step.tokens is not None and step.cost_usd is None and not price_list_loaded():
                # Loading the list takes long enough to show in the latency, so it waits until the clock has stopped.
                request.unpriced.append(lambda: self.recorder.end_span(step, otel, error, end))
                return
        self.recorder.end_span(step, otel, error, end)
        if self.is_root and self.recorder.after_request is not None:
            self.recorder.after_request()


def _answer_pending(request: Request) -> bool:
    return any(span.on_finish and span.spec.stage not in CHUNK_STAGES for span in list(request.running))


def _span_in(context: Context) -> LiveSpan | None:
    return context.get(_SPAN_KEY)  # type: ignore[return-value]


def current_span(for_request: bool = False) -> tuple[LiveSpan | None, Context]:
    """The innermost unfinished stage, and the context in which a child of it should start."""
    context = get_current()
    span: LiveSpan | None = context.get(_SPAN_KEY)  # type: ignore[assignment]
    if _blocks and (span is None or span.frame_id is not None or span.ended):
        block = _running_block()
        if block is not None:
            if span is not block:
                span, context = block, block.inner
        elif for_request and span is not None and span.request is not None and span.request.root.frame_id:
            context = span.request.root.outer
            span = _span_in(context)
    while span is not None and span.ended:
        context = span.outer
        span = _span_in(context)
    return span, context


def note_block(span: LiveSpan, caller: FrameType) -> None:
    while caller.f_code.co_flags & _GENERATOR:
        # A `contextmanager` yields to the block that it wraps, which is inside the stage.
        if (helper := caller.f_back) and helper.f_globals is vars(contextlib) and helper.f_back:
            caller = helper.f_back
            continue
        span.frame_id = id(caller)
        _blocks.setdefault(span.frame_id, []).append(span)
        return


def _forget_block(span: LiveSpan, frame_id: int) -> None:
    blocks = _blocks.get(frame_id, [])
    if span in blocks:
        blocks.remove(span)
    if not blocks:
        _blocks.pop(frame_id, None)


def _running_block() -> LiveSpan | None:
    frame: FrameType | None = sys._getframe(2)
    while frame is not None:
        if blocks := _blocks.get(id(frame)):
            return blocks[-1]
        frame = frame.f_back
    return None
