"""Decide which steps of an OpenTelemetry trace make one request."""

from collections.abc import Iterator, Mapping, Sequence
from operator import attrgetter
from typing import NamedTuple

from ragtrace_exporters.repeated_calls import nest_repeated_calls
from ragtrace_exporters.step import Step

# Deeper spans are hung on an ancestor at this depth, which keeps walks over the tree short and within the stack.
_MAX_DEPTH = 200
_START = attrgetter("start")


class Request(NamedTuple):
    root: Step
    steps: list[Step]
    """In order of their end, and the root last."""
    by_id: Mapping[int | None, Step]
    children: Mapping[int | None, Sequence[Step]]


def split_requests(steps: Sequence[Step]) -> Iterator[Request]:
    """Each outermost `request` span is a request. So is what remains, if it retrieved or generated."""
    by_id: dict[int | None, Step] = {step.span_id: step for step in steps}
    if len(by_id) == len(steps) > 0 and _is_flat(root := steps[-1], steps[:-1], by_id):
        below = sorted(steps[:-1], key=_START)
        yield Request(root, [*sorted(below, key=_in_order_of_end), root], by_id, {root.span_id: below})
        return
    nest_repeated_calls(by_id)
    children: dict[int | None, list[Step]] = {}
    for step in sorted(by_id.values(), key=_START):
        children.setdefault(step.parent_id if step.parent_id in by_id else None, []).append(step)
    tops = children.pop(None, [])

    roots = _cut_out(tops, children, "request")
    if len(roots) == 1 and any(top is roots[0] for top in tops) and roots[0].parent_id is None:
        # Nothing can be above this root, so the other tops are its own, below a span that never arrived.
        _adopt(roots[0], [top for top in tops if top is not roots[0]], children)
        tops = []
    tops = [top for top in tops if top.stage != "request"]
    yield from (_request(root, children) for root in roots)
    if not tops:
        return

    root = tops[0] if len(tops) == 1 else _stand_in_root(tops, children)
    rest = _request(root, children)
    if not any(not step.native and step.stage in ("retrieve", "generate") for step in rest.steps):
        return
    # A batch job's trace holds many runs of a chain, each a request of its own.
    runs = [_request(step, children) for step in _cut_out([root], children, "workflow")]
    runs = [run for run in runs if {"retrieve", "generate"} <= {step.stage for step in run.steps}]
    yield from runs if len(runs) > 1 else [rest]


def _is_flat(root: Step, others: Sequence[Step], by_id: Mapping[int | None, Step]) -> bool:
    """The usual request, which needs no search: our own stages, directly below it."""
    for step in others:
        if not step.native or step.parent_id != root.span_id or step.late or step.stage == "request":
            return False
    return root.stage == "request" and root.parent_id not in by_id


def _in_order_of_end(step: Step) -> tuple[int, int]:
    return step.end or 0, -step.start


def _cut_out(tops: Sequence[Step], children: dict[int | None, list[Step]], stage: str) -> list[Step]:
    """Find the outermost steps of a stage, and take them out of their parents' children."""
    found, pending = [], list(tops)
    while pending:
        step = pending.pop()
        if step.stage == stage:
            found.append(step)
        elif below := children.get(step.span_id):
            pending += below
            children[step.span_id] = [child for child in below if child.stage != stage]
    return sorted(found, key=_START)


def _adopt(parent: Step, steps: list[Step], children: dict[int | None, list[Step]]) -> None:
    for step in steps:
        step.parent_id = parent.span_id
    children.setdefault(parent.span_id, []).extend(steps)


def _stand_in_root(tops: list[Step], children: dict[int | None, list[Step]]) -> Step:
    root = next((top for top in tops if top.parent_id is None), None)
    if root is None:
        root = Step(trace_id=tops[0].trace_id, span_id=tops[0].parent_id or 0, start=tops[0].start)
        root.warn("the request's root span never arrived, so its end-to-end latency is unknown")
    _adopt(root, [top for top in tops if top is not root], children)
    return root


def _request(root: Step, children: Mapping[int | None, Sequence[Step]]) -> Request:
    steps: list[Step] = []
    own: dict[int | None, list[Step]] = {}
    pending = [(root, root.span_id, 0)]
    while pending:
        parent, anchor, depth = pending.pop()
        for step in children.get(parent.span_id, ()):
            if not step.late:
                step.parent_id = anchor
                steps.append(step)
                own.setdefault(anchor, []).append(step)
                if step.span_id in children:
                    pending.append((step, step.span_id if depth < _MAX_DEPTH else anchor, depth + 1))
    steps.sort(key=_in_order_of_end)
    steps.append(root)
    return Request(root, steps, {step.span_id: step for step in steps}, own)
