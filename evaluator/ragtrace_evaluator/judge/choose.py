"""From `--judge` to a judge."""

from pathlib import PurePath
from typing import Any

from ragtrace_evaluator.errors import InputError, nearest
from ragtrace_evaluator.judge.base import Judge
from ragtrace_evaluator.judge.sufficiency import Rater
from ragtrace_evaluator.read.sources import Location

_HOSTED = ("openai", "bedrock")
_KINDS = ("none", "local", "nli", "lettucedetect", *_HOSTED)


def is_hosted(spec: str) -> bool:
    """Whether `make_judge` gives a judge that calls a provider."""
    return spec.partition(":")[0] in _HOSTED


def choose_rater(relevance: Location | None, judge: Judge | None) -> Rater | None:
    """What gives `context_sufficiency`: the cross-encoder, or else a judge that can."""
    if not relevance:
        return judge if isinstance(judge, Rater) else None
    from ragtrace_evaluator.judge.relevance import Relevance

    return Relevance(str(relevance))


def _is_minicheck(model: str) -> bool:
    """By its own name, and not by the folders above it. The hub's cache keeps a model in NAME/snapshots/COMMIT."""
    *_, name = PurePath(model.partition("/snapshots/")[0]).parts or [""]
    return "minicheck" in name.lower()


def make_judge(spec: str, **options: Any) -> Judge | None:
    """`none`, `local`, `nli:MODEL`, `lettucedetect:MODEL`, `openai:MODEL`, `bedrock:MODEL`, or your `module:name`.

    The options are for `openai` and `bedrock`: base_url, region, api_key_env, params, concurrency, timeout,
    cache, price, budget_usd, dry_run and progress.
    """
    kind, _, model = spec.partition(":")
    if is_hosted(spec) and model:
        from ragtrace_evaluator.judge.llm.judge import LlmJudge

        return LlmJudge(kind, model, **options)
    if spec == "none":
        return None
    if spec == "local":
        from ragtrace_evaluator.judge.local import LocalJudge

        return LocalJudge()
    if kind == "lettucedetect" and model:
        from ragtrace_evaluator.judge.lettuce import LettuceJudge

        return LettuceJudge(model)
    if kind == "nli" and _is_minicheck(model):
        from ragtrace_evaluator.judge.minicheck import MiniCheckJudge

        return MiniCheckJudge(model)
    if kind == "nli" and model:
        from ragtrace_evaluator.judge.nli import NliJudge

        return NliJudge(model)
    if kind in _KINDS or not model or not model.isidentifier():
        hint = nearest(kind, set(_KINDS) - {kind})
        raise InputError(
            f"--judge {spec}: use none, local, nli:MODEL, lettucedetect:MODEL, "
            f"openai:MODEL, bedrock:MODEL or module:name{hint}"
        )
    from ragtrace_evaluator.read.user_code import load_attribute

    found = load_attribute(spec)
    judge = found() if isinstance(found, type) else found
    if not isinstance(judge, Judge):
        raise InputError(f"--judge {spec}: is not a ragtrace_evaluator.Judge")
    return judge
