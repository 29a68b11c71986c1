"""Decide which of a trace's spans can be flattened now. One trace may hold finished requests and running ones."""

from collections.abc import Callable, Sequence

from ragtrace_exporters.step import Step


def ends_the_wait(step: Step) -> bool:
    # The caller may never send its own spans here, so a `request` need not wait for its parent.
    return step.parent_id is None or step.stage == "request" or step.feedback is not None


def lacks_stages(steps: Sequence[Step]) -> bool:
    """Whether the requests finished more stages than have arrived."""
    arrived = sum(step.native and not step.late and step.stage != "request" for step in steps)
    return sum(step.span_count or 0 for step in steps if step.stage == "request") > arrived


def sort_out(
    steps: Sequence[Step], is_in_line: Callable[[int], bool], is_overdue: Callable[[Step], bool]
) -> tuple[list[Step], list[Step]]:
    """The steps to flatten, and those that came after their request's line. All others go on waiting."""
    known = {step.span_id for step in steps}
    children: dict[int | None, list[Step]] = {}
    for step in steps:
        children.setdefault(step.parent_id, []).append(step)
    roots = children.get(None, [])
    root_is_request = any(root.stage == "request" for root in roots)
    late: set[int] = set()
    waiting: set[int] = set()
    for parent, tops in children.items():
        if parent is None or parent in known:
            continue
        if is_in_line(parent):
            # A span below one that is in a line already must not make a second line.
            below = _below(tops, children, lambda step: step.stage != "request" and step.feedback is None)
            late.update(step.span_id for step in below)
            continue
        trees = [_below([top], children, lambda step: True) for top in tops]
        orphans = [step for tree in trees if not any(map(ends_the_wait, tree)) for step in tree]
        # Our own stages are of no use without their request. Other spans can be hung on the trace's root.
        has_a_home = root_is_request or (roots and not any(step.native for step in orphans))
        if not has_a_home and not any(map(is_overdue, orphans)):
            waiting.update(step.span_id for step in orphans)
    ready = [step for step in steps if step.span_id not in late and step.span_id not in waiting]
    return ready, [step for step in steps if step.span_id in late]


def _below(tops: list[Step], children: dict[int | None, list[Step]], enters: Callable[[Step], bool]) -> list[Step]:
    found = list(filter(enters, tops))
    for step in found:
        found.extend(filter(enters, children.get(step.span_id, ())))
    return found
