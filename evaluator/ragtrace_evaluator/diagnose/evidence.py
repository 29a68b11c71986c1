"""Where did the required evidence get lost: in retrieval, in reranking, or on the way into the context?"""

import math
import re

from ragtrace_evaluator.diagnose.failure import Failure
from ragtrace_evaluator.measure.admissibility import asker, denial
from ragtrace_evaluator.measure.case import Case
from ragtrace_evaluator.measure.depths import named_lanes
from ragtrace_evaluator.measure.evidence import candidates
from ragtrace_evaluator.measure.label import Label, ranks_of
from ragtrace_evaluator.measure.ranking import ranks_in
from ragtrace_evaluator.read.text import counted, ordinal

_EXACT_TERM = re.compile(r"\b(?:[A-Z]{2,}|[A-Za-z]+[-_]?\d+)\b")


def evidence_failure(case: Case, explained: bool) -> Failure | None:
    if case.expected != "answer" or not (absent := absent_labels(case)):
        return None
    found, reranked = case.readable(candidates(case)), case.readable(case.reranked)
    if found is not None and (missed := [label for label in absent if _depth(label, found) == math.inf]):
        return _not_retrieved(case, missed[0], found) if explained else Failure("retrieval", "", "")
    context = case.readable(case.context)
    ranked = found if case.reranked is None else reranked
    places = places_taken(ranked or [], context)
    for label in absent if reranked is not None else ():
        # No order could have fitted the evidence into a context with fewer places than it takes.
        if (rank := _depth(label, reranked)) == math.inf or rank > places >= _places_needed(case):
            return _ranked_low(case, label, rank, places) if explained else Failure("rerank", "", "")
    if context is None:
        return None
    return _left_out(case, absent, ranked, places) if explained else Failure("context", "", "")


def absent_labels(case: Case) -> list[Label]:
    """Whatever reached the generator was found, if only by a stage of the app's own."""
    if not case.labels:
        return [Label("chunk", name, {name: 1}) for name in case.relevant if name not in (case.context or ())]
    return [label for label in case.required if _depth(label, case.context) == math.inf]


def _depth(label: Label, ids: list[str] | None) -> float:
    return ranks_in(ids or [], [label.name])[0] if label.kind == "chunk" else label.depth(ranks_of(ids))


def _places_needed(case: Case) -> int:
    """The fewest chunks that hold all the evidence, picking the fullest first."""
    if not case.labels:
        return len(case.relevant)
    chosen: list[str] = []
    for label in case.required:
        while _depth(label, chosen) == math.inf and (left := [name for name in label.held_by if name not in chosen]):
            chosen.append(max(left, key=lambda name: label.share(ranks_of([*chosen, name]))))
    return len(chosen)


def places_taken(ranked: list[str], context: list[str] | None) -> float:
    """How far down the ranking the context reached. One that took nothing cannot blame the order."""
    if not context:
        return math.inf
    if ranked[: len(context)] == context:
        return len(context)
    return max([len(context), *(rank for rank in ranks_in(ranked, context) if rank < math.inf)])


def _ranked_low(case: Case, label: Label, rank: float, places: float) -> Failure:
    path, places = _path(case, label), min(places, len(case.reranked or ()) or math.inf)
    more = None if rank == math.inf else f"A context of {rank:.0f} would have held it."
    if case.readable(case.retrieved) is None:
        return Failure("rerank", "untraced", path, more)
    before = _depth(label, case.retrieved)
    path += ", so it was never high enough" if before > places else ", so the reranker lowered it"
    if rank == math.inf:
        return Failure("rerank", "dropped", path)
    if before > places:
        return Failure("rerank", "never_high", path, more)
    return Failure("rerank", "demoted", path, f"{more} So would the order before rerank.")


def _left_out(case: Case, absent: list[Label], ranked: list[str] | None, places: float) -> Failure:
    if ranked is None:
        told = f"required {absent[0]} is not in the context"
        if candidates(case) is None:
            return Failure("context", "untraced", f"{told}, the only list recorded")
        advice = "Record every chunk's text with capture='all', or give --corpus."
        return Failure(
            "context", "untraced", f"{told}; the other chunks lack what would show where it was lost", advice
        )
    path, deepest = _path(case, absent[0]), max(_depth(label, ranked) for label in absent)
    if not case.context or deepest <= places:
        return Failure("context", "cut" if case.context else "empty_context", path)
    more = f"A context of {deepest:.0f} would have held all the evidence."
    if places < (needed := _places_needed(case)):
        return Failure("context", "no_room", f"{path}, and the case needs {counted(needed, 'chunk')}", more)
    return Failure("context", "cut", f"{path}, so it was never high enough", more)


def _not_retrieved(case: Case, label: Label, found: list[str]) -> Failure:
    told = f"required {label} is not among the {len(found)} retrieved"
    share = 0 if label.kind == "chunk" else label.share(ranks_of(found))
    if share:
        told = f"only {share:.0%} of the required {label} is in the {len(found)} retrieved"
    for lane, ids in named_lanes(case.trace).items():
        if (rank := _depth(label, ids)) < math.inf:
            return Failure("retrieval", "lost_in_fusion", f"{told}, though it was {ordinal(rank)} in lane {lane}")
    if share:
        return Failure("retrieval", "sibling", told)
    if label.kind == "chunk" and (stored := case.corpus.get(label.name)) is not None:
        if (reason := denial(stored, asker(case))) and reason[0] != "unknown":
            return Failure("retrieval", "filtered", f"{told}; it {reason[1]}")
        if stored.text is not None and not stored.text.strip():
            return Failure("retrieval", "blank_chunk", f"{told}; its text in the corpus is empty")
    golden = case.golden
    if golden is not None and ("no-diacritic" in golden.tags or _EXACT_TERM.search(golden.question or "")):
        return Failure("retrieval", "exact_term", told)
    first = found[0] if found and label.kind == "chunk" and found[0] not in case.relevant else None
    if first is not None and case.document(first) == case.document(label.name) != "sha256":
        return Failure("retrieval", "sibling", f"{told}, though {first} of the same document is first")
    return Failure("retrieval", "not_found", told)


def _path(case: Case, label: Label) -> str:
    steps = []
    for stage, ranking in (("retrieval", case.retrieved), ("rerank", case.reranked)):
        if case.readable(ranking) is not None:
            rank = _depth(label, ranking)
            steps.append(f"dropped by {stage}" if rank == math.inf else f"{ordinal(rank)} after {stage}")
    path = f"required {label} was {', '.join(steps) or 'not in the context'}"
    return path if case.context is None else f"{path}; context took {len(case.context)}"
