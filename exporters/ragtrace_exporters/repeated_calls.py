"""Find the model calls that two instrumentors both reported, and hang the inner report under the outer.

Billing counts usage that a parent repeats once, so from there on such a pair needs no care of its own.
"""

from collections.abc import Iterator, Mapping

from ragtrace_exporters.step import Step


def nest_repeated_calls(by_id: Mapping[int | None, Step]) -> None:
    calls = [step for step in by_id.values() if step.stage in ("generate", "embed") and step.end is not None]
    if len(calls) < 2 or len(set(map(_reporter, calls))) < 2:
        return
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
    around = {step.span_id for step in _above(outer, by_id)}
    holders = (step for step in _above(inner, by_id) if step.stage == "request" or _alike(step, inner))
    return inner.span_id not in around and all(step.span_id in around for step in holders)


def _same_texts(outer: Step, inner: Step) -> bool:
    # Instrumentors lay one prompt out in their own ways, and some add the roles.
    a, b = set((outer.prompt or "").split()), set((inner.prompt or "").split())
    is_altered = any("answer" in (step.altered or ()) for step in (outer, inner))
    return (a <= b or b <= a) and (is_altered or _agree(outer.answer, inner.answer))


def _same_answer(outer: Step, inner: Step) -> bool:
    return bool(outer.answer) and outer.answer == inner.answer


def _ends_within(outer: Step, inner: Step) -> bool:
    return (inner.end or 0) <= (outer.end or 0)


def _agree(a: str | None, b: str | None) -> bool:
    return not a or not b or a in b or b in a


def _above(step: Step, by_id: Mapping[int | None, Step]) -> Iterator[Step]:
    seen = {step.span_id}
    while (parent := by_id.get(step.parent_id)) is not None and parent.span_id not in seen:
        seen.add(parent.span_id)
        yield (step := parent)
