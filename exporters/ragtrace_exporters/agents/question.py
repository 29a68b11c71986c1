"""The user's question, as against the queries and prompts that were made from it."""

from collections.abc import Iterator, Sequence

from ragtrace_exporters.agents.calls import ModelCall, ancestors
from ragtrace_exporters.agents.verdicts import is_repr
from ragtrace_exporters.grouping import Request
from ragtrace_exporters.quoting import plain
from ragtrace_exporters.step import Step


def keep_users_question(request: Request, calls: Sequence[ModelCall], answering: ModelCall | None) -> None:
    """Every span of a framework has an input. Keep the one that is the request's."""
    foreign = sorted((s for s in request.steps if not s.native), key=lambda step: (step.start, -(step.end or 0)))
    found = next((pair for pair in _candidates(request, foreign, calls, answering) if _usable(pair[1])), None)
    doubted = any(step.question or step.query for step in foreign)
    for step in foreign:
        step.question = None
    if any(step.question is not None for step in request.steps):
        return
    if found is not None:
        found[0].question = found[1]
    elif doubted:
        request.root.warn("question is left out: the spans hold only prompts and search queries. Record it")


def note_rewrites(request: Request, calls: Sequence[ModelCall]) -> None:
    """A reply that was then searched for is the `query_rewrite`."""
    searches = [step for call in calls for step in call.searches]
    if searches and all(step.query_rewrite is None for step in request.steps):
        last, asked = searches[-1], {step.question for step in request.steps}
        # Our steps were masked when they were made, and others' are yet to be.
        queries = [s.query for s in searches if s.query and s.native == last.native and s.query not in asked]
        queries = list(dict.fromkeys(queries))
        last.query_rewrite = queries[0] if len(queries) == 1 else queries or None


def _usable(text: str | None) -> bool:
    return bool(text) and not is_repr(text or "")


def _candidates(
    request: Request, foreign: list[Step], calls: Sequence[ModelCall], answering: ModelCall | None
) -> Iterator[tuple[Step, str | None]]:
    chains = [step for step in foreign if step.stage == "workflow"]
    yield from ((step, step.question) for step in chains[:1])
    first = min(calls, key=lambda call: call.step.start, default=None)
    rewritten = {step.query for call in calls for step in call.searches}
    for step in foreign:
        if step.query and not any(above.tool for above in ancestors(step, request)):
            before = [call for call in calls if call.ended_before(step)]
            # A query that follows a model call may be that model's wording, unless the model was asked just that.
            if not before or (step.query not in rewritten and before[0].step.question == step.query):
                yield step, step.query
    for step in chains:
        if first is None or not first.ended_before(step):
            yield step, step.question
    for call in filter(None, (first, answering)):
        for step in (call.step, *(inner.step for inner in call.inner[:1])):
            if step.native or not step.question or (call is not first and step.question in rewritten):
                continue
            labelled = f": {plain(step.question)}" in call.prompt
            if labelled or call is answering or step.tool_request is not None or "Action Input:" in call.reply:
                yield step, step.question
