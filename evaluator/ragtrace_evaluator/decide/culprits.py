"""Blame each regressed case on a change, and rank the changes by how many cases undoing them would mend."""

from collections import Counter

import numpy as np

from ragtrace_evaluator.decide.aggregate import versions_of
from ragtrace_evaluator.decide.compare import Pairing
from ragtrace_evaluator.decide.pair_notes import noted
from ragtrace_evaluator.decide.summary import Culprit
from ragtrace_evaluator.diagnose.blame import UNKNOWN_STAGE, Finding, investigate
from ragtrace_evaluator.diagnose.changes import Changes, Observed, find_changes, observe
from ragtrace_evaluator.diagnose.reference import ESTIMATED
from ragtrace_evaluator.diagnose.result import Blame
from ragtrace_evaluator.diagnose.stages import REQUEST_STAGES, STAGES
from ragtrace_evaluator.read.text import counted

_MOST_PAIRS = 3000
_OF_REQUESTS = {
    "missing_trace": "without a trace",
    "error": "ended in an error",
    "admissibility": "had inadmissible evidence",
}


def blame_regressions(pairing: Pairing) -> list[Culprit]:
    """Also moves each regressed case of the candidate's table to the stage that is blamed."""
    baseline, candidate = pairing.baseline, pairing.candidate
    rows = np.flatnonzero(pairing.regressed_rows).tolist()
    if not rows:
        return []
    changes, notes = _changes(pairing), candidate.pair_notes
    if notes is not None and notes.changes != repr(changes):
        notes.changes, notes.findings = repr(changes), {}

    def look(old_row: int, row: int, stage: str) -> Finding:
        return investigate(baseline.routes[old_row], candidate.routes[row], stage, changes)

    old_rows = pairing.baseline_row[pairing.new_unit[rows]].tolist()
    findings = {
        row: noted(notes.findings if notes else None, (old_row, row, STAGES[candidate.stage[row]]), look)
        for old_row, row in zip(old_rows, rows, strict=True)
    }
    counted_rows = dict(zip(pairing.new_unit[rows].tolist(), rows, strict=True)).values()  # one run of each case
    mends = Counter(
        suspect.part
        for finding in map(findings.__getitem__, counted_rows)
        if not finding.jointly or len(finding.suspects) == 1
        for suspect in finding.suspects
    )
    for row, finding in findings.items():
        candidate.blame(row, _blame(finding, STAGES[candidate.stages[row]], mends))
    reworded = Counter(findings[row].suspects[0].part for row in counted_rows if findings[row].lost_nothing)
    return _culprits([candidate.blames[row] for row in counted_rows], findings, mends, reworded)


def _changes(pairing: Pairing) -> Changes:
    baseline, candidate = pairing.baseline, pairing.candidate
    rows = np.flatnonzero(pairing.new_unit >= 0)
    old_rows = pairing.baseline_row[pairing.new_unit[rows]]
    ran = np.flatnonzero(
        ~(np.array(baseline.failed, dtype=bool)[old_rows] | np.array(candidate.failed, dtype=bool)[rows])
    )
    chosen, notes = ran[:: len(ran) // _MOST_PAIRS + 1], candidate.pair_notes
    keys = (values[chosen].tolist() for values in (old_rows, rows, pairing.regressed_rows[rows]))

    def look(old_row: int, row: int, regressed: bool) -> Observed:
        return observe(baseline.routes[old_row], candidate.routes[row], regressed)

    pairs = (noted(notes.observed if notes else None, key, look) for key in zip(*keys, strict=True))
    return find_changes(pairs, versions_of(baseline), versions_of(candidate))


def _blame(finding: Finding, failed_at: str, mends: Counter[str]) -> Blame:
    lead, *others = sorted(finding.suspects, key=lambda suspect: -mends[suspect.part])
    told = [lead.change, f"{ESTIMATED}, {finding.story}" if finding.is_estimate and finding.story else finding.story]
    for other in others:
        told.append(
            f"also, {other.change}"
            if finding.jointly
            else f"undoing either that or the {other.part} would bring it back"
        )
    if finding.doubt:
        told.append(f"unsure: {finding.doubt}")
    parts = tuple(other.part for other in others)
    either, both = ((), parts) if finding.jointly else (parts, ())
    why = "; ".join(filter(None, told)) + f" ({ESTIMATED})" * (finding.is_estimate and not finding.story)
    return Blame(lead.stage, lead.part, failed_at, why, either, both, bool(finding.doubt), finding.is_estimate)


def _culprits(
    blames: list[Blame], findings: dict[int, Finding], mends: Counter[str], reworded: Counter[str]
) -> list[Culprit]:
    stages = {suspect.part: suspect.stage for finding in findings.values() for suspect in finding.suspects}
    found = []
    for part, stage in stages.items():
        own = [blame for blame in blames if blame.part == part]
        stage = Counter(blame.stage for blame in own).most_common(1)[0][0] if own else stage
        culprit = Culprit(part, stage, len(own), mends[part], sum(blame.unsure for blame in own), "")
        culprit.estimated = sum(blame.estimated for blame in blames if part in (blame.part, *blame.or_undo))
        culprit.text = _sentence(culprit, len(blames), sum(part in blame.and_undo for blame in blames), reworded[part])
        found.append(culprit)
    return sorted(found, key=lambda culprit: (culprit.part == UNKNOWN_STAGE, -culprit.mends, -culprit.cases))


def _sentence(culprit: Culprit, regressed: int, needed_too: int, reworded: int) -> str:
    """`reworded` of the cases that it would mend lost no evidence."""
    among = f"of the {counted(regressed, 'regressed case')}"
    if culprit.part in REQUEST_STAGES:
        return f"{culprit.cases:,} {among} {_OF_REQUESTS[culprit.part]}"
    if culprit.part == UNKNOWN_STAGE:
        return f"For {culprit.cases:,} {among} the traces do not show which stage changed; trace each stage"
    subject = f"L{culprit.part[1:]}" if culprit.part.startswith("lane ") else f"The {culprit.part}"
    if culprit.part == "generator":
        text = f"The generator answered worse in {culprit.mends:,} {among}"
    elif restored := culprit.mends - reworded:
        text = f"{subject} changed; undoing that would restore the evidence for {restored:,} {among}"
        text += f", and may mend {reworded:,} more that lost none" * bool(reworded)
    elif reworded:
        text = f"{subject} changed; {reworded:,} {among} lost no known evidence, but got a worse answer on that context"
    else:
        text = f"{subject} changed; {culprit.cases + needed_too:,} {among} need that undone along with another change"
    caveats = [f"unsure of {culprit.unsure:,}"] * bool(culprit.unsure)
    caveats += [f"{culprit.estimated:,} estimated from expected answers"] * bool(culprit.estimated)
    return text + f" ({'; '.join(caveats)})" * bool(caveats)
