"""In a comparison, let the expected answer stand in for the evidence labels that a case lacks."""

from itertools import pairwise

from msgspec.structs import replace

from ragtrace_evaluator.diagnose.reference import depth_at
from ragtrace_evaluator.diagnose.route import Need, Route
from ragtrace_evaluator.measure.case import ReferenceSupport
from ragtrace_evaluator.measure.reference import ARRIVED, MISSING

_FALL = 0.2
"""A reworded reference scores low in both runs, so it is the fall between them that shows a loss."""


def with_estimated_needs(old: Route, new: Route) -> tuple[Route, Route]:
    """Unchanged where the shares show neither that the evidence arrived nor that it was lost."""
    was, now = old.reference, new.reference
    if was is None or now is None or was.share is None or now.share is None or not now.is_comparable:
        return old, new
    if now.share < ARRIVED and was.share - now.share < _FALL:
        return old, new
    level = min(ARRIVED, was.share) if now.share < ARRIVED else ARRIVED
    if now.share >= ARRIVED or (_is_read(old, was) and _is_read(new, now)):
        return _needing(old, was, level), _needing(new, now, level)
    if not old.context or not old.shares_ids_with(new):
        old, new = (replace(route, retrieved=None, reranked=None) for route in (old, new))
        return _needing(old, was, level), _needing(new, now, level)
    # Only the contexts have text. The chunks that held the evidence in the baseline can be followed by their ids.
    gains = [after - before for before, after in pairwise([0.0, *(was.context or ())])]
    ids = dict.fromkeys(old.context.ids)
    holders = [name for name, gain in zip(ids, gains, strict=False) if gain >= max(gains) / 2]
    old, new = (replace(route, needs=list(map(route.need_of, holders))) for route in (old, new))
    return old, new


def is_clear_loss(old: Route, new: Route) -> bool:
    was, now = (route.reference.share if route.reference else None for route in (old, new))
    return was is not None and now is not None and was >= ARRIVED and now < MISSING


def _is_read(route: Route, found: ReferenceSupport) -> bool:
    return (not route.retrieved or found.retrieved is not None) and (not route.reranked or found.reranked is not None)


def _needing(route: Route, found: ReferenceSupport, level: float) -> Route:
    depths = (depth_at(shares, level) for shares in (found.retrieved, found.reranked, found.context))
    return replace(route, needs=[Need("evidence", *depths)])
