"""Look metrics up by name, alias or group."""

import re
from collections.abc import Iterable

from ragtrace_evaluator.errors import InputError, nearest
from ragtrace_evaluator.measure import (  # noqa: F401
    answer,
    behavior,
    citation,
    evidence,
    judge_scores,
    operations,
    ranking,
)
from ragtrace_evaluator.measure.metric import DECLARED, Metric

LAYERS = ("ranking", "evidence", "answer", "citation", "behavior", "operations", "custom")

_ALIASES = {
    "abstention_accuracy": "no_answer_accuracy",
    "estimated_cost_per_request_usd": "cost_per_request_usd",
    "cost_usd": "cost_per_request_usd",
    "answer_relevancy": "answer_relevance",
    "completeness": "answer_completeness",
    "context_relevance": "judged_context_precision",
    "behaviour_score": "behavior_score",
    "behaviour": "behavior",
    "ops": "operations",
}


def find(name: str) -> Metric | None:
    name = _spelling(name)
    return DECLARED.get(name) or ranking.declared(name) or operations.declared(name)


def resolve(name: str, place: str) -> Metric:
    found = find(name)
    if found is None:
        hint = nearest(_spelling(name), [*(item.name for item in everything()), *_ALIASES])
        raise InputError(f"{place}: unknown metric {name!r}{hint or '; `ragtrace metrics` lists them'}")
    return found


def defaults() -> list[Metric]:
    # By file, or the order would depend on which module happened to be imported first.
    declared = sorted(DECLARED.values(), key=lambda item: "" if item.layer == "custom" else item.measure.__module__)
    chosen = [*ranking.DEFAULTS, *declared, *operations.DEFAULTS]
    return sorted(chosen, key=lambda item: LAYERS.index(item.layer))


def everything() -> list[Metric]:
    return sorted([*defaults(), *ranking.ON_REQUEST], key=lambda item: LAYERS.index(item.layer))


def select(names: Iterable[str] | None, judge_gives: frozenset[str] | None) -> list[Metric]:
    """The metrics that names and groups stand for, each once. A group holds only what the judge could give."""
    left_out = frozenset() if judge_gives is None else judge_scores.LLM_ONLY - judge_gives - {"answer_relevance"}
    left_out |= {"failed_case_rate"}  # on request: it is pass_rate again
    chosen: list[Metric] = []
    for name in names or ["all"]:
        group = _spelling(name)
        if group == "all" or group in LAYERS:
            chosen += [item for item in defaults() if group in ("all", item.layer) and item.name not in left_out]
        else:
            chosen.append(resolve(name, "--metrics"))
    return list({item.name: item for item in chosen}.values())


def _spelling(name: str) -> str:
    head, dot, stage = name.strip().partition(".")
    name = re.sub(r"_at_(?=\d+$)", "@", head.lower().replace(" ", "_")) + dot + stage
    return _ALIASES.get(name, name)
