"""A request's model calls, and the one among them that answered."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice

from ragtrace_exporters.agents import verdicts
from ragtrace_exporters.grouping import Request
from ragtrace_exporters.quoting import plain
from ragtrace_exporters.step import Step

_MAX_DEPTH = 100
_MAX_SEARCHES = 50
"""A query is looked for among this many searches after the call, so that a long request stays linear."""
_STAGES_WITH_OWN_CALLS = ("rewrite", "retrieve", "fuse", "rerank", "guardrail", "cite", "build_context")


@dataclass(eq=False)
class ModelCall:
    """A `generate` step. Its texts are in the form of `plain`, and empty when unknown."""

    step: Step
    reply: str
    prompt: str
    above: list[Step]
    inner: list["ModelCall"] = field(default_factory=list)
    """The calls that it wraps."""
    searches: list[Step] = field(default_factory=list)
    """Those whose query it wrote as its reply."""

    state: list[str] = field(default_factory=list)
    """The texts that a chain around all the calls returned."""

    @property
    def serves_a_stage(self) -> bool:
        return bool(self.searches) or any(step.stage in _STAGES_WITH_OWN_CALLS for step in self.above)

    @property
    def named_grader(self) -> bool:
        return any(verdicts.names_a_grader(step.name) for step in (self.step, *self.above))

    def quotes(self, other: "ModelCall") -> bool:
        return other.ended_before(self.step) and bool(other.reply) and other.reply in self.prompt

    def ended_before(self, step: Step) -> bool:
        return (self.step.end or 0) <= step.start


def model_calls_in(request: Request) -> list[ModelCall]:
    """The outermost calls, in order of their end."""
    steps = [step for step in request.steps if step.stage == "generate"]
    searches = [(step, plain(step.unmasked().query or "")) for step in request.steps if step.stage == "retrieve"]
    searches.sort(key=lambda search: search[0].start)
    first, last = (bound((step.start for step in steps), default=0) for bound in (min, max))
    calls = {
        step.span_id: ModelCall(step, plain(step.unmasked().answer or ""), plain(step.prompt or ""), [])
        for step in steps
    }
    outermost: list[ModelCall] = []
    for call in calls.values():
        above = list(islice(ancestors(call.step, request), _MAX_DEPTH))
        above = above if len(above) < _MAX_DEPTH else []  # keeps walks over wrapped calls within Python's stack
        wrapper = next((calls[step.span_id] for step in above if step.span_id in calls), None)
        (wrapper.inner if wrapper else outermost).append(call)
        call.above = above[: above.index(wrapper.step) if wrapper else -1]
        chain = next((step for step in reversed(above) if step.stage == "workflow"), None)
        if chain is not None and chain.start <= first and last <= (chain.end or 0):
            call.state = [plain(text) for text in chain.state or ()]
        if len(call.inner) == 1:
            call.reply, call.prompt = call.reply or call.inner[0].reply, call.prompt or call.inner[0].prompt
        at = bisect_left(searches, call.step.end or 0, key=lambda search: search[0].start)
        call.searches = [step for step, query in searches[at : at + _MAX_SEARCHES] if _wrote(call, query)]
    return outermost


def ancestors(step: Step, request: Request) -> Iterator[Step]:
    while step is not request.root and (parent := request.by_id.get(step.parent_id)) is not None:
        yield (step := parent)


def _wrote(call: ModelCall, query: str) -> bool:
    if not query or call.step.tool_request is not None or "Action Input:" in call.reply:
        return False
    lines = (call.step.unmasked().answer or "").splitlines()
    bare = {plain(line).lstrip("0123456789.)-* ").strip("\"'") for line in lines}
    return query == call.reply or query in bare or f'"{query}"' in call.reply or call.reply.endswith(f": {query}")


def is_grader(call: ModelCall, calls: Sequence[ModelCall]) -> bool:
    """It takes two signs, since "Yes." may be an answer, and any prompt may speak of relevance."""
    reply = call.reply
    if verdicts.is_labelled_grade(reply):
        return True
    bare = verdicts.is_verdict(reply)
    if call.named_grader:
        return bare or any(not other.named_grader for other in calls)
    if bare and verdicts.plainly_asks_for_grade(call.prompt):
        return True
    if not (bare or verdicts.opens_with_verdict(reply)) or not verdicts.asks_for_grade(call.prompt):
        return False
    return any(call.quotes(other) for other in calls if _may_be_draft(other))


def _may_be_draft(call: ModelCall) -> bool:
    # A lone word such as "no" stands in many a prompt by chance.
    short_answer = not call.reply.isalpha() and not verdicts.asks_for_grade(call.prompt)
    return not call.searches and (short_answer or not verdicts.is_verdict(call.reply))


def call_that_said(answer: str, calls: Sequence[ModelCall]) -> ModelCall | None:
    """The last call whose reply is the answer, or else holds it or is part of it."""
    answer = plain(answer)
    latest = sorted(calls, key=lambda call: (is_grader(call, calls), -(call.step.end or 0)))
    if same := next((call for call in latest if call.reply == answer), None):
        return same
    for call in latest:
        if call.serves_a_stage or is_grader(call, calls):
            continue
        if answer in call.reply or answer in plain(call.step.tool_request or ""):
            # A remark on the answer may repeat it.
            return next((other for other in latest if call.quotes(other) and answer in other.reply), call)
        if call.reply and call.reply in answer and not verdicts.is_verdict(call.reply):
            return call
    return None


def possible_answerers(calls: Sequence[ModelCall], request: Request) -> list[ModelCall]:
    """The calls that may have answered, to judge by their place and their replies. One, if that settles it."""
    left = [call for call in calls if not call.serves_a_stage and not is_grader(call, calls)]
    left = [call for call in left if call.step.tool_request is None]
    # A call that failed was either tried again, or the end of the request.
    if left and left[-1].step.status == "error":
        return left[-1:]
    left = [call for call in left if call.step.status != "error"]
    left = [call for call in left if not any(step.tool for step in call.above)] or left
    lookups = [step for step in request.steps if step.stage == "retrieve" or step.tool]
    if lookups and len(calls) > 1:
        last = max(lookups, key=lambda step: step.start)
        after = [call for call in left if not call.ended_before(last)]
        left = after or (left if calls[-1].ended_before(last) and not last.tool else [])
    left = [call for call in left if call.reply] or left
    if len(left) > 1:
        left = _in_final_state(left) or left
    if len(left) < 2:
        return left
    if all(verdicts.is_verdict(call.reply) for call in left) and left[-1].prompt[:20] == left[-2].prompt[:20]:
        return []  # the same question about one document after another
    # A label before the last call is a router's or a grader's.
    left = [call for call in left[:-1] if not _is_label(call)] + left[-1:]
    *earlier, final = left
    if earlier and verdicts.is_verdict(final.reply):
        before = earlier[-1]
        if not final.prompt or final.quotes(before):
            before.step.warn(f"{before.step.name} was taken to have answered, and the call after it for a grader")
            *earlier, final = earlier
    kept = set(left)
    checks = [call for call in calls if call not in kept and (_is_label(call) or is_grader(call, calls))]
    # A draft that was graded and then written again is not the answer.
    rivals = [
        call
        for call in earlier
        if not (call.reply and call.reply == final.reply)
        and not any(call.ended_before(check.step) and check.ended_before(final.step) for check in checks)
    ]
    if not rivals and verdicts.is_verdict(final.reply):
        final.step.warn(f"{final.step.name} was taken to have answered, though its reply looks like a grade")
    return [*rivals, final]


def _in_final_state(calls: list[ModelCall]) -> list[ModelCall]:
    """A graph's state keeps the answer, under whatever name, and seldom all that was said on the way."""
    kept = [call for call in calls if call.reply in call.state]
    return kept if not all(map(_is_label, kept)) else []


def _is_label(call: ModelCall) -> bool:
    return verdicts.is_verdict(call.reply) or (call.reply.isascii() and call.reply.strip("\"'.").isidentifier())
