"""Failures that are worth another try, and how long to wait before it."""

import random
import time
from collections.abc import Mapping
from email.utils import parsedate_to_datetime


class Transient(Exception):
    def __init__(self, message: str, wait: float | None = None, unreachable: bool = False) -> None:
        super().__init__(message)
        self.wait, self.unreachable = wait, unreachable

    def pause(self, attempt: int) -> float:
        """Seconds: what the server asked for, or else a doubling wait with jitter."""
        return min(0.25 * 2.0**attempt, 30) * random.uniform(0.8, 1.2) if self.wait is None else self.wait


def retry_after(headers: Mapping[str, str]) -> float | None:
    """The `Retry-After` header, in seconds or as a date."""
    value = headers.get("retry-after") or ""
    try:
        seconds = float(value) if value[:1].isdigit() else parsedate_to_datetime(value).timestamp() - time.time()
    except ValueError:
        return None
    return max(seconds, 0.0)
