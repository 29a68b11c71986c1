"""What went wrong in one case."""

from typing import NamedTuple


class Failure(NamedTuple):
    stage: str
    symptom: str
    """A key of `causes.CAUSES`."""
    evidence: str
    try_first: str | None = None
    """What the trace itself shows would help, in place of the symptom's general advice."""
    is_estimate: bool = False
    """The stage comes from the expected answer's words, and not from a label."""
