"""With an expected answer as the only label: did its evidence reach the generator? An estimate."""

from ragtrace_evaluator.measure.case import Case
from ragtrace_evaluator.measure.metric import UNKNOWN, metric

ARRIVED, MISSING = 0.6, 0.2
"""The evidence is taken to have arrived from the first share up, and to be missing below the second."""


@metric(
    "Share of the expected answer that the context supports, estimated from their words.",
    inputs="expected_answer; context text",
    layer="evidence",
)
def reference_recall(case: Case) -> float | None:
    if case.reference is None:
        return None
    return UNKNOWN if case.reference.share is None else case.reference.share


def evidence_arrived(case: Case) -> bool | None:
    """None when there is no usable reference or context text, or the share is too middling to tell."""
    found = case.reference
    if found is None or found.share is None or case.failed:
        return None
    return True if found.share >= ARRIVED else False if found.share < MISSING and found.is_comparable else None
