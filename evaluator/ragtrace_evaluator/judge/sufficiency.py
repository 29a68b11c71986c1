"""Find out, for answers and refusals alike, whether the context could answer the question."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from ragtrace_evaluator.judge.base import JudgeInput, Judgement
from ragtrace_evaluator.judge.judging import whole_context
from ragtrace_evaluator.measure.case import Case
from ragtrace_evaluator.measure.judge_scores import SUFFICIENCY
from ragtrace_evaluator.read.history import is_follow_up

RERANKER = "cross-encoder/ms-marco-MiniLM-L6-v2"
NOT_RATED = "not rated:"


@runtime_checkable
class Rater(Protocol):
    """A cross-encoder, or a language-model judge."""

    name: str

    def rate_contexts(self, items: Sequence[JudgeInput]) -> list[Judgement]:
        """Each has `context_sufficiency` or an error. The answers are not read."""


@dataclass(frozen=True)
class Sufficiency:
    rater: Rater
    threshold: float = 0.5
    is_judge: bool = False
    """The rater is the judge: it has rated the answered cases already, and each further call costs money."""
    is_named: bool = False
    """A gate or `--metrics` names the metric, so every case needs a value."""

    def apply(self, cases: Sequence[Case], tallies: Counter[str]) -> None:
        chosen = []
        for case in cases:
            if not self.is_judge:
                case.sufficiency = None  # one figure never mixes two raters
            if case.failed:
                continue
            item = self._item(case)
            if isinstance(item, str):
                case.sufficiency = None
                tallies[NOT_RATED + item] += 1
            elif not any(map(str.strip, (item.context or {}).values())):
                case.sufficiency = 0.0
            elif case.sufficiency is None and self._is_worth_asking(case):
                chosen.append((case, item))
            elif case.sufficiency is None:
                tallies[f"{NOT_RATED}the judge gave none; to ask it for each, name {SUFFICIENCY} in --metrics"] += 1
        ratings = self.rater.rate_contexts([item for _, item in chosen]) if chosen else []
        for (case, _), rating in zip(chosen, ratings, strict=True):
            case.sufficiency = rating.scores.get(SUFFICIENCY)
            if case.sufficiency is None:
                tallies[NOT_RATED + (rating.error or "the judge gave none").partition(":")[0]] += 1

    def _is_worth_asking(self, case: Case) -> bool:
        is_labelled = bool(case.relevant) or case.expected not in (None, "answer")
        return not self.is_judge or self.is_named or ((case.refused or case.empty) and not is_labelled)

    def _item(self, case: Case) -> JudgeInput | str:
        """What to rate, or why that cannot be done."""
        if case.violations:
            return "its evidence is inadmissible"
        found_nothing = case.context is None and case.refused and case.retrieved == []
        context, reason = ({}, None) if found_nothing else whole_context(case)
        if context is None:
            return reason or ""
        item = JudgeInput(question_of(case), "", context, history=tuple(case.history))
        item.standalone_question = rewrite_of(case)
        if not context:
            return item
        if not (item.question or item.standalone_question):
            return "the question is missing, masked or cut"
        if _follows(case) and not (item.standalone_question or (self.is_judge and item.history)):
            return "a follow-up question needs its query_rewrite"
        return item


def question_of(case: Case) -> str | None:
    own = None if "question" in (case.trace.altered or ()) else case.trace.question
    return (own or (case.golden and case.golden.question) or "").strip() or None


def rewrite_of(case: Case) -> str | None:
    """A follow-up as the app condensed it. A first question's rewrite may be keywords, or a guessed answer."""
    rewrite = case.trace.query_rewrite
    if not rewrite or not _follows(case) or "query_rewrite" in (case.trace.altered or ()):
        return None
    return (rewrite if isinstance(rewrite, str) else " ".join(rewrite)).strip() or None


def _follows(case: Case) -> bool:
    return bool(case.history) or is_follow_up(case.trace)
