"""The judge that needs no key, model or network: it compares a claim's words with those of the context."""

from ragtrace_evaluator.judge.local.correctness import answer_correctness
from ragtrace_evaluator.judge.local.judge import LocalJudge

__all__ = ["LocalJudge", "answer_correctness"]
