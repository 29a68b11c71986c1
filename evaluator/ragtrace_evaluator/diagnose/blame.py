"""Whose change broke a case? A stage is blamed when it changed, and undoing that would bring the evidence back."""

import math
from typing import NamedTuple

from ragtrace_evaluator.diagnose.changes import (
    Changes,
    builder_had_same_input,
    reach,
    reranker_had_same_input,
    same_chunks,
    same_sources,
)
from ragtrace_evaluator.diagnose.route import Listing, Need, Route
from ragtrace_evaluator.diagnose.stages import EVIDENCE_STAGES, REQUEST_STAGES
from ragtrace_evaluator.diagnose.stand_in import is_clear_loss, with_estimated_needs
from ragtrace_evaluator.measure.reference import ARRIVED
from ragtrace_evaluator.read.text import counted, ordinal

UNKNOWN_STAGE = "unknown"
Needs = list[tuple[Need, Need]]
"""The evidence that a case needs, as the baseline ranked it and as the candidate did."""


class Suspect(NamedTuple):
    stage: str
    part: str
    change: str
    is_proven: bool = True
    """False when its output differs, and an earlier stage's change may be all that is behind that."""


class Finding(NamedTuple):
    suspects: list[Suspect]
    story: str = ""
    jointly: bool = False
    """All the suspects must be undone. Otherwise any one would do."""
    doubt: str | None = None
    is_estimate: bool = False
    """The evidence was followed by the expected answer's words."""
    lost_nothing: bool = False
    """No evidence is known to be missing. The answer got worse on a context that had changed."""


def investigate(old: Route, new: Route, failed_at: str, changes: Changes) -> Finding:
    """`old` is a run of the case that passed, and `new` one that failed."""
    if failed_at in REQUEST_STAGES:
        return Finding([Suspect(failed_at, failed_at, "")])
    old = old.in_ids_of(new)
    if (wrong_at := new.wrong_at) is None:
        return _investigate(old, new, failed_at, changes)
    old, new = with_estimated_needs(old, new)
    if not new.needs:
        # Evidence that the baseline lacked as well is not what changed.
        return _investigate(old, new, wrong_at, changes)
    if new.reference and (new.reference.share or 0) >= ARRIVED:
        return _investigate(old, new, wrong_at, changes)._replace(is_estimate=True)
    finding = _investigate(old, new, "context", changes)
    doubt = None if is_clear_loss(old, new) else "the context holds less of the expected answer, and may hold enough"
    return finding._replace(is_estimate=True, doubt=finding.doubt or doubt)


def _investigate(old: Route, new: Route, failed_at: str, changes: Changes) -> Finding:
    found = (
        _retrieval_change(old, new, changes),
        _rerank_change(old, new, changes),
        _context_change(old, new, changes),
    )
    suspects = [suspect for suspect in found if suspect is not None]
    if failed_at in EVIDENCE_STAGES:
        return _evidence_lost(old, new, list(zip(old.needs, new.needs, strict=False)), suspects, changes)
    # With no label to miss, what the baseline's answer rested on stands in for one.
    used = [(old.need_of(name), new.need_of(name)) for name in old.used]
    if new.last and not new.needs and not all(new.has(now) for _, now in used):
        return _evidence_lost(old, new, used, suspects, changes)
    return _answer_failed(old, new, failed_at, suspects, changes)


def _retrieval_change(old: Route, new: Route, changes: Changes) -> Suspect | None:
    same = same_chunks(old.retrieved, new.retrieved)
    mattered = not same_chunks(old.reranked, new.reranked) if same else not changes.retriever
    if old.rewrite != new.rewrite and mattered:
        return Suspect("retrieval", "rewrite", "the query was rewritten differently")
    if not old.retrieved or not new.retrieved or same:
        return None
    before, now = old.retrieved.ids, new.retrieved.ids
    if _is_cut(before, now):
        if old.lanes and old.lanes == new.lanes:
            return Suspect("retrieval", "fusion", f"fusion kept {len(now)} chunks instead of {len(before)}")
        return Suspect("retrieval", "retrieval depth", f"retrieval returned {len(now)} chunks instead of {len(before)}")
    # A single retriever is recorded with no lanes, and is the same lane as before if it found the same.
    old_lanes, new_lanes = old.lanes or {"": before}, new.lanes or {"": now}
    gone = [name for name, ids in old_lanes.items() if ids not in new_lanes.values()]
    come = [name for name, ids in new_lanes.items() if ids not in old_lanes.values()]
    names = list(dict.fromkeys([*gone, *come]))
    if not names:
        return Suspect("retrieval", "fusion", "the lanes found the same, and were merged differently")
    if gone == come and all(_is_cut(old_lanes[name], new_lanes[name]) for name in names):
        return Suspect("retrieval", "retrieval depth", f"lane {' and '.join(names)} returned another number of chunks")
    if len(names) == 1 and names[0]:
        what = "found other chunks" if gone and come else "did not run" if gone else "is new"
        return Suspect("retrieval", f"lane {names[0]}", f"lane {names[0]} {what}")
    return Suspect("retrieval", "retriever", "the retriever found other chunks")


