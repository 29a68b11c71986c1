"""Find the model calls that two instrumentors both reported, and hang the inner report under the outer.

Billing counts usage that a parent repeats once, so from there on such a pair needs no care of its own.
"""

from collections.abc import Iterator, Mapping
from itertools import islice

from ragtrace_exporters.step import Step

_MAX_DEPTH = 100


def nest_repeated_calls(by_id: Mapping[int | None, Step]) -> None:
    calls = [step for step in by_id.values() if step.stage in ("generate", "embed") and step.end is not None]
    if len(calls) < 2 or len(set(map(_reporter, calls))) < 2:
        return
    # Pairing walks up from every call, which in an endless chain of parents would take quadratic time.
    calls = [step for step in calls if next(islice(_above(step, by_id), _MAX_DEPTH, None), None) is None]
    calls.sort(key=lambda step: (step.start, -(step.end or 0)))
    # An instrumentor reports a call once, so of two parallel calls each gets its own twin.
    taken = {(outer.span_id, _reporter(step)) for step in calls for outer in _above(step, by_id) if _alike(outer, step)}
    running: list[Step] = []
    for step in calls:
        running = [outer for outer in running if (outer.end or 0) > step.start]
        free = [outer for outer in running if (outer.span_id, _reporter(step)) not in taken and _alike(outer, step)]
        free = [outer for outer in free if _may_hold(outer, step, by_id)]
        twins = [outer for outer in free if _same_texts(outer, step)]
        if twins:
            # Of those that enclose it, the first to end: the longer ones may be all that a later call fits in.
            twin = min(twins, key=lambda outer: (not _ends_within(outer, step), outer.end, -outer.start))
            holder = _holder(step, by_id)
            if holder is not None and not _is_under(twin, holder, by_id):
                twin.parent_id = holder.span_id
            step.parent_id = twin.span_id
            taken |= {(outer.span_id, _reporter(step)) for outer in _above(step, by_id) if _alike(outer, step)}
        elif unsure := next((outer for outer in free if outer.native or step.native), None):
            step.warn(f"{unsure.name} and {step.name} overlap with equal usage and other answers: billed as two calls")
        running.append(step)


def _reporter(step: Step) -> tuple[str, str]:
    """Who made the span. Under a scope that is no instrumentor's, only the span's name tells them apart."""
    if step.native:
        return "ragtrace", ""
    return step.scope, "" if "instrumentation" in step.scope else step.name


def _alike(outer: Step, inner: Step) -> bool:
    if outer.stage != inner.stage or _reporter(outer) == _reporter(inner):
        return False
    # One may have the name that was asked for, and the other a dated or prefixed one.
    if not _agree(outer.response_model or outer.model, inner.response_model or inner.model):
        return False
    if outer.tokens is None or inner.tokens is None:
        return _same_answer(outer, inner)
    a, b = outer.tokens, inner.tokens
    return (a.prompt, a.completion, a.embedding) == (b.prompt, b.completion, b.embedding)


def _may_hold(outer: Step, inner: Step, by_id: Mapping[int | None, Step]) -> bool:
    # A stream's two spans can end in either order.
    if not (_ends_within(outer, inner) or _same_answer(outer, inner)):
        return False
    around = list(_above(outer, by_id))
    if any(step is inner or (_reporter(step) == _reporter(inner) and _alike(step, outer)) for step in around):
        return False
    # A stage must not lose the call that it made, so it has to hold the outer report too.
    holder = _holder(inner, by_id)
    if holder is None or _is_under(outer, holder, by_id):
        return True
    is_within = holder.start <= outer.start and _ends_within(holder, outer)
    return is_within and holder is not outer and holder.stage != "request" and not _is_under(holder, outer, by_id)


def _holder(step: Step, by_id: Mapping[int | None, Step]) -> Step | None:
    return next((above for above in _above(step, by_id) if above.stage in ("request", step.stage)), None)


def _is_under(step: Step, other: Step, by_id: Mapping[int | None, Step]) -> bool:
    return any(above is other for above in _above(step, by_id))


def _same_texts(outer: Step, inner: Step) -> bool:
    # Instrumentors lay one prompt out in their own ways, and some add the roles.
    a, b = set((outer.prompt or "").split()), set((inner.prompt or "").split())
    is_altered = any(step.before_privacy is None and "answer" in (step.altered or ()) for step in (outer, inner))
    return (a <= b or b <= a) and (is_altered or _agree(outer.unmasked().answer, inner.unmasked().answer))


def _same_answer(outer: Step, inner: Step) -> bool:
    answer = outer.unmasked().answer
    return bool(answer) and answer == inner.unmasked().answer


def _ends_within(outer: Step, inner: Step) -> bool:
    return (inner.end or 0) <= (outer.end or 0)


def _agree(a: str | None, b: str | None) -> bool:
    return not a or not b or a in b or b in a


def _above(step: Step, by_id: Mapping[int | None, Step]) -> Iterator[Step]:
    seen = {step.span_id}
    while (parent := by_id.get(step.parent_id)) is not None and parent.span_id not in seen:
        seen.add(parent.span_id)
        yield (step := parent)
