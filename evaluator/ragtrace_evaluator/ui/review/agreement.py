"""How often the judge agrees with the labels so far, found as `calibrate` finds it."""

from collections.abc import Sequence
from typing import NamedTuple

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.golden.labelling import Label
from ragtrace_evaluator.judge.base import Judge
from ragtrace_evaluator.judge.calibrate import TARGETS, judge_rows, labelled
from ragtrace_evaluator.judge.sufficiency import RERANKER, Rater
from ragtrace_evaluator.measure.statistics import rate_interval
from ragtrace_evaluator.read.columns import Columns
from ragtrace_evaluator.read.layouts import JUDGED
from ragtrace_evaluator.read.lines import Reading
from ragtrace_evaluator.score.scorer import Plan
from ragtrace_evaluator.ui.review.desk import Desk

_FEW = 30


class Tally(NamedTuple):
    n: int
    agreed: int
    bad: int
    caught: int

    def told(self) -> str:
        low, high = rate_interval(self.agreed, self.n)
        if self.n < _FEW:
            return f"Too few to tell: the true agreement may be anywhere from {low:.0%} to {high:.0%}."
        return f"{self.agreed / self.n:.0%}, with a 95% interval of {low:.0%} to {high:.0%}."


class Agreement(NamedTuple):
    judge: str | None
    random: Tally
    picked: Tally
    not_judged: int
    on_last: bool | None
    """Whether it agreed with the newest label."""
    fault: str | None


def agreement_on(desk: Desk, labels: Sequence[Label], metric: str) -> Agreement:
    judge, fault = _judge_of(desk.index.plan, metric), None
    if judge is None:
        needs = f"--relevance {RERANKER}, or an openai or bedrock --judge"
        fault = (
            f"Sufficiency is rated only with {needs}." if metric == "context_sufficiency" else "No judge is at work."
        )
    else:
        try:
            _ask(desk, judge, [label for label in labels if (judge.name, label.version) not in desk.opinions], metric)
        except InputError as error:
            fault = str(error)
    scores = [desk.opinions.get((judge.name, label.version)) if judge else None for label in labels]
    agreed = [
        None if score is None else ((score >= 0.5) != (metric == "faithfulness")) == label.good
        for label, score in zip(labels, scores, strict=True)
    ]

    def tally(picked: bool) -> Tally:
        found = [(a, b.good) for a, b in zip(agreed, labels, strict=True) if a is not None and b.is_picked == picked]
        on_bad = [agrees for agrees, good in found if not good]
        return Tally(len(found), sum(agrees for agrees, _ in found), len(on_bad), sum(on_bad))

    name = judge.name if judge else None
    return Agreement(name, tally(False), tally(True), agreed.count(None), agreed[-1] if agreed else None, fault)


def _judge_of(plan: Plan | None, metric: str) -> Judge | Rater | None:
    if metric == "context_sufficiency":
        return plan.sufficiency.rater if plan and plan.sufficiency else None
    return plan.judging.judge if plan and plan.judging else None


def _ask(desk: Desk, judge: Judge | Rater, labels: Sequence[Label], metric: str) -> None:
    if not labels:
        return
    columns, target = Columns(JUDGED, desk.labels.path, Reading()), TARGETS[metric]
    rows = [labelled(label.fields, columns, "a row")._replace(id=label.version) for label in labels]
    with desk.index.turn_at_judge():
        shown, judgements = judge_rows(rows, judge, target)
    scores = {row.id: None if j.error else j.scores.get(target) for row, j in zip(shown, judgements, strict=True)}
    desk.opinions.update({(judge.name, row.id): scores.get(row.id) for row in rows})
