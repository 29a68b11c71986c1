"""How far two configs' outputs differ, which takes no labels to tell."""

import re
from collections.abc import Iterator, Set

import numpy as np

from ragtrace_evaluator.decide.compare import Pairing
from ragtrace_evaluator.decide.pair_notes import Likeness, noted
from ragtrace_evaluator.decide.summary import Changed, Outputs
from ragtrace_evaluator.diagnose.result import CaseResult, blamed_stage

_TOP = 10
_OVERLAPS = ("ranking", "citations", "answer")
_MOST_CHANGED = 20
_MUCH_THE_SAME = 0.9


def compare_outputs(pairing: Pairing) -> Outputs | None:
    table, baseline = pairing.candidate, pairing.baseline.details
    if not len(table.details):
        return None
    notes, void = table.pair_notes.likeness if table.pair_notes else None, set(table.void.tolist())

    def read(old_row: int, row: int) -> Likeness:
        return _likeness(baseline[old_row], table.details[row])

    def look(old_row: int, row: int) -> tuple[Likeness, list[tuple[str | None, str | None]]]:
        """With the behaviour and the stage, where those changed."""
        found = noted(notes, (old_row, row), read)
        before, after = found.stages
        after = table.result(row).first_failed_stage if row in void else blamed_stage(after, table.blames.get(row))
        return found, [(old, new) for old, new in (found.behaviors, (before, after)) if old and new and old != new]

    rows = np.flatnonzero(pairing.new_unit >= 0)
    old_rows = pairing.baseline_row[pairing.new_unit[rows]]
    overlaps, turns, behavior_changed = [], [], 0
    for found, changed in map(look, old_rows.tolist(), rows.tolist()):
        overlaps.append(found.overlaps)
        turns.append(len(changed))
        behavior_changed += found.behaviors[0] != found.behaviors[1] and None not in found.behaviors
    shares = np.array(overlaps, dtype=float)
    distances = np.nansum(1 - shares, axis=1) + turns
    most_changed = []
    for at in np.argsort(-distances, kind="stable")[: min(_MOST_CHANGED, np.count_nonzero(distances))]:
        row, case = int(rows[at]), table.details[rows[at]]
        what = [f"{old} to {new}" for old, new in reversed(look(int(old_rows[at]), row)[1])]
        what += [f"{name} overlap {value:.2f}" for name, value in zip(_OVERLAPS, shares[at], strict=True) if value < 1]
        most_changed.append(Changed(row, case.name, case.question, ", ".join(what)))
    known = (values[~np.isnan(values)].tolist() for values in shares.T)
    ranking, citations, answer = (sum(values) / len(values) if values else None for values in known)
    return Outputs(ranking, citations, answer, behavior_changed, most_changed)


def unchecked_change(outputs: Outputs | None) -> Iterator[str]:
    """For a gate that passed without labels: an answer can be true to the wrong passage."""
    if outputs and outputs.answer_overlap is not None and outputs.answer_overlap < _MUCH_THE_SAME:
        yield (
            f"the answers share {outputs.answer_overlap:.0%} of their words with the baseline's, and no label checked "
            "that they are still right; read the most changed in the report, or give --golden"
        )


def _likeness(old: CaseResult, new: CaseResult) -> Likeness:
    overlaps = (
        _overlap(_top(old), _top(new)) if old.sizes and new.sizes else None,
        _overlap(*({chunk.chunk_id for chunk in case.chunks if chunk.cited} for case in (old, new))),
        None if None in (old.answer, new.answer) else _overlap(_words(old), _words(new)),
    )
    behaviors = old.observed_behavior, new.observed_behavior
    return Likeness(overlaps, behaviors, (old.first_failed_stage, new.first_failed_stage))


def _top(case: CaseResult) -> set[str]:
    stage = next(name for name in ("reranked", "retrieved", "context") if name in case.sizes)
    return {chunk.chunk_id for chunk in case.chunks if (getattr(chunk, stage) or _TOP + 1) <= _TOP}


def _words(case: CaseResult) -> set[str]:
    return set(re.findall(r"[\u3040-\u9fff]|\w+", (case.answer or "").lower()))


def _overlap(old: Set[str], new: Set[str]) -> float | None:
    return len(old & new) / len(old | new) if old or new else None
