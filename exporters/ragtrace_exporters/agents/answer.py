"""Keep one question, one answer and one context of all that a request's calls and chains hold."""

import re
from collections.abc import Sequence

from ragtrace_exporters.agents.calls import (
    ModelCall,
    ancestors,
    call_that_said,
    is_grader,
    model_calls_in,
    possible_answerers,
)
from ragtrace_exporters.agents.context import recover_context
from ragtrace_exporters.agents.question import keep_users_question, note_rewrites
from ragtrace_exporters.agents.verdicts import is_repr, is_verdict
from ragtrace_exporters.grouping import Request
from ragtrace_exporters.quoting import plain
from ragtrace_exporters.step import Step

_REACT_REPLY = r"\s*Thought:.*?\n(?:Final )?Answer:(.+)"


def settle_answer(request: Request) -> Step | None:
    """Clear what graders, routers and rewriters said and saw, in place. Returns the call that answered."""
    calls = model_calls_in(request)
    stated = _stated_answer(request, calls)
    path = _answering(request, calls, stated.unmasked().answer if stated else None)
    keep_users_question(request, calls, path[0] if path else None)
    note_rewrites(request, _with_inner(calls))
    _keep_context(request, calls, path)
    speaker = stated or _speaker(request, path)
    for step in request.steps:
        if step is not speaker and (not step.native or step.stage == "generate"):
            step.answer = None
    if speaker and not speaker.native and (final := re.match(_REACT_REPLY, speaker.answer or "", re.DOTALL)):
        speaker.answer = final[1].strip()
    if speaker is None and not path and calls and request.root.status == "ok":
        request.root.warn("answer is left out: the spans do not show which model call gave it. Record it")
    return path[-1].step if path else None


def _with_inner(calls: Sequence[ModelCall]) -> list[ModelCall]:
    return [each for call in calls for each in (*_with_inner(call.inner), call)]


def _stated_answer(request: Request, calls: Sequence[ModelCall]) -> Step | None:
    """The step that says what the whole request returned: one of ours, or a chain around every call."""
    ours = [step for step in request.steps if step.native and step.unmasked().answer is not None]
    if ours:
        return ours[-1] if ours[-1].stage != "generate" else None
    chain = _outermost_chain(calls[-1].step, request) if calls else None
    if chain is None or any(_outermost_chain(call.step, request) is not chain for call in calls):
        return None
    return chain if _is_answer(chain, calls) else None


def _outermost_chain(step: Step, request: Request) -> Step | None:
    return next((above for above in reversed(list(ancestors(step, request))) if above.stage == "workflow"), None)


def _is_answer(chain: Step, calls: Sequence[ModelCall]) -> bool:
    if not chain.answer:
        return False
    text = plain(chain.answer)
    if same := [call for call in calls if call.reply == text]:
        return not all(is_grader(call, calls) or call.step.tool_request is not None for call in same)
    return not is_repr(text) and all(text != f"assistant: {call.reply}" for call in calls)


def _answering(request: Request, calls: Sequence[ModelCall], answer: str | None) -> list[ModelCall]:
    """The call that answered, then the one inside it that did, and so on."""
    call = call_that_said(answer, calls) if answer else None
    if call is None:
        possible = possible_answerers(calls, request)
        if answer:
            # The app said something else, such as a refusal of its own after a grader's no.
            possible = [call for call in possible if not is_verdict(call.reply)]
        if len(possible) != 1:
            return []
        call = possible[0]
    return [call, *_answering(request, call.inner, call.step.unmasked().answer or answer)]


def _speaker(request: Request, path: Sequence[ModelCall]) -> Step | None:
    if not path:
        return None
    # A chain around this call alone has parsed its reply.
    chain = None if path[0].step.native else _outermost_chain(path[0].step, request)
    if chain and _is_answer(chain, path) and plain(chain.answer or "") in path[0].reply:
        return None if is_verdict(chain.answer or "") and not is_verdict(path[0].reply) else chain
    return next((call.step for call in path if call.step.unmasked().answer), path[0].step)


def _keep_context(request: Request, calls: Sequence[ModelCall], path: Sequence[ModelCall]) -> None:
    every = _with_inner(calls)
    several = sum(not call.inner for call in every) > 1
    built = [step for step in request.steps if step.stage == "build_context" and step.chunks is not None]
    holder = next((call.step for call in path if call.step.chunks is not None), None)
    prompted = next((call for call in reversed(path) if call.step.prompt), None)
    # A context that was built may since have been graded, or built again.
    stale = several and bool(built) and bool(path) and (len(built) > 1 or _call_between(built[0], path[-1], every))
    is_told = holder is not None and not holder.chunks_from_state and not path[0].inner[1:]
    if prompted and prompted.step.chunks is None and (stale or not built) and not is_told:
        recover_context(prompted, every, request)
        holder = prompted.step if prompted.step.chunks else holder
    for step in built if stale and holder else ():
        step.chunks = None
    for call in every:
        if call.step is not holder:
            call.step.chunks = None
    if holder is None and not built and calls and any(step.chunks for step in request.steps):
        if not path:
            request.root.warn("context_chunks is left out: no model call is known to have given the answer")
        elif prompted or several:
            request.root.warn("context_chunks is left out: no retrieved chunk was found in the answering call's input")


def _call_between(built: Step, answering: ModelCall, calls: Sequence[ModelCall]) -> bool:
    return any(call.step.start >= (built.end or 0) and call.ended_before(answering.step) for call in calls)
