"""Reasons to drop a drafted case that need no model."""

import re
from collections.abc import Iterable, Sequence

from ragtrace_evaluator.golden.draft.passages import Passage
from ragtrace_evaluator.golden.draft.quoting import words
from ragtrace_evaluator.judge.claims import sentences
from ragtrace_evaluator.judge.local.terms import NUMBER, stems_of, terms_of

_RUN, _ECHOED, _ALIKE, _ALIKE_ON_ONE_QUOTE = 4, 0.7, 0.85, 0.5
_POINTS_AT_TEXT = re.compile(
    r"\b(?:the|this|these|both|two|first|second|given|above) (?:passages?|excerpts?|paragraphs?)\b(?! of)|\bpassage \d"
    r"|\b(?:in|to|of|does|is) th(?:e|is) (?:text|article|document)\b(?! of)",
    re.I,
)


class Dropped(Exception):
    """The message is the reason, as it is counted."""


def vet_question(question: str) -> None:
    if _POINTS_AT_TEXT.search(question) or len(stems_of(question)) < 2:
        raise Dropped("makes no sense without its passage")


def vet_answer(question: str, answer: str, quotes: Sequence[str]) -> None:
    asked, quoted = words(question), f" {' '.join(word for quote in quotes for word in words(quote))} "
    starts = [at for at in range(len(asked) - _RUN + 1) if f" {' '.join(asked[at : at + _RUN])} " in quoted]
    copied = {at + step for at in starts for step in range(_RUN)}
    told = stems_of(answer) - stems_of(question)
    gives_answer = stems_of(answer) and not told and "or" not in asked and words(answer)[0] not in ("yes", "no")
    if len(copied) >= _ECHOED * len(asked) or gives_answer:
        raise Dropped("only echoes its quote")
    missing = told - stems_of(" ".join(quotes))
    # Two passages may give figures that the answer adds up.
    figures = {stem for stem in missing if stem.startswith(NUMBER)}
    if len(missing - figures) > len(told) / 2 or (figures and len(quotes) == 1):
        raise Dropped("its quote does not hold the answer")


def seems_answered(question: str, passages: Iterable[Passage]) -> bool:
    """One sentence has every term of the question."""
    wanted = stems_of(question)
    return any(wanted <= stems_of(part) for found in passages for part in sentences(" ".join(found.text.split())))


def terms_asked(question: str) -> frozenset[str]:
    """With what is asked for: "who wrote it" and "when was it written" share every other term."""
    terms = terms_of(question)
    asking = {"who", "when", "where", "why"}.intersection(words(question))
    return frozenset({*terms.stems, *asking, *(["not"] if terms.negated else [])})


def likeness(first: frozenset[str], second: frozenset[str]) -> float:
    return len(first & second) / (len(first | second) or 1)


def is_same_question(first: frozenset[str], second: frozenset[str], same_quote: bool = False) -> bool:
    if any(stem.startswith(NUMBER) or stem == "not" for stem in first ^ second) and not same_quote:
        return False
    return likeness(first, second) >= (_ALIKE_ON_ONE_QUOTE if same_quote else _ALIKE)
