"""Count, while cases are scored, what the summary will warn about."""

from ragtrace_evaluator.decide.table import Table
from ragtrace_evaluator.decide.unused_labels import UNREAD
from ragtrace_evaluator.measure.behavior import is_injection
from ragtrace_evaluator.measure.case import Case
from ragtrace_evaluator.measure.operations import is_bare
from ragtrace_evaluator.read.golden import DRAFT_KEYS

_NO_LABELS = (*DRAFT_KEYS, "human_validated")


def _ended(case: Case) -> bool:
    """Whether the trace shows how its request ended."""
    return not (case.missing or is_bare(case) or case.trace.status == "cancelled")


def tally_cases(table: Table, cases: list[Case]) -> None:
    """Keeps one example of each kind."""
    tallies, examples = table.tallies, table.examples
    if not tallies["ended"] and any(map(_ended, cases)):
        tallies["ended"] = 1
    for case in cases:
        if case.reranked is not None:
            tallies["reranked"] = 1
        if case.trace.warnings:
            tallies["warned"] += 1
            examples.setdefault("warned", case.trace.warnings[0])
        if case.failed and case.trace.status == "cancelled":
            tallies["cancelled"] += 1
        if case.stage != "pass" and (case.expected == "permission_denied" or is_injection(case)):
            tallies["unsafe"] += 1
        if case.scores:
            tallies.update(f"judge gave {name}" for name in case.scores)
            tallies["passed_though_wrong"] += case.stage == "pass" and case.scores.get("answer_correctness", 1) < 0.5
        if case.claims:
            tallies["claims_judged" if case.claims[0].judged else "claims_in_ledger"] += 1
        if case.golden is not None and case.golden.metadata:
            tallies["reviewable"] |= "reviewed" in case.golden.metadata
            if not case.relevant:
                tallies.update(UNREAD + key for key in case.golden.metadata if key not in _NO_LABELS)
        if case.golden is None:
            tallies["unlabelled"] += 1
            if "unlabelled" not in examples:
                examples["unlabelled"] = str(case.trace.query_id or case.trace.question or case.trace.trace_id)
        elif case.lacks_text:
            tallies["lacks_text"] += 1
        elif case.label_problems:
            tallies["label_problems"] += 1
            examples.setdefault("label_problems", f"{case.label_problems[0]} in case {case.golden.id}")
        if case.labels or case.matches:
            _tally_matches(table, case)
    if "overlap" not in tallies:
        for case in cases:
            if case.relevant and case.retrieved and not case.labels:
                examples.setdefault("ids", f"{case.relevant[0]!r} against {case.retrieved[0]!r}")
                if not set(case.relevant).isdisjoint(case.retrieved):
                    tallies["overlap"] = 1
                    break


def _tally_matches(table: Table, case: Case) -> None:
    table.matches.update(case.matches)
    if seen := case.retrieved or case.context:
        for label in case.required:
            if label.unreadable.issuperset(seen):
                continue
            table.tallies[f"{label.kind} labels"] += 1
            table.tallies[f"{label.kind} labels found"] += not set(seen).isdisjoint(label.carriers)
            table.examples.setdefault(f"{label.kind} label", label.name)
        table.tallies["partly_unread"] += case.readable(seen) is None
