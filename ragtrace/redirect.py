"""For the evaluator, which runs an app and takes its traces: replay, the demo and the pytest plugin. Not public API."""

import contextlib
from collections.abc import Callable, Iterator

from ragtrace import _state
from ragtrace._configure import apply_settings, configure, update_instrumentors
from ragtrace_exporters.contract import Trace


@contextlib.contextmanager
def redirected(receiver: Callable[[Trace], object]) -> Iterator[None]:
    """Hand every trace to `receiver` and to nothing else, whatever the app configures, before or inside the block.

    The app's config id, versions, prices and mask still hold.
    """
    with _state.lock:
        before = _state.runtime, _state.decided, _state.settings, _state.receiver
        _state.runtime, _state.receiver = None, receiver
    try:
        configure() if before[2] is None else apply_settings(before[2])
        yield
    finally:
        with _state.lock:
            inside = _state.runtime
            _state.runtime, _state.decided, _state.settings, _state.receiver = before
        if inside is not None:
            inside.retire()
        update_instrumentors()


def configured_id() -> str | None:
    settings = _state.settings
    return None if settings is None or settings.config_id is None else str(settings.config_id)
