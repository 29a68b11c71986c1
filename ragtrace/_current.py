"""What app code calls while a request runs. All of it does nothing when tracing is off."""

from typing import Unpack, cast

from ragtrace import _replay, _state
from ragtrace._handle import F, Fields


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
    if _replay.accepted.get():
        function = cast(F, _replay.as_replay(function))
    return runtime.bind(function) if runtime is not None else function
