"""promptfoo's assertions as labels. Those that run code or ask a model have no label, and are reported."""

import csv
import re
from collections.abc import Iterator
from typing import Any

from ragtrace_evaluator.read import cells
from ragtrace_evaluator.read.formats.base import File, Record, at, objects

_ANSWERS = ("equals", "similar", "factuality", "model-graded-factuality")
_REQUIRED = ("contains", "icontains", "contains-all", "icontains-all")
_FORBIDDEN = ("not-contains", "not-icontains", "not-contains-any", "not-icontains-any")
_TYPED = re.compile(
    r"((?:not-)?(?:(?:i?contains|is|context|model-graded|llm|answer|similar|perplexity|rouge|trace|starts|finish|"
    r"word|tool|search|g|max|select|conversation)(?:-[a-z0-9]+)+|i?contains|equals|similar|factuality|regex|javascript|"
    r"python|ruby|fn|eval|grade|file|cost|latency|levenshtein|perplexity|classifier|moderation|webhook|bleu|gleu|"
    r"meteor|guardrails|pi))(?:\([\d.]+\))?(?::(.*))?",
    re.DOTALL,
)


def parsed(cell: Any) -> Record:
    """An `__expected` cell: `TYPE: VALUE`, `TYPE(THRESHOLD): VALUE`, or the text that the output must equal."""
    text = str(cells.text(cell))
    if not (found := _TYPED.fullmatch(text)):
        return {"type": "equals", "value": text}
    kind, value = found[1], (found[2] or "").strip()
    if kind.endswith(("-all", "-any")):
        return {"type": kind, "value": next(csv.reader([value.replace("\n", " ")], skipinitialspace=True), [])}
    return {"type": kind, "value": value}


def as_labels(assertions: list[Record], variables: Record, where: str, file: File) -> Record:
    answers, facts, required, forbidden, refuses = [], [], [], [], False
    for assertion in _flat(assertions):
        kind, values = str(at(assertion, "type", "$ref")), _values(assertion, variables)
        if kind == "is-refusal":
            refuses = True
        elif values and kind in _ANSWERS:
            answers += values
        elif values and kind == "context-recall":
            facts += values
        elif values and kind in _REQUIRED:
            required += values
        elif values and kind in _FORBIDDEN:
            forbidden += values
        else:
            file.leave(where, f"promptfoo's assertion {kind!r} is not checked")
    if answers and set(facts) - set(answers):
        file.leave(where, "promptfoo's assertion 'context-recall' is not checked")
    answers = list(dict.fromkeys(answers)) or [" ".join(facts)] * bool(facts)
    return {
        "expected_answer": answers[0] if len(answers) == 1 else answers or None,
        "required_points": {phrase: [phrase] for phrase in required} or None,
        "must_not_contain": forbidden or None,
        "expected_behavior": "abstain" if refuses else None,
    }


def _flat(assertions: list[Record]) -> Iterator[Record]:
    for assertion in assertions:
        # With a threshold, only some of a set must hold.
        if at(assertion, "type") == "assert-set" and at(assertion, "threshold") is None:
            yield from _flat(objects(assertion, "assert"))
        else:
            yield assertion


def _values(assertion: Record, variables: Record) -> list[str]:
    """Empty unless each is plain text, once `{{name}}` is filled in, and is about the output as it stands."""
    given = at(assertion, "value")
    values = [
        re.sub(r"\{\{\s*(\w+)\s*\}\}", lambda found: cells.scalar(variables.get(found[1])) or found[0], text or "")
        for text in map(cells.scalar, given if isinstance(given, list) else [given])
    ]
    plain = all(value and not re.search(r"\{[{%]|^(?:file://|package:)", value) for value in values)
    return values if plain and not at(assertion, "transform") and at(assertion, "weight") != 0 else []
