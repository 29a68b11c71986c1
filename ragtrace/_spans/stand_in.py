"""A stand-in for a library's stream object, which offers what the original offers and no more.

Python looks special methods up on the class, so each class of stream gets a stand-in class with just its own. A general
proxy such as wrapt's has them all, and apps and web frameworks choose between `for` and `async for` by what they find.
"""

import functools
import inspect
from collections.abc import Awaitable, Callable, Generator
from typing import Any

from ragtrace._spans.watcher import Watcher

# The other ways in which libraries let a stream be read: attributes that hold an iterator, methods that return one,
# and methods that read to the end by themselves.
_ITERATORS = frozenset({"text_stream", "response_gen"})
_OPENERS = frozenset(
    {"async_response_gen", "stream_events", "stream_text", "stream_output", "stream_response", "stream_responses"}
)
_DRAINERS = frozenset(
    {"get_final_message", "get_final_text", "get_final_completion", "get_final_response", "get_output", "until_done"}
    | {"print_response_stream", "aprint_response_stream"}
)
_CLOSERS = frozenset({"close", "aclose", "cancel"})
_STEPS = frozenset({"send", "throw", "asend", "athrow"})
_METHODS = _OPENERS | _DRAINERS | _CLOSERS | _STEPS
_NOT_MIRRORED = frozenset(
    {"__new__", "__init__", "__del__", "__init_subclass__", "__subclasshook__", "__class_getitem__"}
    | {"__getattribute__", "__getattr__", "__setattr__", "__delattr__"}
)


def stand_in(watch: Watcher, original: Any, is_view: bool = False) -> Any:
    """`is_view`: one of a stream's iterators, which can be closed while the stream goes on."""
    proxy: Any = object.__new__(_class_for(type(original)))  # type: ignore[arg-type]
    object.__setattr__(proxy, "_ragtrace", _Link(watch, original, is_view))
    return proxy


def has_readers(value: Any) -> bool:
    """Whether a stand-in would see the value's pieces pass."""
    names = _ITERATORS | _OPENERS | _DRAINERS | {"__next__", "__anext__", "__aiter__", "__iter__"}
    return not isinstance(value, str | bytes | dict | list | tuple) and not names.isdisjoint(dir(value))


class _Link:
    """What a stand-in knows. It is kept apart, so that none of its names can hide one of the original's."""

    def __init__(self, watch: Watcher, original: Any, is_view: bool) -> None:
        self.watch, self.original, self.is_view = watch, original, is_view
        self._views: dict[str, tuple[Any, Any]] = {}

    def attribute(self, proxy: Any, name: str) -> Any:
        value = getattr(self.original, name)
        if name in _ITERATORS:
            if name not in self._views or self._views[name][0] is not value:
                self._views[name] = value, self.view(proxy, value)
            return self._views[name][1]
        return self._method(proxy, name, value) if name in _METHODS and callable(value) else value

    def view(self, proxy: Any, iterator: Any) -> Any:
        if iterator is self.original:
            return proxy
        kind = type(iterator)
        iterates = hasattr(kind, "__next__") or hasattr(kind, "__anext__")
        return stand_in(self.watch, iterator, is_view=True) if iterates else iterator

    def _method(self, proxy: Any, name: str, method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **kwargs: Any) -> Any:
            if name in _OPENERS:
                return self.view(proxy, method(*args, **kwargs))
            if name in _CLOSERS:
                if not self.is_view:
                    self.watch.close()
                return method(*args, **kwargs)
            after = functools.partial(self.drained, proxy) if name in _DRAINERS else self.piece
            with self.watch:
                result = method(*args, **kwargs)
            is_pending = name in ("asend", "athrow") or (name in _DRAINERS and inspect.iscoroutine(result))
            return self.later(result, after) if is_pending else after(result)

        async def call_async(*args: Any, **kwargs: Any) -> Any:
            return await call(*args, **kwargs)

        return functools.wraps(method)(call_async if inspect.iscoroutinefunction(method) else call)

    async def later(self, pending: Awaitable[Any], after: Callable[[Any], Any]) -> Any:
        with self.watch:
            result = await pending
        return after(result)

    def piece(self, item: Any) -> Any:
        self.watch.pieces.add(item)
        return item

    def drained(self, proxy: Any, result: Any) -> Any:
        if result is not self.original:
            self.watch.pieces.set_whole(result)
        self.watch.complete()
        return proxy if result is self.original else result

    def entered(self, proxy: Any, value: Any) -> Any:
        if value is self.original:
            return proxy
        watch = self.watch
        watch.in_block = True
        if watch.pieces.follow(value, has_readers):
            return stand_in(watch, value)
        watch.complete()
        return value


