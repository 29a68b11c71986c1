"""With an expected answer as the only label: did its evidence reach the generator? An estimate."""

from ragtrace_evaluator.measure.case import Case

ARRIVED, MISSING = 0.6, 0.2
"""The evidence is taken to have arrived from the first share up, and to be missing below the second."""


def evidence_arrived(case: Case) -> bool | None:
    """None when there is no usable reference or context text, or the share is too middling to tell."""
    found = case.reference
    if found is None or found.share is None or case.failed:
        return None
    return True if found.share >= ARRIVED else False if found.share < MISSING and found.is_comparable else None
