"""Keep a stage open while its result streams, without changing what the app sees."""

import functools
import sys
from collections.abc import Coroutine
from types import AsyncGeneratorType, CoroutineType, GeneratorType
from typing import Any

from ragtrace._spans.live import LiveSpan
from ragtrace._spans.stand_in import stand_in
from ragtrace._spans.watcher import Watcher, watched_async_generator, watched_generator
from ragtrace._values.calls import read_beside_answer
from ragtrace._values.fields import warn_unreadable
from ragtrace._values.outcomes import set_sources
from ragtrace_exporters.readers.values import get_stored

# Where responses keep their stream: Starlette, LlamaIndex, Bedrock, Werkzeug, and a returned dict.
_STREAM_FIELDS = ("body_iterator", "response_gen", "stream", "response", "answer")
_NO_STAND_INS = sys.stdlib_module_names - {"builtins", "contextlib", "itertools"}
_PLAIN = frozenset({str, list, tuple, type(None)})


def end_or_follow(span: LiveSpan, result: Any) -> Any:
    """The stage's function has returned. End the stage now, or when the stream in its result ends."""
    if (kind := type(result)) not in _PLAIN:
        try:
            if kind is CoroutineType:
                span.deactivate()
                return _awaited(Watcher(span), result)
            if kind is GeneratorType or kind is AsyncGeneratorType:
                return _watched(span, result)
            if span.spec.stage in ("request", "generate"):
                if _watch_field(span, result):
                    return result
                if kind is not dict and _is_stream(span, result):
                    return _watched(span, result)
        except Exception as error:
            warn_unreadable(span.step, "the stream", error)
    span.read_result(result)
    span.leave()
    return result


def _is_stream(span: LiveSpan, value: Any, in_field: bool = False) -> bool:
    if not _streams(type(value)):  # type: ignore[arg-type]
        return False
    kind = value.__class__  # an instrumentor's proxy has every special method, and names the real class here
    if kind is GeneratorType or kind is AsyncGeneratorType:
        return True
    if not _streams(kind):
        return False
    if hasattr(kind, "response_gen") and get_stored(value, "response"):
        return False  # LlamaIndex's finished chat response, which can play its text back as a stream
    is_iterator = hasattr(kind, "__next__") or hasattr(kind, "__anext__") or kind.__name__ == "EventStream"
    if in_field and not is_iterator and (hasattr(kind, "__iter__") or hasattr(kind, "__aiter__")):
        return False  # such as the body of an HTTP response, which may have been read already
    # Code written in C takes no stand-in for a file or a future, and a container is a result rather than a stream.
    is_container = not in_field and (hasattr(kind, "__len__") or hasattr(kind, "__getitem__"))
    is_native = kind.__module__.partition(".")[0] in _NO_STAND_INS
    if is_container or is_native or hasattr(kind, "_asyncio_future_blocking"):
        if span.step.answer is None and span.spec.extract is None:
            span.step.warn(
                f"{span.step.name}: its {kind.__name__} was handed back unread, so its text and time are not recorded;"
                " yield the pieces instead"
            )
        return False
    return True


@functools.lru_cache(maxsize=256)
def _streams(kind: type) -> bool:
    """Whether objects of a class deliver their reply later."""

    def has(*names: str) -> bool:
        return any(hasattr(kind, name) for name in names)

    name = kind.__name__
    return (
        has("__next__", "__anext__", "__aiter__")
        # The streamed results of LlamaIndex's chat engines and agents, OpenAI Agents and pydantic-ai.
        or has("response_gen", "stream_events", "stream_text")
        or (has("__iter__") and name.endswith("Stream") and not has("model_fields"))
        # Helpers that call the model when they are entered, and instrumentors' proxies of them.
        or (has("__enter__", "__aenter__") and ("Stream" in name or "Manager" in name))
    )


def _watch_field(span: LiveSpan, holder: Any) -> bool:
    if type(holder) is not dict and _streams(type(holder)):  # type: ignore[arg-type]
        return False
    for name in _STREAM_FIELDS:
        if (stream := get_stored(holder, name)) is not None and _is_stream(span, stream, in_field=True):
            if span.otel is not None:
                set_sources(span.step, get_stored(holder, "source_nodes"), span.seen)
                if span.is_root:
                    read_beside_answer(span.step, holder, span.seen)
            (holder if type(holder) is dict else vars(holder))[name] = _watched(span, stream)
            return True
    return False


def _watched(span: LiveSpan, stream: Any) -> Any:
    watch = Watcher(span)
    watched: Any
    if type(stream) is GeneratorType:
        watched = watched_generator(watch, stream)
    elif type(stream) is AsyncGeneratorType:
        watched = watched_async_generator(watch, stream)
    else:
        watch.handed_over = True  # if no stand-in can be made, the stage ends as any other does
        watched = stand_in(watch, stream)
        watch.pieces.set_source(stream)
        watch.handed_over = False
    span.deactivate()
    span.on_finish = watch.pieces.put_into_step
    return watched


async def _awaited(watch: Watcher, coroutine: Coroutine[Any, Any, Any]) -> Any:
    with watch:
        result = await coroutine
    watch.handed_over = True
    return end_or_follow(watch.span, result)