class _StandIn:
    __slots__ = ("__weakref__", "_ragtrace")

    def __getattribute__(self, name: str) -> Any:
        link = _link(self)
        if name in _WATCHED and hasattr(link.original, name):
            return _WATCHED[name].__get__(self)
        return link.attribute(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(_link(self).original, name, value)

    def __delattr__(self, name: str) -> None:
        delattr(_link(self).original, name)


def _link(proxy: Any) -> _Link:
    link: _Link = object.__getattribute__(proxy, "_ragtrace")
    return link


@functools.lru_cache(maxsize=256)
def _class_for(kind: type) -> type:
    members: dict[str, Any] = {"__slots__": (), "__module__": kind.__module__, "__qualname__": kind.__qualname__}
    for base in reversed(kind.__mro__):
        for name, member in vars(base).items():
            if not (name.startswith("__") and name.endswith("__")) or name in _NOT_MIRRORED:
                continue
            if inspect.isroutine(member) and not isinstance(member, classmethod | staticmethod):
                members[name] = _WATCHED.get(name) or _forwarded(name)
            elif member is None or name == "__dataclass_fields__":  # None switches a protocol off, as `__hash__` does
                members[name] = member
    return type(kind.__name__, (_StandIn,), members)


def _forwarded(name: str) -> Callable[..., Any]:
    def forward(proxy: Any, /, *args: Any, **kwargs: Any) -> Any:
        original = _link(proxy).original
        plain = (_link(arg).original if issubclass(type(arg), _StandIn) else arg for arg in args)
        return getattr(type(original), name)(original, *plain, **kwargs)

    return forward


def _iter(proxy: Any) -> Any:
    link = _link(proxy)
    return link.view(proxy, iter(link.original))


def _aiter(proxy: Any) -> Any:
    link = _link(proxy)
    return link.view(proxy, link.original.__aiter__())


def _next(proxy: Any) -> Any:
    link = _link(proxy)
    with link.watch:
        item = next(link.original)
    return link.piece(item)


async def _anext(proxy: Any) -> Any:
    link = _link(proxy)
    with link.watch:
        item = await link.original.__anext__()
    return link.piece(item)


def _await(proxy: Any) -> Generator[Any, None, Any]:
    link = _link(proxy)
    return link.later(link.original, functools.partial(link.drained, proxy)).__await__()


def _enter(proxy: Any) -> Any:
    link = _link(proxy)
    with link.watch:
        value = link.original.__enter__()
    return link.entered(proxy, value)


async def _aenter(proxy: Any) -> Any:
    link = _link(proxy)
    with link.watch:
        value = await link.original.__aenter__()
    return link.entered(proxy, value)


def _exit(proxy: Any, *details: Any) -> Any:
    link = _link(proxy)
    with link.watch:
        handled = link.original.__exit__(*details)
    link.watch.close()
    return handled


async def _aexit(proxy: Any, *details: Any) -> Any:
    link = _link(proxy)
    with link.watch:
        handled = await link.original.__aexit__(*details)
    link.watch.close()
    return handled


_WATCHED: dict[str, Any] = {
    "__iter__": _iter,
    "__aiter__": _aiter,
    "__next__": _next,
    "__anext__": _anext,
    "__await__": _await,
    "__enter__": _enter,
    "__aenter__": _aenter,
    "__exit__": _exit,
    "__aexit__": _aexit,
}