def _rerank_change(old: Route, new: Route, changes: Changes) -> Suspect | None:
    if same_chunks(old.reranked, new.reranked):
        return None
    if not old.reranked or not new.reranked:
        if _may_be_untraced(*((new, old) if old.reranked else (old, new))):
            return None
        return Suspect("rerank", "reranker", "the reranker " + ("did not run" if old.reranked else "is new"))
    is_proven = reranker_had_same_input(old, new) or changes.rerank
    before, now = old.reranked.ids, new.reranked.ids
    what = f"kept {len(now)} chunks instead of {len(before)}" if _is_cut(before, now) else "gave another order"
    return None if is_proven is False else Suspect("rerank", "reranker", f"the reranker {what}", bool(is_proven))


def _may_be_untraced(without: Route, other: Route) -> bool:
    """A trace with no reranked list shows that no reranker ran only if its context comes from retrieval's order."""
    if not without.retrieved:
        return True
    taken = without.context.ids if without.context else []
    follows_reranker = other.reranked is not None and taken == other.reranked.ids[: len(taken)]
    return follows_reranker and taken != without.retrieved.ids[: len(taken)]


def _context_change(old: Route, new: Route, changes: Changes) -> Suspect | None:
    if not old.context or not new.context or same_chunks(old.context, new.context):
        return None
    before, now = old.context.ids, new.context.ids
    is_proven = builder_had_same_input(old, new) or changes.context
    if not old.ranked or not new.ranked:
        is_proven = _is_cut(before, now) or None
    if is_proven is False:
        return None
    if len(before) != len(now):
        change = f"the context took {counted(len(now), 'chunk')} instead of {len(before)}"
        return Suspect("context", "context size", change, bool(is_proven))
    return Suspect("context", "context builder", "the context builder chose differently", bool(is_proven))


def _is_cut(old: list[str], new: list[str]) -> bool:
    return len(old) != len(new) and bool(old and new) and old[: len(new)] == new[: len(old)]


def _evidence_lost(old: Route, new: Route, needs: Needs, suspects: list[Suspect], changes: Changes) -> Finding:
    lost = [(before, now) for before, now in needs if not new.has(now)]
    proven = [suspect for suspect in suspects if suspect.is_proven]
    story = _story(old, new, *lost[0]) if lost else ""
    if not lost or not old.last:
        doubt = "the baseline's trace does not record the same lists"
        return Finding([Suspect(UNKNOWN_STAGE, UNKNOWN_STAGE, "")], story, doubt=doubt)
    rooms = _rooms(old, new, changes)
    menders = [s for s in suspects if all(_would_keep(s.stage, old, new, pair, rooms, changes) for pair in needs)]
    if sure := [suspect for suspect in menders if suspect.is_proven]:
        return Finding(sure, story, doubt=_doubt_after_rechunking(old, new, lost, sure, changes))
    harmful = [s for s in proven if any(_did_harm(s.stage, old, new, *pair, rooms) for pair in lost)]
    if harmful or (proven and not menders):
        return Finding(harmful or proven[:1], story, jointly=True)
    if menders and new.retrieved:
        return Finding(menders[:1], story, doubt="its input changed as well; record its version to settle that")
    doubt = "the traces do not record what each stage returned; trace retrieval and reranking to settle it"
    return Finding([Suspect(UNKNOWN_STAGE, UNKNOWN_STAGE, "")], story, doubt=doubt)


def _doubt_after_rechunking(old: Route, new: Route, lost: Needs, sure: list[Suspect], changes: Changes) -> str | None:
    only_retrieval = all(suspect.stage == "retrieval" for suspect in sure)
    sank_later = new.reranked and all(now.retrieved <= before.retrieved for before, now in lost)
    if only_retrieval and sank_later and changes.rerank is not False and not old.shares_ids_with(new):
        return "the runs share no chunk, and the reranker may have changed too; record its version to settle that"
    return None


def _rooms(old: Route, new: Route, changes: Changes) -> tuple[float, float]:
    """The places in the baseline's context and in the candidate's, even if this request did not fill them."""
    before, now = changes.old_context, changes.new_context
    old_room = before.least if before.is_fixed else reach(old.ranked, old.context)
    if not now.is_fixed:
        return old_room, reach(new.ranked, new.context) if changes.context else old_room
    return old_room, now.most if changes.context else min(now.most, before.most if before.is_fixed else math.inf)


