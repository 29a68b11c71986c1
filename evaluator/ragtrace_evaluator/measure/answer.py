"""Is the answer grounded and complete?"""

from collections.abc import Mapping

from ragtrace_evaluator.measure.behavior import NO_ANSWER, has_tag
from ragtrace_evaluator.measure.case import Case
from ragtrace_evaluator.measure.citation import without_claims
from ragtrace_evaluator.measure.metric import UNKNOWN, metric
from ragtrace_evaluator.read.text import normalised

_CLAIMS = "context text; claims, or a judge"
_CRITICAL_TAGS = frozenset({"high-impact", "high_impact", "high impact", "critical"})


@metric("Share of the answer's claims that the context supports.", inputs=_CLAIMS, layer="answer")
def faithfulness(case: Case) -> float | None:
    if not case.claims:
        return without_claims(case)
    verdicts = [claim.verdict for claim in case.claims]
    return UNKNOWN if "unknown" in verdicts else verdicts.count("supported") / len(verdicts)


@metric(
    "Share of answers with a claim that the context does not support.",
    inputs=_CLAIMS,
    direction="lower",
    layer="answer",
)
def hallucination_rate(case: Case) -> float | None:
    if not case.claims:
        return None if case.failed or case.refused or case.empty else UNKNOWN
    verdicts = {claim.verdict for claim in case.claims}
    return 1.0 if verdicts - {"supported", "unknown"} else UNKNOWN if "unknown" in verdicts else 0.0


@metric(
    "Answers to a case that has none, and unsupported answers to cases tagged `high-impact` or `critical`.",
    inputs="expected_behavior and tags; answer",
    direction="lower",
    unit="count",
    layer="answer",
    per_request=True,
)
def critical_hallucination_count(case: Case) -> float | None:
    if case.golden is None or case.failed:
        return None
    if case.expected in NO_ANSWER:
        return UNKNOWN if case.behavior is None else not (case.refused or case.empty)
    return hallucination_rate(case) if has_tag(case.golden.tags, _CRITICAL_TAGS) else None


def point_status(case: Case) -> dict[str, bool | None]:
    """Whether the answer makes each required point. None where that cannot be told."""
    points = case.golden.required_points if case.golden and case.expected == "answer" else None
    phrases = points if isinstance(points, Mapping) else {name: [] for name in points or ()}
    whole = case.answer_is_whole
    status: dict[str, bool | None] = {}
    for name, wanted in phrases.items():
        verdicts = [claim.verdict for claim in case.claims or () if claim.answer_point == name]
        said = normalised(case.trace.answer or "")
        wanted = list(filter(normalised, [wanted] if isinstance(wanted, str) else wanted))
        if "supported" in verdicts or (wanted and not verdicts and all(normalised(text) in said for text in wanted)):
            status[name] = True
        elif "unknown" in verdicts:
            status[name] = None
        else:
            told = case.failed or case.refused or case.empty or case.trace.claims is not None or (wanted and whole)
            status[name] = False if told else None
    return status


@metric(
    "Share of the required points that the answer makes.",
    inputs="required_points; claims, or the answer where points have phrases",
    layer="answer",
)
def point_coverage(case: Case) -> float | None:
    if case.golden is None or not case.golden.required_points or not (status := list(point_status(case).values())):
        return None
    return UNKNOWN if None in status else status.count(True) / len(status)
