"""Tell a replay from live traffic."""

import contextlib
import functools
import inspect
import os
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

from ragtrace_exporters.contract import REPLAY_HEADER, REPLAY_VARIABLE

accepted = ContextVar("ragtrace_replay", default=False)
_NAMES = (REPLAY_HEADER.lower(), "http_" + REPLAY_HEADER.lower().replace("-", "_"))


def is_replay() -> bool:
    """Whether `ragtrace replay` or `shadow` is calling the app, which should then skip its side effects.

    Behind a URL or in Lambda, it is true only inside `accept_replay`.
    """
    return accepted.get() or os.environ.get(REPLAY_VARIABLE) == "1"


@contextlib.contextmanager
def accept_replay(headers: Any, *, secret: str | None = "1") -> Iterator[None]:
    """Inside the block, `is_replay()` is true if the call says that it is a replay.

    Args:
        headers: The HTTP request's headers, a WSGI environ, or a Lambda handler's `context`.
        secret: What `X-Ragtrace-Replay` must hold. Anyone who can reach the app can send the default, so choose your
            own, and give `--header 'X-Ragtrace-Replay=$SECRET'`. With an empty one, or None, no call is a replay.
    """
    import hmac

    claimed = bool(secret) and any(hmac.compare_digest(_bytes(value), _bytes(secret)) for value in _claims(headers))
    with _marked(claimed):
        yield


def as_replay(function: Callable[..., Any]) -> Callable[..., Any]:
    """For another thread, which does not share this one's context."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        with _marked(True):
            return function(*arguments, **keywords)

    @functools.wraps(function)
    async def call_async(*arguments: Any, **keywords: Any) -> Any:
        with _marked(True):
            return await function(*arguments, **keywords)

    return call_async if inspect.iscoroutinefunction(function) else call


@contextlib.contextmanager
def _marked(value: bool) -> Iterator[None]:
    before = accepted.get()
    accepted.set(value)
    try:
        yield
    finally:
        accepted.set(before)  # not `reset`, which raises when a stream ends in another context than it began in


def _claims(headers: Any) -> list[Any]:
    if hasattr(headers, "client_context"):
        headers = getattr(headers.client_context, "custom", None)
    pairs = headers.items() if hasattr(headers, "items") else headers if isinstance(headers, list | tuple) else ()
    return [value for name, value in pairs if _bytes(name).decode("latin-1").lower() in _NAMES]


def _bytes(value: object) -> bytes:
    return value if isinstance(value, bytes) else str(value).encode(errors="replace")
