"""Tie a user's verdict to a trace."""

import time

from ragtrace import _configure, _state
from ragtrace_exporters.contract import Feedback
from ragtrace_exporters.losses import count_loss

_RATINGS = {"up": "up", "1": "up", "true": "up", "down": "down", "0": "down", "-1": "down", "false": "down"}


def feedback(trace_id: str | None, rating: str | int, reason: str | None = None, comment: str | None = None) -> bool:
    """Record `up` or `down` for a request, from any process with the same `traces` setting and at any later time.

    The latest feedback for a trace counts. Returns whether it was written, and never raises.
    """
    runtime = _state.runtime if _state.decided else _configure.from_environment()
    if runtime is None or not trace_id:
        return False
    verdict = _RATINGS.get(str(rating).strip().lower())
    if verdict is None:
        count_loss("unwritten_feedback", "feedback needs the rating 'up' or 'down'")
        return False
    texts = (None if text is None else str(text) for text in (reason, comment))
    return runtime.feedback(
        Feedback(str(trace_id)[:200], "up" if verdict == "up" else "down", next(texts), next(texts), time.time())
    )
