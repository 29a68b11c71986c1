"""A request's `steps`: each stage and tool call once, in the order in which they started."""

from collections.abc import Sequence
from operator import attrgetter

from ragtrace_exporters.billing import Call
from ragtrace_exporters.contract import TimedStep
from ragtrace_exporters.grouping import Request
from ragtrace_exporters.step import Step

_NO_STAGE = frozenset({None, "request", "workflow"})
_MODEL_STAGES = ("generate", "embed")
_MAX_QUERY_CHARS = 1000


def timed_steps(request: Request, calls: Sequence[Call]) -> list[TimedStep]:
    """Usage is that of the billed calls, so that what two spans repeat stands once."""
    began = request.root.start
    ran = [step for step in request.steps if step.stage not in _NO_STAGE or step.tool]
    ran.sort(key=attrgetter("start"))
    timed = {
        step.span_id: TimedStep(
            step.stage or "tool",
            step.tool or step.name,
            (step.start - began) // 1000 / 1000 if step.start > began else 0.0,
            None if step.end is None else (step.end - step.start) // 1000 / 1000 if step.end > step.start else 0.0,
            step.query and step.query[:_MAX_QUERY_CHARS],
            step.response_model or step.model,
            status=None if step.status == "ok" else step.status,
        )
        for step in ran
    }
    for call in calls:
        if entry := timed.get(call.step.span_id):
            entry.tokens, entry.cost_usd = call.tokens, call.cost_usd
    if len({step.stage for step in ran}) < len(ran):
        _fold_repeats(request, ran, timed)
    return list(timed.values())


def _fold_repeats(request: Request, ran: list[Step], timed: dict[int, TimedStep]) -> None:
    """A wrapper, or a second instrumentor, shows one piece of work as two spans."""
    inside: dict[int, list[Step]] = {}
    for before, step in zip([None, *ran], ran, strict=False):
        outer = request.by_id.get(step.parent_id)
        while outer is not None and outer.span_id not in timed:
            outer = request.by_id.get(outer.parent_id)
        if before is not None and _seen_twice(before, step, timed):
            outer = before
        if outer is not None and outer.stage == step.stage:
            inside.setdefault(outer.span_id, []).append(step)
    for step in reversed(ran):
        inner = [other for other in inside.get(step.span_id, ()) if other.span_id in timed]
        kept = timed[step.span_id]
        if len(inner) == 1 and _same_work(step, inner[0], timed):
            repeat = timed.pop(inner[0].span_id)
            kept.query, kept.model = kept.query or repeat.query, repeat.model or kept.model
            if kept.tokens is None and kept.cost_usd is None:
                kept.tokens, kept.cost_usd = repeat.tokens, repeat.cost_usd
        elif len(inner) > 1 and step.stage in _MODEL_STAGES and kept.tokens is None and kept.cost_usd is None:
            del timed[step.span_id]
        elif len(inner) > 1 and step.stage == "retrieve" and not step.native:
            kept.stage = "fuse"


def _seen_twice(first: Step, second: Step, timed: dict[int, TimedStep]) -> bool:
    """Two instrumentors' spans of one call need not be parent and child. Billing then took only one of them."""
    if first.stage != second.stage or first.tokens is None or second.tokens is None:
        return False
    unbilled = [timed[step.span_id].tokens is None for step in (first, second)]
    same_size = (first.tokens.prompt, first.tokens.completion) == (second.tokens.prompt, second.tokens.completion)
    return any(unbilled) and same_size and (second.end or 0) <= (first.end or 0)


def _same_work(outer: Step, inner: Step, timed: dict[int, TimedStep]) -> bool:
    if outer.tool:
        return outer.tool == inner.tool
    if outer.stage in _MODEL_STAGES:
        return timed[outer.span_id].tokens is None or timed[inner.span_id].tokens is None
    if outer.stage == "retrieve" and not (outer.native and inner.native):
        return True
    return [c.chunk_id for c in outer.chunks or ()] == [c.chunk_id for c in inner.chunks or ()] and bool(outer.chunks)
