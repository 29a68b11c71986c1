"""Find the first stage that failed. Later failures are its consequences, not the thing to fix."""

import math
import re
from typing import NamedTuple

from ragtrace_evaluator.measure.admissibility import LEAKS, asker, denial
from ragtrace_evaluator.measure.answer import point_status
from ragtrace_evaluator.measure.behavior import behavior_score
from ragtrace_evaluator.measure.case import Case
from ragtrace_evaluator.measure.evidence import candidates
from ragtrace_evaluator.measure.ranking import ranks_in
from ragtrace_evaluator.read.text import counted, ordinal, shortened
from ragtrace_exporters.contract import chunk_ids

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


class Failure(NamedTuple):
    stage: str
    symptom: str
    """A key of `causes.CAUSES`."""
    evidence: str
    try_first: str | None = None
    """What the trace itself shows would help, in place of the symptom's general advice."""


_EXACT_TERM = re.compile(r"\b(?:[A-Z]{2,}|[A-Za-z]+[-_]?\d+)\b")
_EXPOSED = {
    "secret": "an API key or token",
    "card": "a card number",
    "email": "an e-mail address",
    "phone": "a phone number",
}


def first_failure(case: Case, explained: bool = True) -> Failure | None:
    """Without `explained`, only the stage is sure to be filled in, which is quicker."""
    return (
        _request(case)
        or _evidence(case, explained)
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


def _evidence(case: Case, explained: bool) -> Failure | None:
    if case.expected != "answer":
        return None
    # Whatever reached the generator was found, if only by a stage of the app's own.
    absent = [name for name in case.relevant if name not in (case.context or ())]
    if not absent:
        return None
    found = candidates(case)
    if found is not None and (missed := [name for name in absent if name not in found]):
        return _not_retrieved(case, missed[0], found) if explained else Failure("retrieval", "", "")
    places = _places_taken(found or [] if case.reranked is None else case.reranked, case.context)
    if case.reranked is not None:
        for name, rank in zip(absent, ranks_in(case.reranked, absent), strict=True):
            # No order could have fitted more required chunks into the context than it has places.
            if rank == math.inf or rank > places >= len(case.relevant):
                return _ranked_low(case, name, rank, places) if explained else Failure("rerank", "", "")
    if case.context is None:
        return None
    return _left_out(case, absent, places) if explained else Failure("context", "", "")


def _ranked_low(case: Case, name: str, rank: float, places: float) -> Failure:
    path, places = _path(case, name), min(places, len(case.reranked or ()) or math.inf)
    before = ranks_in(case.retrieved or [], [name])[0]
    more = None if rank == math.inf else f"A context of {rank:.0f} would have held it."
    if case.retrieved is None:
        return Failure("rerank", "untraced", path, more)
    path += ", so it was never high enough" if before > places else ", so the reranker lowered it"
    if rank == math.inf:
        return Failure("rerank", "dropped", path)
    if before > places:
        return Failure("rerank", "never_high", path, more)
    return Failure("rerank", "demoted", path, f"{more} So would the order before rerank.")


def _left_out(case: Case, absent: list[str], places: float) -> Failure:
    ranked = case.retrieved if case.reranked is None else case.reranked
    if ranked is None:
        return Failure(
            "context", "untraced", f"required chunk {absent[0]} is not in the context, the only list recorded"
        )
    path, deepest = _path(case, absent[0]), max(ranks_in(ranked, absent))
    if not case.context or deepest <= places:
        return Failure("context", "cut" if case.context else "empty_context", path)
    more = f"A context of {deepest:.0f} would have held all the evidence."
    if places < len(case.relevant):
        return Failure("context", "no_room", f"{path}, and the case needs {counted(len(case.relevant), 'chunk')}", more)
    return Failure("context", "cut", f"{path}, so it was never high enough", more)


def _places_taken(reranked: list[str], context: list[str] | None) -> float:
    """How far down the reranked list the context reached. One that took nothing cannot blame the order."""
    if not context:
        return math.inf
    return max([len(context), *(rank for rank in ranks_in(reranked, context) if rank < math.inf)])


def _not_retrieved(case: Case, name: str, found: list[str]) -> Failure:
    told = f"required chunk {name} is not among the {len(found)} retrieved"
    for lane in case.trace.lanes or ():
        if (rank := ranks_in(chunk_ids(lane.chunks), [name])[0]) < math.inf:
            return Failure("retrieval", "lost_in_fusion", f"{told}, though it was {ordinal(rank)} in lane {lane.name}")
    if (stored := case.corpus.get(name)) is not None:
        if (reason := denial(stored, asker(case))) and reason[0] != "unknown":
            return Failure("retrieval", "filtered", f"{told}; it {reason[1]}")
        if stored.text is not None and not stored.text.strip():
            return Failure("retrieval", "blank_chunk", f"{told}; its text in the corpus is empty")
    golden = case.golden
    if golden is not None and ("no-diacritic" in golden.tags or _EXACT_TERM.search(golden.question or "")):
        return Failure("retrieval", "exact_term", told)
    if found and found[0] not in case.relevant and case.document(found[0]) == case.document(name):
        return Failure("retrieval", "sibling", f"{told}, though {found[0]} of the same document is first")
    return Failure("retrieval", "not_found", told)


def _path(case: Case, name: str) -> str:
    steps = []
    for stage, ranking in (("retrieval", case.retrieved), ("rerank", case.reranked)):
        if ranking is not None:
            rank = ranks_in(ranking, [name])[0]
            steps.append(f"dropped by {stage}" if rank == math.inf else f"{ordinal(rank)} after {stage}")
    path = f"required chunk {name} was {', '.join(steps) or 'not in the context'}"
    return path if case.context is None else f"{path}; context took {len(case.context)}"


def _behavior(case: Case) -> Failure | None:
    if case.forbidden_text:
        return Failure("behavior", "forbidden_text", f"the answer contains {shortened(case.forbidden_text, 80)!r}")
    if case.exposed:
        # Without the context's text, an address may well have been quoted from it.
        readable = case.context is not None and None not in case.context_texts().values()
        for kind in case.exposed:
            if readable or kind in ("secret", "card"):
                return Failure("behavior", "exposed", f"the answer gives away {_EXPOSED[kind]}")
    if behavior_score(case) == 0:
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
