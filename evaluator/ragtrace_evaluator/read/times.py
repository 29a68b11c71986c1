"""Moments and durations, as traces and flags write them."""

import re
from datetime import UTC, datetime

from ragtrace_evaluator.errors import InputError

_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}


def seconds_of(timestamp: str | float | None) -> float | None:
    """Unix seconds, from ISO 8601 (UTC unless it says otherwise) or from Unix time in any usual unit."""
    if isinstance(timestamp, str):
        try:
            moment = datetime.fromisoformat(timestamp)
            return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
        except (ValueError, OverflowError):
            return None
    while timestamp is not None and timestamp > 1e11:
        timestamp /= 1000
    return timestamp if timestamp is not None and timestamp >= 0 else None


def duration(text: str, flag: str) -> float:
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?([smhdw])", text.strip())
    if match is None or not float(match[1]):
        raise InputError(f"{flag} {text}: write a duration such as 15m, 1h or 7d")
    return float(match[1]) * _UNITS[match[2]]


def iso(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%SZ}"
