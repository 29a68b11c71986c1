"""What app code holds and calls while a request runs. All of it does nothing when tracing is off."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypedDict, TypeVar, Unpack

from ragtrace import _state

F = TypeVar("F", bound=Callable[..., Any])


class Fields(TypedDict, total=False):
    """What `record` takes. A value of None records nothing."""

    question: str | None
    query_id: str | int | None
    query_rewrite: str | list[str] | None
    user_context: Mapping[str, Any] | None
    tags: Iterable[str] | None
    chunks: Any
    answer: Any
    citations: Any
    claims: Iterable[Any] | None
    behavior: str | None
    confidence: float | None
    usage: Any
    model: str | None
    cost_usd: float | None
    versions: Mapping[str, Any] | None
    attributes: Mapping[str, Any] | None


class Span:
    """One running stage: what `with ragtrace.generate() as span` gives."""

    __slots__ = ()

    def record(self, **fields: Unpack[Fields]) -> None:
        """Add facts to this stage. They win over what a decorator reads from the return value."""

    @property
    def trace_id(self) -> str | None:
        """The `trace_id` of the request's line, or None when the request is not being recorded."""
        return None


NO_SPAN = Span()


def record(**fields: Unpack[Fields]) -> None:
    """Add facts to the stage that is running, or to the request between stages."""
    if (runtime := _state.runtime) is not None:
        runtime.current(expected=True).record(**fields)


def current_trace_id() -> str | None:
    """The `trace_id` of the running request, to hand to a client or a log."""
    runtime = _state.runtime
    return runtime.current().trace_id if runtime is not None else None


def bind(function: F) -> F:
    """Tie a function to the running request, so that its stages join it from another thread.

    `pool.map(ragtrace.bind(search), queries)`. `asyncio` tasks and `asyncio.to_thread` need no help.
    """
    runtime = _state.runtime
    return runtime.bind(function) if runtime is not None else function
