"""Counts of what tracing had to give up. Each kind is logged once, so that a fault cannot flood the log."""

import logging
import os
import threading
from collections import Counter

_log = logging.getLogger("ragtrace")
_counts: Counter[str] = Counter()
_said: set[str] = set()
# Re-entrant: the garbage collector can end a dropped stream, and so count a loss, at any point.
_lock = threading.RLock()


def count_loss(kind: str, advice: str, amount: int = 1) -> None:
    with _lock:
        first = kind not in _counts
        _counts[kind] += amount
    if first:
        _log.warning("ragtrace: %s (logged once; ragtrace.losses()[%r] keeps count)", advice, kind)


def say_once(advice: str) -> None:
    """Log advice on the set-up, where nothing was lost."""
    if advice not in _said:
        _said.add(advice)
        _log.warning("ragtrace: %s", advice)


def count_fault(error: Exception) -> None:
    """Count an error inside tracing. Only its type is logged: the message may hold user text."""
    count_loss("internal_errors", f"tracing met {type(error).__name__}, and part of a trace is missing")
    _log.debug("ragtrace: internal error", exc_info=error)


def losses() -> dict[str, int]:
    """What this process failed to record so far, by kind. Empty when nothing was lost."""
    with _lock:
        return dict(_counts)


def _start_over() -> None:
    global _lock
    _lock = threading.RLock()
    _counts.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_over)
