"""A pass rate that no label had a say in must not pass a gate."""

from dataclasses import replace

import numpy as np

from ragtrace_evaluator.decide.aggregate import estimate
from ragtrace_evaluator.decide.compare import Pairing
from ragtrace_evaluator.decide.rules import Rule
from ragtrace_evaluator.decide.table import Rows, Table
from ragtrace_evaluator.measure import footing
from ragtrace_evaluator.measure.metric import DECLARED, MIN_COVERAGE
from ragtrace_evaluator.read.text import counted, shortened

UNREAD = "unread column "
"""Starts the tally of each key that golden cases keep under `metadata`."""
_MOST_COLUMNS = 8
_LET_IT_FAIL = "add a rule on answer_correctness, which lets the judge fail them"


def objection(rule: Rule, table: Table, rows: Rows | None, pairing: Pairing | None) -> str | None:
    """Why a rule on `pass_rate` or `failed_case_rate` cannot pass, in words that follow the metric's name."""
    if rule.metric.name not in ("pass_rate", "failed_case_rate"):
        return None
    if reason := _none_used(table, rows):
        return f"says nothing: {reason}"
    uses = _uses(table, rows)
    if uses[footing.LABEL_CHECKED] or not uses[footing.JUDGED_WRONG]:
        return None
    # The expected answers are all there is, and the judge only advises. The rule must hold if the judge is right.
    strict = replace(DECLARED["pass_rate"], source=footing.PASSED_AND_RIGHT)
    value, loss = estimate(table, strict, rows).value or 0.0, -((pairing and pairing.delta(strict, rows).delta) or 0.0)
    least = rule.min if rule.metric.name == "pass_rate" else None if rule.max is None else 1 - rule.max
    too_low = least is not None and value < least - 1e-12
    if not too_low and (rule.max_regression is None or loss <= rule.max_regression + 1e-12):
        return None
    wrong = counted(uses[footing.JUDGED_WRONG], "answer")
    return f"rests on no label, and would miss its rule if it counted {wrong} judged wrong; {_LET_IT_FAIL}"


def unchecked_case(table: Table, position: int) -> str | None:
    """Why a case that passed does not meet `must_pass`."""
    rows = np.flatnonzero(table.cases == position)
    if reason := _none_used(table, rows):
        return f"could not be checked: {reason}"
    if _uses(table, rows)[footing.JUDGED_WRONG]:
        return "the judge finds its answer wrong, and it has no other label"
    return None


def warning(table: Table) -> str | None:
    if reason := _none_used(table, None):
        return f"pass_rate says nothing: {reason}"
    uses = _uses(table, None)
    unchecked = uses[footing.NO_LABEL] + uses[footing.ANSWER_UNUSED] + uses[footing.LABEL_UNUSED]
    if unchecked > sum(uses) / 2:
        return f"no label was used in {unchecked:,} of {counted(sum(uses), 'golden case')}; {_advice(table, uses)}"
    return None


def _none_used(table: Table, rows: Rows | None) -> str | None:
    """Cases that were left without labels on purpose may be ruled on, as long as the set's labels work."""
    everywhere, here = _uses(table, None), _uses(table, rows)
    if sum(everywhere) and not _used(everywhere):
        return f"no label of the golden set was used; {_advice(table, everywhere)}"
    idle = here[footing.ANSWER_UNUSED] + here[footing.LABEL_UNUSED]
    judged = here[footing.JUDGED_RIGHT] + here[footing.JUDGED_WRONG]
    # Expected refusals that were checked say nothing of the answers.
    if idle and not here[footing.LABEL_CHECKED] and judged < MIN_COVERAGE * (judged + idle):
        return f"the labels of {counted(idle, 'case')} were not used; {_advice(table, here)}"
    return None


def _uses(table: Table, rows: Rows | None) -> list[int]:
    """How many rows there are of each kind of `footing.label_use`."""
    values = table.column(footing.LABEL_USE)
    values = values if rows is None else values[rows]
    counts: list[int] = np.bincount(values[np.isfinite(values)].astype(int), minlength=7).tolist()
    return counts


def _used(uses: list[int]) -> int:
    kinds = (footing.REFUSAL_CHECKED, footing.LABEL_CHECKED, footing.JUDGED_RIGHT, footing.JUDGED_WRONG)
    return sum(uses[kind] for kind in kinds)


def _advice(table: Table, uses: list[int]) -> str:
    parts = []
    if uses[footing.ANSWER_UNUSED]:
        parts.append(
            "no judge compared the answers with expected_answer: add a rule on answer_correctness, with a judge"
        )
    if uses[footing.LABEL_UNUSED]:
        parts.append("the traces or the corpus lack the chunks, text, answers or citations that the labels are about")
    unread = [key.removeprefix(UNREAD) for key in table.tallies if key.startswith(UNREAD)][:_MOST_COLUMNS]
    if unread and uses[footing.NO_LABEL] + uses[footing.ANSWER_UNUSED]:
        names = ", ".join(repr(shortened(name, 40)) for name in unread)
        parts.append(
            f"not read: {names}; name a column of labels with --column expected_chunk_ids=NAME, "
            "reference_texts=NAME or expected_answer=NAME"
        )
    return "; ".join(parts) or "give the cases expected_chunk_ids, reference_texts or expected_answer"
