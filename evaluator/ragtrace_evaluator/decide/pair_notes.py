"""What a comparison reads from the details of each pair, kept so that the next one reads only the new pairs."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from msgspec import Struct

from ragtrace_evaluator.diagnose.blame import Finding
from ragtrace_evaluator.diagnose.changes import Observed

K = TypeVar("K", bound=tuple[object, ...])
V = TypeVar("V")


class Likeness(NamedTuple):
    overlaps: tuple[float | None, float | None, float | None]
    """Of the rankings, the citations and the answers."""
    behaviors: tuple[str | None, str | None]
    stages: tuple[str, str]
    """As they were scored, before any blame."""


class PairNotes(Struct):
    """Each key starts with the baseline's row and the candidate's."""

    likeness: dict[tuple[int, int], Likeness] = {}
    observed: dict[tuple[int, int, bool], Observed] = {}
    findings: dict[tuple[int, int, str], Finding] = {}
    changes: str = ""
    """What `findings` rest on."""


def noted(notes: dict[K, V] | None, key: K, work_out: Callable[..., V]) -> V:
    """`work_out` takes the parts of the key."""
    if notes is not None and key in notes:
        return notes[key]
    found = work_out(*key)
    if notes is not None:
        notes[key] = found
    return found
