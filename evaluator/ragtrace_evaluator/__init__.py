"""Score RAG traces offline: may this change ship, and if not, which stage broke?"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ragtrace_evaluator.decide.evaluation import Evaluation
    from ragtrace_evaluator.decide.summary import Summary, read_summary
    from ragtrace_evaluator.diagnose.result import CaseResult
    from ragtrace_evaluator.errors import InputError
    from ragtrace_evaluator.judge.base import Judge, JudgeInput, Judgement
    from ragtrace_evaluator.judge.choose import make_judge
    from ragtrace_evaluator.measure.case import Case, CheckedClaim
    from ragtrace_evaluator.measure.metric import UNKNOWN, metric
    from ragtrace_evaluator.read.golden import GoldenCase
    from ragtrace_evaluator.score.pipeline import evaluate

__all__ = [
    "UNKNOWN",
    "Case",
    "CaseResult",
    "CheckedClaim",
    "Evaluation",
    "GoldenCase",
    "InputError",
    "Judge",
    "JudgeInput",
    "Judgement",
    "Summary",
    "evaluate",
    "make_judge",
    "metric",
    "read_summary",
]

# Loaded on first use, so that `ragtrace --help` does not wait for NumPy.
_HOMES = {
    "UNKNOWN": "measure.metric",
    "Case": "measure.case",
    "CaseResult": "diagnose.result",
    "Evaluation": "decide.evaluation",
    "Summary": "decide.summary",
    "read_summary": "decide.summary",
    "GoldenCase": "read.golden",
    "InputError": "errors",
    "CheckedClaim": "measure.case",
    "Judge": "judge.base",
    "JudgeInput": "judge.base",
    "Judgement": "judge.base",
    "make_judge": "judge.choose",
    "evaluate": "score.pipeline",
    "metric": "measure.metric",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
