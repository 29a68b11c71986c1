"""The stages. Each is a bare decorator, a called decorator and a context manager."""

import functools
import inspect
import sys
import types
from collections.abc import Callable
from typing import Any, Unpack, cast, overload

from ragtrace import _configure, _state
from ragtrace._handle import NO_SPAN, F, Fields, Span
from ragtrace._spec import Spec

_RESERVED = ("workflow", "end_to_end", "first_token")


class Stage:
    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self._entered: list[tuple[int, Span]] = []

    @overload
    def __call__(self, function: F, /) -> F: ...

    @overload
    def __call__(
        self,
        *,
        name: str | None = None,
        version: str | None = None,
        extract: Callable[[Any], object] | None = None,
        **fields: Unpack[Fields],
    ) -> "Stage": ...

    def __call__(self, function: Any = None, /, **options: Any) -> Any:  # type: ignore[misc]
        """Decorate a function, or return this stage with options.

        Args:
            name: The span's name, which also names a retrieval lane. By default the function's.
            version: Recorded in `versions` under the stage's key, such as `reranker`.
            extract: Turns the return value into a shape that ragtrace reads, or into a dict for `record`.
            **fields: Recorded at the start, as by `record`: `model="gpt-4o-mini"`.
        """
        spec = self._spec.with_options(**options) if options else self._spec
        return Stage(spec) if function is None else _decorate(spec, function)

    def __enter__(self) -> Span:
        return self._enter(sys._getframe(1))

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._exit(sys._getframe(1), error)

    async def __aenter__(self) -> Span:
        return self._enter(sys._getframe(1))

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._exit(sys._getframe(1), error)

    def _enter(self, caller: types.FrameType) -> Span:
        runtime = _state.runtime if _state.decided else _configure.from_environment()
        if runtime is None:
            return NO_SPAN
        span = runtime.enter(self._spec, caller)
        self._entered.append((id(caller), span))
        return span

    def _exit(self, caller: types.FrameType, error: BaseException | None) -> None:
        # One stage object may be entered by many threads and tasks at once: the frame tells whose exit this is.
        if entered := self._entered[::-1]:
            entry = next((entry for entry in entered if entry[0] == id(caller)), entered[0])
            self._entered.remove(entry)
            cast(Any, entry[1]).leave(error)


def _decorate(spec: Spec, function: Any) -> Any:
    if isinstance(function, classmethod | staticmethod):
        return type(function)(_decorate(spec, function.__func__))
    if not callable(function):
        raise TypeError(f"{spec.stage} takes a function, or keywords such as name= or question=, not {function!r}")
    spec = spec.for_function(function)

    if inspect.iscoroutinefunction(function):

        @functools.wraps(function)
        async def traced_async(*args: Any, **kwargs: Any) -> Any:
            runtime = _state.runtime if _state.decided else _configure.from_environment()
            if runtime is None:
                return await function(*args, **kwargs)
            return await runtime.call_async(spec, function, args, kwargs)

        return traced_async

    @functools.wraps(function)
    def traced(*args: Any, **kwargs: Any) -> Any:
        runtime = _state.runtime if _state.decided else _configure.from_environment()
        if runtime is None:
            return function(*args, **kwargs)
        return runtime.call(spec, function, args, kwargs)

    if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
        return _GeneratorFunction(traced, function)
    if hasattr(function, "cache_clear"):
        # `functools.cache` keeps these on its class, from where `wraps` does not copy them.
        vars(traced).update({name: getattr(function, name, None) for name in ("cache_clear", "cache_info")})
    return traced


class _GeneratorFunction(functools.partial[Any]):
    """Joins its request when called, and is still a generator function to `inspect`, and so to web frameworks.

    A wrapper that yields would run nothing until the first `next`, when the request may be out of sight.
    """

    def __new__(cls, traced: Callable[..., Any], function: Callable[..., Any]) -> "_GeneratorFunction":
        self = super().__new__(cls, traced)
        functools.update_wrapper(self, function)
        return self

    @property
    def func(self) -> Any:
        # `inspect` looks through a partial at this attribute, while a call goes to the function it was built with.
        return self.__dict__["__wrapped__"]

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        return self if instance is None else types.MethodType(self, instance)

    def __reduce__(self) -> str:
        return str(self.__dict__["__qualname__"])


def stage(name: str) -> Stage:
    """A stage of your own, such as a cache or an intent classifier. It gets its own latency."""
    if not isinstance(name, str) or not name or name in _RESERVED:
        raise ValueError(f"stage({name!r}): give it a name, as in stage('cache'), other than {', '.join(_RESERVED)}")
    return Stage(Spec(name))


request = stage("request")
"""The root: one trace line per call. Reads the question from the arguments and the answer from the result."""
rewrite = stage("rewrite")
"""Rewrites the question. Returns text, or a list of queries."""
embed = stage("embed")
"""Embeds the query. Usage is read from a provider's reply; vectors are never recorded."""
retrieve = stage("retrieve")
"""One search. Returns chunks."""
fuse = stage("fuse")
"""Merges several searches. Returns chunks."""
rerank = stage("rerank")
"""Reorders candidates. Returns chunks."""
build_context = stage("build_context")
"""Picks what the generator sees. Returns chunks, or a prompt that holds their text."""
generate = stage("generate")
"""Calls the model. Returns text, a provider's reply, or a stream of either."""
cite = stage("cite")
"""Attaches citations. Returns chunks or their ids."""
guardrail = stage("guardrail")
"""Checks the question or the answer."""
