"""How far two configs' outputs differ, which takes no labels to tell."""

import heapq
import re
from collections.abc import Set

import numpy as np

from ragtrace_evaluator.decide.compare import Pairing
from ragtrace_evaluator.decide.summary import Changed, Outputs
from ragtrace_evaluator.diagnose.result import CaseResult

_TOP = 10
_MOST_CHANGED = 20


def compare_outputs(pairing: Pairing) -> Outputs | None:
    candidate, baseline = pairing.candidate.details, pairing.baseline.details
    if not len(candidate):
        return None
    overlaps: dict[str, list[float]] = {"ranking": [], "citations": [], "answer": []}
    behavior_changed = 0
    scored: list[tuple[float, int, Changed]] = []
    for row in np.flatnonzero(pairing.new_unit >= 0).tolist():
        new, old = pairing.candidate.result(row), baseline[int(pairing.baseline_row[pairing.new_unit[row]])]
        found = {
            "ranking": _overlap(_top(old), _top(new)) if old.sizes and new.sizes else None,
            "citations": _overlap(*({chunk.chunk_id for chunk in case.chunks if chunk.cited} for case in (old, new))),
            "answer": None if None in (old.answer, new.answer) else _overlap(_words(old), _words(new)),
        }
        known = {name: value for name, value in found.items() if value is not None}
        what = [f"{name} overlap {value:.2f}" for name, value in known.items() if value < 1]
        distance = sum(1 - value for value in known.values())
        for name, value in known.items():
            overlaps[name].append(value)
        for before, after in (
            (old.observed_behavior, new.observed_behavior),
            (old.first_failed_stage, new.first_failed_stage),
        ):
            if before and after and before != after:
                what, distance = [f"{before} to {after}", *what], distance + 1
        behavior_changed += len({old.observed_behavior, new.observed_behavior} - {None}) == 2
        if distance:
            entry = (distance, -row, Changed(row, new.name, new.question, ", ".join(what)))
            (heapq.heappush if len(scored) < _MOST_CHANGED else heapq.heappushpop)(scored, entry)
    ranking, citations, answer = (sum(values) / len(values) if values else None for values in overlaps.values())
    return Outputs(ranking, citations, answer, behavior_changed, [entry[2] for entry in sorted(scored, reverse=True)])


def _top(case: CaseResult) -> set[str]:
    stage = next(name for name in ("reranked", "retrieved", "context") if name in case.sizes)
    return {chunk.chunk_id for chunk in case.chunks if (getattr(chunk, stage) or _TOP + 1) <= _TOP}


def _words(case: CaseResult) -> set[str]:
    return set(re.findall(r"[\u3040-\u9fff]|\w+", (case.answer or "").lower()))


def _overlap(old: Set[str], new: Set[str]) -> float | None:
    return len(old & new) / len(old | new) if old or new else None
