"""For a wrong or refused answer with no evidence labels: did the evidence arrive, or where was it lost?"""

import math
from typing import NamedTuple

from msgspec import Struct

from ragtrace_evaluator.diagnose.evidence import places_taken
from ragtrace_evaluator.diagnose.failure import Failure
from ragtrace_evaluator.measure.case import Case
from ragtrace_evaluator.measure.reference import ARRIVED, MISSING, evidence_arrived
from ragtrace_evaluator.read.text import ordinal

ESTIMATED = "estimated from the expected answer"
_CANNOT_TELL = "the expected answer cannot tell whether the evidence arrived"
FOLLOWS_FROM_EVIDENCE = frozenset({"false_refusal", "incorrect", "incomplete", "unsupported"})
"""The symptoms that missing evidence would explain."""


class EvidenceEstimate(Struct, gc=False):
    """What `reference_recall` suggests. It compares words, and can be wrong."""

    arrived: bool | None
    """None when it cannot tell."""
    lost_at: str | None
    """`retrieval`, `rerank` or `context`. None when the evidence arrived, or the lists do not show where it went."""


class Reading(NamedTuple):
    estimate: EvidenceEstimate
    told: str
    symptom: str | None = None
    """A key of `causes.CAUSES`. None leaves the cause with the generator."""


def went_wrong(case: Case) -> bool:
    """Whether the answer was refused or judged wrong, and a reference is all there is to look for its evidence by."""
    if case.reference is None or case.relevant or case.failed or case.label_problems:
        return False
    scores = case.scores
    is_wrong = scores.get("answer_correctness", 1) < case.binding.get("correctness", 0.5)
    return case.refused or is_wrong or scores.get("binary_correctness", 1) < 0.5


def read_reference(case: Case) -> Reading | None:
    found = case.reference
    if found is None or found.share is None or not went_wrong(case):
        return None
    arrived, held = evidence_arrived(case), f"the context holds {found.share:.0%} of it"
    if arrived:
        return Reading(EvidenceEstimate(True, None), f"{ESTIMATED}, the evidence arrived ({held})")
    if arrived is None:
        why = held if found.is_comparable else "the context seems to be in another language"
        return Reading(EvidenceEstimate(None, None), f"{_CANNOT_TELL} ({why})", "evidence_unknown")
    stage, symptom, where = _loss(case, found.retrieved, found.reranked)
    return Reading(
        EvidenceEstimate(False, stage), f"{ESTIMATED}, the evidence never arrived ({held}): {where}", symptom
    )


def traced_back(case: Case, failure: Failure) -> Failure:
    """Move a failure to the stage that lost its evidence. The estimate never fails a case that passed."""
    if failure.symptom not in FOLLOWS_FROM_EVIDENCE or (reading := read_reference(case)) is None:
        return failure
    stage, symptom = reading.estimate.lost_at, reading.symptom or failure.symptom
    evidence = f"{failure.evidence}; {reading.told}"
    return Failure(stage or failure.stage, symptom, evidence, is_estimate=stage is not None)


def without_reading(evidence: str) -> str:
    """A comparison tells what became of the evidence in its own words."""
    return evidence.partition(f"; {ESTIMATED}")[0].partition(f"; {_CANNOT_TELL}")[0]


def depth_at(shares: list[float] | None, level: float = ARRIVED) -> float:
    """How many chunks it takes to support that much."""
    return next((depth for depth, share in enumerate(shares or (), 1) if share >= level), math.inf)


def _loss(case: Case, retrieved: list[float] | None, reranked: list[float] | None) -> tuple[str | None, str, str]:
    """The stage, the symptom and the story."""
    if retrieved is not None and max(retrieved, default=0) < MISSING:
        return "retrieval", "not_found", f"it is not among the {len(retrieved)} retrieved"
    before, after = depth_at(retrieved), depth_at(reranked)
    if before < math.inf and reranked is not None and max(reranked, default=0) < MISSING:
        return "rerank", "dropped", f"it was {ordinal(before)} after retrieval, and dropped by rerank"
    ids, shares, rank = (
        (case.retrieved, retrieved, before) if case.reranked is None else (case.reranked, reranked, after)
    )
    if shares is None or (retrieved is None and rank == math.inf):
        return None, "lists_unread", "the trace lacks the earlier chunks' text, which would show where it was lost"
    if rank == math.inf:
        return None, "evidence_unknown", "the candidates hold part of it, too little to tell where it was lost"
    steps = [f"{ordinal(at)} after {name}" for name, at in (("retrieval", before), ("rerank", after)) if at < math.inf]
    path = f"it was {', '.join(steps)}; context took {len(case.context or ())}"
    places = places_taken(ids or [], case.context)
    if case.reranked is not None and rank > places:
        return "rerank", "demoted" if before <= places else "never_high", path
    return "context", "cut" if case.context else "empty_context", path
