"""How long to keep trying a provider, and how long one call may take."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from time import monotonic
from typing import TypeVar

from ragtrace_evaluator.judge.backoff import Transient

_TRIES, _TRIES_WHEN_LATE = 6, 3
_QUOTA_S = 90
"""Longer than the minute after which a quota is renewed."""
_QUOTA_PAUSE_S = 15
LONGEST_WAIT_S = 300

Value = TypeVar("Value")


class Throttled(Transient):
    """The account's rate limit, which holds for every thread."""


class TimedOut(Transient):
    """The provider may have done the work, and so may bill it."""

    def __init__(self, seconds: float) -> None:
        super().__init__(f"no whole reply within {seconds:g} s (--judge-timeout)")


def within(seconds: float, call: Callable[[], Value]) -> Value:
    """HTTP clients time each read, so a reply that drips would never be late."""
    future: Future[Value] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    if not wait([future], seconds).done:
        raise TimedOut(seconds)
    return future.result()


class Patience:
    """Shared by the threads that call one provider."""

    def __init__(self) -> None:
        self.stop = threading.Event()
        self.answered_at: float | None = None
        self._resume_at = 0.0

    def note_answer(self) -> None:
        self.answered_at = monotonic()

    def sleep(self, seconds: float) -> None:
        self.stop.wait(seconds)

    def await_turn(self) -> None:
        self.sleep(max(self._resume_at - monotonic(), 0))

    def retries(self) -> Callable[[Transient], bool]:
        """For one call: a function that takes each failure, and says whether to try again."""
        started, failures, throttles = monotonic(), 0, 0

        def again(error: Transient) -> bool:
            nonlocal failures, throttles
            if isinstance(error, Throttled):
                throttles += 1
                # While other calls get through, the quota is only small. A server's own wait is followed a few times.
                waited = monotonic() - max(started, self.answered_at or started)
                if waited > _QUOTA_S and throttles >= _TRIES:
                    return False
                pause = error.wait or min(Transient("").pause(min(throttles, 8)), _QUOTA_PAUSE_S)
            else:
                failures += 1
                if failures >= (_TRIES_WHEN_LATE if isinstance(error, TimedOut) else _TRIES):
                    return False
                pause = error.pause(failures)
            if isinstance(error, Throttled) or error.wait is not None:
                self._resume_at = max(self._resume_at, monotonic() + pause)
            else:
                self.sleep(pause)
            return True

        return again
