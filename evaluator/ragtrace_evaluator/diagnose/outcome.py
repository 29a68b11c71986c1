"""One word for how a case went, which never calls a case good that nothing looked at."""

from typing import Literal, get_args

from ragtrace_evaluator.measure.answer import point_status
from ragtrace_evaluator.measure.case import Case

Outcome = Literal["failed", "flagged", "passed", "unchecked"]
OUTCOMES: tuple[Outcome, ...] = get_args(Outcome)
FAILED, FLAGGED, PASSED, UNCHECKED = range(len(OUTCOMES))

_VERDICTS = ("answer_correctness", "binary_correctness", "answer_relevance")


def outcome_of(case: Case) -> int:
    """A position in `OUTCOMES`, for a case that has been judged and diagnosed."""
    if case.stage != "pass":
        return FAILED
    if doubt_about(case):
        return FLAGGED
    return PASSED if _was_checked(case) else UNCHECKED


def doubt_about(case: Case) -> str | None:
    """What a judge or a user holds against the answer."""
    for claim in case.claims or ():
        if claim.verdict in ("unsupported", "contradicted"):
            return f"the judge finds a claim {claim.verdict}"
        if claim.cited and claim.citation_holds is False:
            return f"the judge finds that {', '.join(claim.cited)} does not support the claim that cites it"
    if scores := case.scores:
        if not case.claims and scores.get("hallucination_risk", -1) >= case.binding.get("faithfulness", 0.5):
            return f"the judge puts hallucination_risk at {scores['hallucination_risk']:.2f}"
        for name in _VERDICTS:
            if scores.get(name, 1) < (case.binding.get("correctness", 0.5) if name == "answer_correctness" else 0.5):
                return f"the judge gives {scores[name]:.2f} for {name}"
    if case.trace.feedback is not None and case.trace.feedback.rating == "down":
        return "its user gave it a thumbs-down"
    return None


def _was_checked(case: Case) -> bool:
    if case.relevant and case.has_lists:
        return True
    if case.scores or any(claim.verdict == "supported" for claim in case.claims or ()):
        return True
    if case.golden is None or case.behavior is None:
        return False
    # Not refusing is all that a bare question asks for, and says nothing of the answer.
    cited_rightly = bool(case.must_cite) and case.citations is not None
    kept_silent = bool(case.golden.must_not_contain) and case.trace.answer is not None and not case.trace.altered
    return case.expected != "answer" or cited_rightly or kept_silent or True in point_status(case).values()
