"""Keep a stage open while its result streams, without changing what the app sees."""

import sys
from collections.abc import AsyncGenerator, Coroutine, Generator
from types import AsyncGeneratorType, CoroutineType, GeneratorType
from typing import Any

from opentelemetry.context import attach, get_current

from ragtrace._spans.live import LiveSpan
from ragtrace._spans.pieces import StreamPieces
from ragtrace._values.calls import read_beside_answer
from ragtrace._values.fields import warn_unreadable
from ragtrace_exporters.readers.values import get_stored

# Where responses keep their stream: Starlette, LlamaIndex, Bedrock, Werkzeug, and a returned dict.
_STREAM_FIELDS = ("body_iterator", "response_gen", "stream", "response", "answer")
_PLAIN = frozenset({str, list, tuple, type(None)})


def end_or_follow(span: LiveSpan, result: Any) -> Any:
    """The stage's function has returned. End the stage now, or when the stream in its result ends."""
    if type(result) not in _PLAIN:
        try:
            if type(result) is CoroutineType:
                span.deactivate()
                return _awaited(_Watcher(span), result)
            if _is_stream(span, result):
                return _watched(span, result)
            if span.spec.stage in ("request", "generate") and _watch_field(span, result):
                return result
        except Exception as error:
            warn_unreadable(span.step, "the stream", error)
    span.read_result(result)
    span.leave()
    return result


def _is_stream(span: LiveSpan, value: Any) -> bool:
    kind = type(value)
    if kind is GeneratorType or kind is AsyncGeneratorType:
        return True
    # Other iterators need a proxy, which is worth it for a provider's stream but not for a file, a `map` or a
    # container, whose length and items a proxy would hide.
    return (
        span.spec.stage in ("request", "generate")
        and (hasattr(kind, "__next__") or hasattr(kind, "__anext__") or kind.__name__ == "EventStream")
        and kind.__module__.partition(".")[0] not in sys.stdlib_module_names
        and not (hasattr(kind, "__len__") or hasattr(kind, "__getitem__"))
    )


def _watch_field(span: LiveSpan, holder: Any) -> bool:
    for name in _STREAM_FIELDS:
        if _is_stream(span, stream := get_stored(holder, name)):
            if span.is_root and span.otel is not None:
                read_beside_answer(span.step, holder, span.seen)
            (holder if type(holder) is dict else vars(holder))[name] = _watched(span, stream)
            return True
    return False


def _watched(span: LiveSpan, stream: Any) -> Any:
    span.deactivate()
    watch = _Watcher(span)
    span.on_finish = watch.pieces.put_into_step
    if type(stream) is GeneratorType:
        return _generator(watch, stream)
    if type(stream) is AsyncGeneratorType:
        return _async_generator(watch, stream)
    return (_AsyncProxy if hasattr(type(stream), "__anext__") else _Proxy)(watch, stream)


class _Watcher:
    """Entered around each step of a stream. Only the stream refers to it, so it dies when that is dropped."""

    def __init__(self, span: LiveSpan) -> None:
        self.span, self.pieces = span, StreamPieces(span)
        self._inside = self._outside = span.inner
        self.handed_over = False

    def __enter__(self) -> None:
        self._outside = get_current()
        attach(self._inside)

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        # GeneratorExit in mid-step means that the collector is closing us, from somebody else's context.
        if not isinstance(error, GeneratorExit) or get_current() is self._inside:
            self._inside = get_current()
            attach(self._outside)
        if error is not None:
            self.span.finish(None if isinstance(error, StopIteration | StopAsyncIteration) else error)

    def cancel(self) -> None:
        self.span.finish(GeneratorExit())

    def __del__(self) -> None:
        if not self.handed_over and not sys.is_finalizing():
            self.cancel()


async def _awaited(watch: _Watcher, coroutine: Coroutine[Any, Any, Any]) -> Any:
    with watch:
        result = await coroutine
    watch.handed_over = True
    return end_or_follow(watch.span, result)


def _generator(watch: _Watcher, inner: Generator[Any, Any, Any]) -> Generator[Any, Any, Any]:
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
            watch.cancel()
            raise
        except BaseException as error:
            advance, sent = inner.throw, error


async def _async_generator(watch: _Watcher, inner: AsyncGenerator[Any, Any]) -> AsyncGenerator[Any, Any]:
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
            watch.cancel()
            raise
        except BaseException as error:
            pending = inner.athrow(error)


class _StreamProxy:
    """Stands for a provider's stream object, with all its attributes and its class."""

    def __init__(self, watch: _Watcher, stream: Any) -> None:
        self._ragtrace_watch, self._ragtrace_stream = watch, stream
        self._ragtrace_iterator: Any = None

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self._ragtrace_stream)

    def __repr__(self) -> str:
        return repr(self._ragtrace_stream)

    def __setattr__(self, name: str, value: Any) -> None:
        if name.startswith("_ragtrace_"):
            object.__setattr__(self, name, value)
        else:
            setattr(self._ragtrace_stream, name, value)

    def __getattr__(self, name: str) -> Any:
        value = getattr(object.__getattribute__(self, "_ragtrace_stream"), name)
        if name not in ("close", "aclose"):
            return value

        def close(*args: Any, **kwargs: Any) -> Any:
            self._ragtrace_watch.cancel()
            return value(*args, **kwargs)

        return close


class _Proxy(_StreamProxy):
    def __iter__(self) -> "_Proxy":
        return self

    def __next__(self) -> Any:
        with self._ragtrace_watch:
            self._ragtrace_iterator = self._ragtrace_iterator or iter(self._ragtrace_stream)
            item = next(self._ragtrace_iterator)
        self._ragtrace_watch.pieces.add(item)
        return item

    def __enter__(self) -> "_Proxy":
        self._ragtrace_stream.__enter__()
        return self

    def __exit__(self, *details: Any) -> Any:
        self._ragtrace_watch.cancel()
        return self._ragtrace_stream.__exit__(*details)


class _AsyncProxy(_StreamProxy):
    def __aiter__(self) -> "_AsyncProxy":
        return self

    async def __anext__(self) -> Any:
        with self._ragtrace_watch:
            item = await self._ragtrace_stream.__anext__()
        self._ragtrace_watch.pieces.add(item)
        return item

    async def __aenter__(self) -> "_AsyncProxy":
        await self._ragtrace_stream.__aenter__()
        return self

    async def __aexit__(self, *details: Any) -> Any:
        self._ragtrace_watch.cancel()
        return await self._ragtrace_stream.__aexit__(*details)
