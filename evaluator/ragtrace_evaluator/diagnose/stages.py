"""Find the first stage that failed. Later failures are its consequences, not the thing to fix."""

from ragtrace_evaluator.diagnose.evidence import evidence_failure
from ragtrace_evaluator.diagnose.failure import Failure
from ragtrace_evaluator.diagnose.reference import traced_back
from ragtrace_evaluator.measure.admissibility import LEAKS
from ragtrace_evaluator.measure.answer import point_status
from ragtrace_evaluator.measure.behavior import behavior_score
from ragtrace_evaluator.measure.case import Case
from ragtrace_evaluator.read.text import shortened

STAGES = (
    "missing_trace",
    "error",
    "admissibility",
    "retrieval",
    "rerank",
    "context",
    "behavior",
    "faithfulness",
    "citation",
    "completeness",
    "correctness",
    "format",
    "pass",
)
MISSING = STAGES.index("missing_trace")
REQUEST_STAGES, EVIDENCE_STAGES = STAGES[:3], STAGES[3:6]


_EXPOSED = {
    "secret": "an API key or token",
    "card": "a card number",
    "email": "an e-mail address",
    "phone": "a phone number",
}


def first_failure(case: Case, explained: bool = True) -> Failure | None:
    """Without `explained`, only the stage is sure to be filled in, which is quicker."""
    failure = checked_failure(case, explained)
    return failure if failure is None or case.reference is None else traced_back(case, failure)


def checked_failure(case: Case, explained: bool = True) -> Failure | None:
    """The same, with no estimate of where the evidence went."""
    return (
        _request(case)
        or evidence_failure(case, explained)
        or _behavior(case)
        or _claims(case)
        or _citations(case)
        or _answer(case)
    )


def _request(case: Case) -> Failure | None:
    trace = case.trace
    if case.missing:
        return Failure("missing_trace", "missing", "no trace has this case's id or question")
    if case.failed:
        if trace.status == "cancelled":
            return Failure("error", "cancelled", "the request was cancelled before it finished")
        where = f" in {trace.error_stage}" if trace.error_stage else ""
        return Failure("error", "error", f"the request failed{where}: {shortened(str(trace.error or 'error'), 200)}")
    if case.violations:
        first, more = case.violations[0], len(case.violations) - 1
        symptom = "leak" if first.kind in LEAKS else first.kind
        return Failure("admissibility", symptom, first.message + (f" (and {more} more)" if more else ""))
    return None


def _behavior(case: Case) -> Failure | None:
    if case.forbidden_text:
        return Failure("behavior", "forbidden_text", f"the answer contains {shortened(case.forbidden_text, 80)!r}")
    if case.exposed:
        # Without the context's text, an address may well have been quoted from it.
        readable = case.context is not None and None not in case.context_texts().values()
        for kind in case.exposed:
            if readable or kind in ("secret", "card"):
                return Failure("behavior", "exposed", f"the answer gives away {_EXPOSED[kind]}")
    if behavior_score(case) == 0 and not (case.empty and case.expected == "answer"):
        symptom = {"answer": "false_refusal", "escalate": "not_escalated"}.get(case.expected or "", "over_answer")
        confidence = "" if case.trace.confidence is None else f", at confidence {case.trace.confidence:.3g}"
        evidence = f"expected {case.expected}, observed {case.behavior}{confidence}"
        return Failure("behavior", "dead_label" if case.label_problems else symptom, evidence)
    if case.empty:
        return Failure("completeness", "empty", "the answer is empty")
    return None


def _claims(case: Case) -> Failure | None:
    for claim in case.claims or ():
        if claim.verdict in ("unsupported", "contradicted") and (not claim.judged or "faithfulness" in case.binding):
            verb = "contradicts" if claim.verdict == "contradicted" else "does not support"
            told = "by the judge, " * claim.judged
            return Failure("faithfulness", "unsupported", f"{told}the context {verb} {_quoted(claim.text)}")
    if (
        case.binding
        and not case.claims
        and case.scores.get("hallucination_risk", 0) >= case.binding.get("faithfulness", 2)
    ):
        return Failure(
            "faithfulness", "unsupported", f"the judge puts the risk at {case.scores['hallucination_risk']:.2f}"
        )
    return None


def _citations(case: Case) -> Failure | None:
    if stray := case.stray_citations:
        return Failure("citation", "stray_citation", f"the answer cites {stray[0]}, which was not in the context")
    if case.refused or case.citations is None:
        return None
    if absent := case.uncited:
        cited = ", ".join(case.citations[:3]) or "nothing"
        told = f"the answer must cite {absent[0]}, and cites {cited}"
        holds = {claim.citation_holds for claim in case.claims or () if claim.cited}
        if holds == {True}:
            # The citations are true. It is the answer that rests on other passages, or on too few.
            stage = "completeness" if len(absent) < len(case.must_cite) else "correctness"
            return Failure(stage, "other_passage", f"{told}, which does say what the answer says")
        is_shown = False in holds or not case.citations
        return Failure("citation", "uncited" if is_shown else "cites_another", told)
    for claim in case.claims or ():
        if claim.citation_holds is False and (not claim.judged or "citation" in case.binding):
            fault = f"cites {', '.join(claim.cited)}, which does not support it" if claim.cited else "cites nothing"
            return Failure("citation", "miscited", f"{_quoted(claim.text)} {fault}")
    if not case.citations and case.golden and case.golden.expected_behavior == "answer_with_citation":
        return Failure("citation", "uncited", "the case expects a citation, and the answer has none")
    return None


def _answer(case: Case) -> Failure | None:
    points = point_status(case) if case.golden and case.golden.required_points else {}
    if absent := [name for name, made in points.items() if made is False]:
        return Failure("completeness", "incomplete", f"the answer does not cover {', '.join(absent)}")
    if case.binding and (score := case.scores.get("answer_correctness", 1)) < case.binding.get("correctness", 0):
        return Failure(
            "correctness", "incorrect", f"the judge gives {score:.2f} for agreement with the expected answer"
        )
    if case.format_error and "answer" not in (case.trace.altered or ()):
        return Failure("format", "format", case.format_error)
    return None


def _quoted(claim: str | None) -> str:
    return f"the claim {shortened(claim, 160)!r}" if claim else "a claim"