def _would_keep(
    stage: str, old: Route, new: Route, need: tuple[Need, Need], rooms: tuple[float, float], changes: Changes
) -> bool:
    """Whether the evidence would be in the context, with this stage as in the baseline and the others as they are."""
    (before, now), room = need, rooms[1]
    if stage == "context":
        depth, room = new.ranked_depth(now), rooms[0]
    elif stage == "rerank":
        depth = _place(old.reranked, before.reranked, new.retrieved) if old.reranked else now.retrieved
        depth = math.inf if new.retrieved and now.retrieved == math.inf else depth
    elif not new.reranked:
        depth = before.retrieved
    elif now.retrieved == math.inf:
        depth = old.ranked_depth(before)
    elif not old.shares_ids_with(new):
        # The reranker saw none of the baseline's chunks, so their old order holds only if it is the same reranker.
        depth = now.reranked if changes.rerank else old.ranked_depth(before)
    else:
        depth, room = _place(new.reranked, now.reranked, old.retrieved), min(room, len(new.reranked.ids))
        if changes.rerank and old.retrieved and new.retrieved:
            # The new reranker never saw these. Expect it to prefer as large a share of them as of those it saw.
            unseen = set(old.retrieved.ids).difference(new.retrieved.ids)
            depth += len(unseen) * min(1, (now.reranked - 1) / len(new.retrieved.ids))
    return depth <= room and depth < math.inf


def _place(order: Listing, depth: float, among: Listing | None) -> float:
    """Its place in an order, if only these chunks took part."""
    if among and among.ids and set(order.ids).isdisjoint(among.ids):
        return depth  # after re-chunking, its rivals are still there under other ids
    ahead = order.ids if depth == math.inf else order.ids[: int(depth) - 1]
    return 1 + len(set(ahead).intersection(among.ids if among else ahead))


def _did_harm(stage: str, old: Route, new: Route, before: Need, now: Need, rooms: tuple[float, float]) -> bool:
    if stage == "retrieval":
        return now.retrieved > before.retrieved
    if stage == "rerank":
        return new.ranked_depth(now) > old.ranked_depth(before) and (not new.retrieved or now.retrieved < math.inf)
    return rooms[1] < min(rooms[0], new.ranked_depth(now))


def _story(old: Route, new: Route, before: Need, now: Need) -> str:
    def place(depth: float) -> str:
        return "absent" if depth == math.inf else ordinal(depth)

    told = f"required {now.name}" if new.needs else f"{now.name}, which the baseline's answer used,"
    if not old.ranked or not new.ranked:
        return f"{told} is no longer in the context"
    was, is_now = old.ranked_depth(before), new.ranked_depth(now)
    if new.retrieved and now.retrieved == math.inf:
        return f"{told} is no longer retrieved"
    stage = "rerank" if new.reranked else "retrieval"
    return f"{told} is {place(is_now)} after {stage}, " + ("as before" if was == is_now else f"and was {place(was)}")


def _answer_failed(old: Route, new: Route, failed_at: str, suspects: list[Suspect], changes: Changes) -> Finding:
    if not old.last or not new.last:
        generator = Suspect(failed_at, "generator", "the answer changed")
        return Finding([generator], doubt="the traces record no chunks, so the evidence may have changed too")
    if bool(old.context) != bool(new.context):
        unknown = Suspect(UNKNOWN_STAGE, UNKNOWN_STAGE, "")
        return Finding([unknown], doubt="only one of the two traces records the context, which may have changed")
    if same_chunks(old.last, new.last):
        doubt = None
        if failed_at == "behavior" and not old.last.equals(new.last):
            doubt = "the chunks' scores changed, which matters if the app refuses below a score"
        elif not (old.context and new.context):
            doubt = "the traces do not record the context"
        return Finding([Suspect(failed_at, "generator", "the same chunks gave another answer")], doubt=doubt)
    proven = [suspect for suspect in suspects if suspect.is_proven]
    if _is_cut(old.last.ids, new.last.ids):
        proven.reverse()  # only the number of chunks differs, and the last stage that cuts has the last word
    story = "the required evidence still arrived" * bool(new.needs and new.context)
    is_cleared = changes.generator is False and not changes.answers_vary
    if changes.generator or not proven or (not is_cleared and same_sources(old, new)):
        doubt = "its context changed as well" + "".join(f": {suspect.change}" for suspect in proven[:1])
        return Finding([Suspect(failed_at, "generator", "the answer changed")], story, doubt=doubt)
    doubt = None if is_cleared else "the generator may have changed, or varied by chance"
    return Finding(proven[:1], story, doubt=doubt, lost_nothing=True)
