"""Metrics that only a judge gives."""

from dataclasses import dataclass

from ragtrace_evaluator.measure.case import Case
from ragtrace_evaluator.measure.metric import DECLARED, UNKNOWN, Metric, metric

SUFFICIENCY = "context_sufficiency"
_LLM = "an openai or bedrock judge"


@dataclass(frozen=True)
class _Score:
    name: str
    needs_reference: bool = False
    is_risk: bool = False

    def __call__(self, case: Case) -> float | None:
        if (score := case.scores.get(self.name)) is not None:
            return score
        if self.needs_reference and not (case.golden and case.expected == "answer" and case.golden.expected_answer):
            return None
        if not (case.failed or case.refused or case.empty):
            return UNKNOWN
        # Where an answer was due, none is a wrong one. It is no hallucination, and says nothing of the context.
        due = case.expected == "answer" and not self.is_risk and (case.failed or "context" not in self.name)
        return 0.0 if due else None


def _declare(score: _Score, meaning: str, inputs: str, layer: str = "answer") -> None:
    DECLARED[score.name] = Metric(
        score.name, meaning, inputs, layer, "lower" if score.is_risk else "higher", measure=score
    )


_declare(
    _Score("hallucination_risk", is_risk=True),
    "The judge's doubt about the answer; from 0.5 it is flagged.",
    "context text; a judge",
)
_declare(
    _Score("answer_correctness", True),
    "Agreement with the expected answer; from 0.5 it is correct.",
    "expected_answer; a judge",
)
_declare(_Score("answer_relevance"), "How fully the answer addresses the question.", _LLM)
_declare(
    _Score("binary_correctness", True), "Whether the answer gives what the reference gives.", f"expected_answer; {_LLM}"
)
_declare(
    _Score("atomic_correctness", True),
    "F1 of the answer's claims against the reference's facts.",
    f"expected_answer; {_LLM}",
)
_declare(
    _Score("answer_completeness", True),
    "Share of the reference's facts that the answer has.",
    f"expected_answer; {_LLM}",
)
_declare(
    _Score("judged_context_precision"),
    "Share of the context's passages that help to answer.",
    f"context text; {_LLM}",
    "evidence",
)
_declare(
    _Score("judged_context_recall", True),
    "Share of the reference's facts that the context has.",
    f"expected_answer, context text; {_LLM}",
    "evidence",
)


@metric(
    "An estimate of whether the context can answer the question; from 0.5 it can.",
    inputs=f"question, context text; --relevance, or {_LLM}",
    layer="evidence",
)
def context_sufficiency(case: Case) -> float | None:
    if case.failed:
        return 0.0 if case.expected == "answer" else None
    return UNKNOWN if case.sufficiency is None else case.sufficiency


JUDGE_ONLY = frozenset(name for name, item in DECLARED.items() if isinstance(item.measure, _Score))
LLM_ONLY = frozenset(name for name, item in DECLARED.items() if _LLM in item.inputs)
