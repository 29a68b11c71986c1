"""A request's steps, as bars on one axis of time."""

import math

from msgspec import Struct, structs

from ragtrace_exporters.contract import TimedStep, Tokens, Trace, steps_of

_WHOLE = ("end_to_end", "total")
_MOST_STEPS = 200


class Bar(Struct, gc=False):
    step: TimedStep
    left: float
    width: float
    """Both in percent of the axis."""


class Waterfall(Struct, gc=False):
    bars: list[Bar]
    total_ms: float | None
    has_starts: bool
    """Without them each bar begins at 0, since nothing says which steps ran side by side."""
    left_out: int


def waterfall_of(trace: Trace) -> Waterfall:
    timings = {stage: ms for stage, ms in (trace.latency_ms or {}).items() if ms is not None}
    total = next((timings[name] for name in _WHOLE if name in timings), None)
    steps = steps_of(trace) or [TimedStep(stage, duration=ms) for stage, ms in timings.items() if stage not in _WHOLE]
    shown = [(step, _known(step.start), _known(step.duration)) for step in steps[:_MOST_STEPS]]
    axis = max([_known(total), *(start + length for _, start, length in shown)]) or 1
    bars = [Bar(step, round(start / axis * 100, 2), round(length / axis * 100, 2)) for step, start, length in shown]
    return Waterfall(bars, total, all(step.start is not None for step in steps), len(steps) - len(bars))


def _known(ms: float | None) -> float:
    return ms if ms is not None and 0 < ms < math.inf else 0


def duration(ms: float | None) -> str:
    return "" if ms is None else f"{ms / 1000:,.2f} s" if ms >= 1000 else f"{ms:.{0 if ms >= 100 else 1}f} ms"


def dollars(cost: float | None) -> str:
    return "" if cost is None else "$0" if not cost else f"${cost:,.{2 if cost >= 1 else 4 if cost >= 0.01 else 6}f}"


def token_counts(tokens: Tokens | None) -> str:
    names = {"prompt": "in", "completion": "out", "cache_write": "written to cache", "embedding": "embedded"}
    counts = structs.asdict(tokens).items() if tokens else ()
    return ", ".join(f"{count:,} {names.get(name, name)}" for name, count in counts if count)
