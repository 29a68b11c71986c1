"""Run each step of a stream inside its stage, and end the stage with the stream."""

import sys
from collections.abc import AsyncGenerator, Generator
from typing import Any

from opentelemetry.context import attach, get_current

from ragtrace._spans.live import LiveSpan
from ragtrace._spans.pieces import StreamPieces


class Watcher:
    """Entered around each step of a stream. Only the stream refers to it, so it dies when that is dropped."""

    def __init__(self, span: LiveSpan) -> None:
        self.span, self.pieces = span, StreamPieces(span)
        self._inside = self._outside = span.inner
        self.handed_over = self.in_block = self._complete = False

    def __enter__(self) -> None:
        self._outside = get_current()
        attach(self._inside)

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        # GeneratorExit in mid-step means that the collector is closing us, from somebody else's context.
        if not isinstance(error, GeneratorExit) or get_current() is self._inside:
            self._inside = get_current()
            attach(self._outside)
        if isinstance(error, StopIteration | StopAsyncIteration):
            self.complete()
        elif error is not None:
            self.span.finish(error)

    def complete(self) -> None:
        """The last piece has passed. The app may yet ask a stream helper for the usage, or await a run's result."""
        self._complete = True
        if (not self.in_block or self.pieces.has_usage()) and not self.pieces.awaits_result():
            self.span.finish()

    def close(self) -> None:
        """The app is done with the stream, whether or not it has read it all."""
        if not self.span.ended:
            self.span.finish(None if self._complete or self.pieces.is_complete() else GeneratorExit())

    def __del__(self) -> None:
        if not self.handed_over and not sys.is_finalizing():
            self.close()


def watched_generator(watch: Watcher, inner: Generator[Any, Any, Any]) -> Generator[Any, Any, Any]:
    advance: Any = inner.send
    sent = None
    while True:
        try:
            with watch:
                item = advance(sent)
        except StopIteration as stop:
            return stop.value
        watch.pieces.add(item)
        try:
            advance, sent = inner.send, (yield item)
        except GeneratorExit:
            with watch:
                inner.close()
            watch.close()
            raise
        except BaseException as error:
            advance, sent = inner.throw, error


async def watched_async_generator(watch: Watcher, inner: AsyncGenerator[Any, Any]) -> AsyncGenerator[Any, Any]:
    # The event loop closes the generators it knows of all at once, and would meet us closing this one.
    # It learns of a generator at its first step, so that is made with the loop's hooks out of the way.
    hooks = sys.get_asyncgen_hooks()
    sys.set_asyncgen_hooks(firstiter=None, finalizer=lambda generator: None)
    try:
        pending = inner.asend(None)
    finally:
        sys.set_asyncgen_hooks(*hooks)
    while True:
        try:
            with watch:
                item = await pending
        except StopAsyncIteration:
            return
        watch.pieces.add(item)
        try:
            pending = inner.asend((yield item))
        except GeneratorExit:
            with watch:
                await inner.aclose()
            watch.close()
            raise
        except BaseException as error:
            pending = inner.athrow(error)
