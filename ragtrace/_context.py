"""Find the running stage.

It lives in OpenTelemetry's context, which is set and set back but never reset through a token: a token is only
valid where it was made, and a stream can be resumed or closed anywhere.
"""

import contextlib
import inspect
import sys
from types import FrameType
from typing import TYPE_CHECKING, cast

from opentelemetry.context import Context, create_key, get_current

if TYPE_CHECKING:
    from ragtrace._span import LiveSpan

KEY = create_key("ragtrace-span")

# A `with` block in a plain generator can be suspended. Its context then leaks to the consumer, or is gone when
# another thread resumes it. So such blocks are also known by their frame, which is on the stack just when they run.
_blocks: dict[int, list["LiveSpan"]] = {}
_GENERATOR = inspect.CO_GENERATOR | inspect.CO_ASYNC_GENERATOR


def span_in(context: Context) -> "LiveSpan | None":
    return cast("LiveSpan | None", context.get(KEY))


def current(for_request: bool = False) -> tuple["LiveSpan | None", Context]:
    """The innermost unfinished stage, and the context in which a child of it should start."""
    context = get_current()
    span = span_in(context)
    if _blocks and (span is None or span.frame_id is not None or span.ended):
        block = _running_block()
        if block is not None:
            if span is not block:
                span, context = block, block.inner
        elif for_request and span is not None and span.request is not None and span.request.root.frame_id:
            context = span.request.root.outer
            span = span_in(context)
    while span is not None and span.ended:
        context = span.outer
        span = span_in(context)
    return span, context


def note_block(span: "LiveSpan", caller: FrameType) -> None:
    while caller.f_code.co_flags & _GENERATOR:
        # A `contextmanager` yields to the block that it wraps, which is inside the stage.
        if (helper := caller.f_back) and helper.f_globals is vars(contextlib) and helper.f_back:
            caller = helper.f_back
            continue
        span.frame_id = id(caller)
        _blocks.setdefault(span.frame_id, []).append(span)
        return


def forget_block(span: "LiveSpan", frame_id: int) -> None:
    blocks = _blocks.get(frame_id, [])
    if span in blocks:
        blocks.remove(span)
    if not blocks:
        _blocks.pop(frame_id, None)


def _running_block() -> "LiveSpan | None":
    frame: FrameType | None = sys._getframe(2)
    while frame is not None:
        if blocks := _blocks.get(id(frame)):
            return blocks[-1]
        frame = frame.f_back
    return None
