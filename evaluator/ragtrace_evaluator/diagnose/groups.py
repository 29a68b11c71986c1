"""Sort requests by whether the evidence arrived, and by what the app then did."""

from typing import Literal, get_args

from ragtrace_evaluator.diagnose.evidence import absent_labels
from ragtrace_evaluator.measure.case import Case
from ragtrace_evaluator.measure.evidence import context_recall
from ragtrace_evaluator.measure.metric import UNKNOWN
from ragtrace_evaluator.measure.reference import evidence_arrived

Group = Literal[
    "answered_from_evidence",
    "evidence_missing_refused",
    "evidence_missing_answered",
    "evidence_there_refused",
    "evidence_there_unsupported",
    "unknown",
]
GROUPS: tuple[Group, ...] = get_args(Group)
Basis = Literal["labels", "reference", "model"]


def find_evidence(case: Case, threshold: float) -> tuple[bool, Basis] | None:
    """By the best source that can tell. None where none can, or where the evidence is rightly kept from the user."""
    if case.failed or case.violations or "permission_denied" in (case.expected, case.behavior):
        return None
    if case.expected == "abstain":
        return False, "labels"
    if (recall := context_recall(case)) is not None and recall != UNKNOWN:
        return not absent_labels(case), "labels"
    if (arrived := evidence_arrived(case)) is not None:
        return arrived, "reference"
    return None if case.sufficiency is None else (case.sufficiency >= threshold, "model")


def group_of(case: Case, arrived: bool) -> Group:
    if case.refused:
        return "evidence_there_refused" if arrived else "evidence_missing_refused"
    if case.empty or case.behavior is None:
        return "unknown"
    if not arrived:
        return "evidence_missing_answered"
    verdicts = {claim.verdict for claim in case.claims or ()}
    if verdicts & {"unsupported", "contradicted"}:
        return "evidence_there_unsupported"
    if not verdicts and (risk := case.scores.get("hallucination_risk")) is not None:
        doubted = risk >= case.binding.get("faithfulness", 0.5)
        return "evidence_there_unsupported" if doubted else "answered_from_evidence"
    return "answered_from_evidence" if verdicts == {"supported"} else "unknown"
