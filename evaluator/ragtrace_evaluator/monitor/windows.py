"""Place requests in time: the period to look at, its windows, and which of them are the reference."""

import math
import time
from collections.abc import Iterator

import numpy as np

from ragtrace_evaluator.decide.table import Rows
from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.measure.ranking import Column
from ragtrace_evaluator.read.text import counted
from ragtrace_evaluator.read.times import duration, iso, seconds_of

_WINDOWS_S = (1, 10, 60, 300, 900, 3600, 6 * 3600, 86_400, 7 * 86_400, 30 * 86_400, 365 * 86_400)
_MOST_WINDOWS = 30_000
_SHORTEST_SILENCE_S = 3600
_MISSED_REQUESTS = 30


def period_of(since: str | None, until: str | None) -> tuple[float, float] | None:
    if since is None and until is None:
        return None
    start = -math.inf if since is None else _moment(since, "--since")
    end = math.inf if until is None else _moment(until, "--until")
    if start >= end:
        raise InputError(f"--since {since} is not before --until {until}")
    return start, end


def _moment(text: str, flag: str) -> float:
    try:
        return seconds_of(text) or max(time.time() - duration(text, flag), 0)
    except InputError:
        advice = "write a time such as 2026-05-01 or 2026-05-01T12:00Z, or how long ago, such as 7d"
        raise InputError(f"{flag} {text}: {advice}") from None


def without_strays(times: Column) -> Column:
    """The known times in order, less the few at either end that a long silence parts from all the rest."""
    times = np.sort(times[np.isfinite(times)])
    if len(times) < 10:
        return times
    few = max(len(times) // 50, 2)
    silences = np.flatnonzero(np.diff(times) > max((times[-1 - few] - times[few]) / 2, _SHORTEST_SILENCE_S)) + 1
    first, last = silences[silences <= few], silences[silences >= len(times) - few]
    return times[first.max(initial=0) : last.min(initial=len(times))]


def unplaced(times: Column, placed: Column) -> Iterator[str]:
    if undated := int(np.isnan(times).sum()):
        yield f"{counted(undated, 'trace')} without a readable timestamp, in no window"
    if len(strays := times[(times < placed[0]) | (times > placed[-1])]):
        yield (
            f"{counted(len(strays), 'trace')} dated far from the rest, such as {iso(max(strays[0], 0))}, in no window; "
            "choose a period with --since and --until"
        )


def width_of(window: str | None, times: Column) -> float:
    if not window:
        return next((size for size in _WINDOWS_S if np.ptp(times) / size <= 60), _WINDOWS_S[-1])
    width = duration(window, "--window")
    if len(np.unique(times // width)) > _MOST_WINDOWS:
        advice = "choose a longer one, or a shorter period with --since and --until"
        raise InputError(f"--window {window}: gives more than {_MOST_WINDOWS:,} windows; {advice}")
    return width


def windows_of(times: Column, width: float, first: float, last: float) -> dict[float, Rows]:
    """By their starts, the windows that hold requests from `first` to `last`."""
    dated = np.flatnonzero((times >= first) & (times <= last))
    dated = dated[np.argsort(times[dated], kind="stable")]
    starts, places = np.unique(times[dated] // width * width, return_index=True)
    return dict(zip(starts.tolist(), np.split(dated, places[1:]), strict=False))


def reference_of(text: str | None, starts: list[float]) -> list[float]:
    """The windows of the reference period: a duration from the start, `FROM..TO`, or by default the first half."""
    if text is None:
        return starts[: len(starts) // 2]
    bounds = (
        list(map(seconds_of, text.split("..")))
        if ".." in text
        else [starts[0], starts[0] + duration(text, "--reference")]
    )
    if len(bounds) != 2 or bounds[0] is None or bounds[1] is None:
        raise InputError(f"--reference {text}: write a duration such as 7d, or 2026-05-01..2026-05-08")
    if not (chosen := [start for start in starts if bounds[0] <= start < bounds[1]]):
        raise InputError(f"--reference {text}: no trace lies in this period; the first is from {iso(starts[0])}")
    return chosen


def silences(times: Column, width: float, until: float) -> list[str]:
    """An app that is down may write no traces at all. A silence that comes back, such as the night, is no news."""
    end = min(until, time.time())
    moments = np.append(times, end) if math.isfinite(until) and end > times[-1] else times
    gaps = np.diff(moments)
    if len(gaps) < _MISSED_REQUESTS:
        return []
    ordered = np.sort(gaps)
    usual = ordered[-max(3, int(np.ptp(moments) // (7 * 86_400)))]  # a weekend comes back once a week
    long = np.flatnonzero(gaps > max(width, 2 * usual, _MISSED_REQUESTS * ordered[:-2].mean()))
    return [f"there are no traces from {iso(moments[place])} to {iso(moments[place + 1])}" for place in long[:5]]
