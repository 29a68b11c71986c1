"""What a stored score depends on, beside the trace itself."""

import os
import re
from collections.abc import Iterator
from dataclasses import replace
from importlib.metadata import version

import msgspec

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.index.database import as_name, digest
from ragtrace_evaluator.index.locator import question_key, stamp_of
from ragtrace_evaluator.read.sources import expand, is_url
from ragtrace_evaluator.read.tables import SUFFIXES
from ragtrace_evaluator.score.options import Options
from ragtrace_evaluator.score.scorer import Plan

_REJECTED = re.compile(rb'"reviewed": *"rejected"')


def stamps_of(*given: object) -> list[str]:
    """For each file that these options name."""
    found = []
    for value in given:
        for location in value if isinstance(value, list | tuple) else [value]:
            if isinstance(location, str | os.PathLike):
                try:
                    found += [f"{file.location} {stamp_of(file)}" for file in expand([location], "", SUFFIXES)]
                except InputError:
                    found.append(f"{location} gone")
    return found


def without_unwritten_golden(options: Options) -> Options:
    """Review starts a golden set, so there need not be one yet."""
    golden = options.golden
    is_file = isinstance(golden, str | os.PathLike) and not is_url(golden) and "*" not in str(golden)
    is_unwritten = is_file and _has_no_case(str(golden))
    return replace(options, golden=None) if is_unwritten else options


def _has_no_case(path: str) -> bool:
    """It is not there, is empty, or holds only rejected drafts."""
    try:
        with open(path, "rb") as file:
            return all(line.isspace() or _REJECTED.search(line) for line in file)
    except OSError:
        return not os.path.exists(path)


def name_of(plan: Plan, options: Options) -> str:
    """Equal for two plans that give every request the same score, given the same labels and feedback."""
    judging = plan.judging and (plan.judging.judge.name, sorted(plan.judging.binding.items()))
    rules = replace(plan.rules, citing_inline=frozenset()), sorted(plan.rules.citing_inline)
    metrics = [metric.name for metric in plan.metrics]
    files = stamps_of(options.corpus, options.calibration)
    return as_name(digest(repr([version("ragtrace-sdk"), judging, rules, metrics, files])))


def labels_of(plan: Plan) -> Iterator[tuple[int, str, int | None]]:
    """A digest of each golden case and rating, with the id and the question of the requests that it can change."""
    for case in plan.golden or ():
        yield digest(msgspec.json.encode(case)), case.id, question_key(case.question)
    for rating in plan.feedback.values():
        yield digest(msgspec.json.encode(rating)), rating.trace_id, None
