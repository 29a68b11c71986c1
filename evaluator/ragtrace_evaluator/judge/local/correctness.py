"""Does an answer say what a reference answer says?"""

import re
from collections.abc import Sequence
from itertools import chain, pairwise

from ragtrace_evaluator.judge.claims import sentences
from ragtrace_evaluator.judge.local.contradiction import contradicting, is_disputable
from ragtrace_evaluator.judge.local.evidence import Context
from ragtrace_evaluator.judge.local.polar import bare_polarity, opening_polarity
from ragtrace_evaluator.judge.local.quantities import converted, misconverted, quantities
from ragtrace_evaluator.judge.local.terms import NUMBER, TextTerms, stems_of, terms_of
from ragtrace_evaluator.measure.citation import MARKER
from ragtrace_evaluator.read.text import normalised

_LONGEST = 50_000
# The recall that scores 0.5 falls with the reference's length: two good long answers share few of their words.
_SHORT, _LONG = 6, 16
_SHORT_NEEDS, _LONG_NEEDS = 0.5, 0.3
_WRONG = 0.25
_MONTHS = stems_of("in January February March April May June July August September October November December")


def answer_correctness(question: str | None, answer: str, expected_answers: Sequence[str]) -> float:
    """From 0 to 1, against the reference that fits best. 0.5 and above is correct."""
    answer = MARKER.sub(lambda marker: "" if re.search(r"\d", marker[1]) else marker[0], answer[:_LONGEST]) or answer
    asked = set(terms_of((question or "")[:_LONGEST]).stems)
    said = Context({"answer": answer})
    references = [expected_answers] if isinstance(expected_answers, str) else expected_answers
    return round(max((_score(asked, answer, said, text[:_LONGEST]) for text in references), default=0.0), 4)


def _score(asked: set[str], answer: str, said: Context, reference: str) -> float:
    expected = opening_polarity(reference)
    given = None if expected is None else opening_polarity(answer)
    if expected is not None and given is not None:
        if expected != given:
            return 0.0
        if bare_polarity(reference) is not None:
            return 1.0
    if quantities(reference) and (restated := converted(answer, [reference])) != answer:
        answer, said = restated, Context({"answer": restated})
    parts = [terms_of(sentence) for sentence in sentences(reference)]
    stems = list(dict.fromkeys(chain.from_iterable(part.stems for part in parts)))
    wanted = [stem for stem in stems if stem not in asked] or stems
    if not wanted:
        phrase = normalised(reference).strip(" .")
        return float(bool(phrase and re.search(rf"(?<!\w){re.escape(phrase)}(?!\w)", normalised(answer))))
    recall = len(said.postings.keys() & wanted) / len(wanted)
    length = min(max((len(wanted) - _SHORT) / (_LONG - _SHORT), 0), 1)
    needs = _SHORT_NEEDS + length * (_LONG_NEEDS - _SHORT_NEEDS)
    score = 0.5 * recall / needs if recall < needs else 0.5 + 0.5 * (recall - needs) / (1 - needs)

    agrees = expected is not None and expected == given and bare_polarity(answer) is not None
    figures = [stem for stem in stems if stem[0] == NUMBER]
    best = max(score, 0.5) if agrees or _gives_the_figure(figures, asked, stems, said) else score
    if best <= _WRONG:
        return best
    if len(wanted) <= _SHORT and (
        _lacks_a_figure(wanted, asked, stems, said) or misconverted(reference, answer, [answer])
    ):
        return min(score, _WRONG)
    if _swaps(parts, figures, stems, said) or any(_contradicts(part, said) for part in parts):
        return min(score, _WRONG)
    return best


def _lacks_a_figure(wanted: list[str], asked: set[str], stems: list[str], said: Context) -> bool:
    """The answer has none of the wanted figures, or lacks one and has another of its own."""
    given = [stem in said.postings for stem in wanted if stem[0] == NUMBER]
    if all(given):
        return False
    return not any(given) or any(stem[0] == NUMBER for stem in said.postings.keys() - stems - asked)


def _contradicts(part: TextTerms, said: Context) -> bool:
    if len(part.stems) < 2 or not is_disputable(part, said.sentences):
        return False
    return contradicting(part, said.nearest(part.stems), said.postings) is not None


def _swaps(parts: list[TextTerms], figures: list[str], stems: list[str], said: Context) -> bool:
    """The answer has another month than the reference, or another number of the same thing."""
    months = _MONTHS.intersection(stems)
    if months and months.isdisjoint(said.postings) and not _MONTHS.isdisjoint(said.postings):
        return True
    if all(figure in said.postings for figure in figures):
        return False
    pairs = (pair for part in parts for pair in pairwise(part.stems))
    counted = {unit for number, unit in pairs if number[0] == NUMBER and number not in said.postings}
    return any(number[0] == NUMBER and number not in stems and unit in counted for number, unit in said.pairs)


def _gives_the_figure(figures: list[str], asked: set[str], stems: list[str], said: Context) -> bool:
    """A reference that is a sentence about one figure is met by that figure alone."""
    told = [figure for figure in figures if figure not in asked]
    return len(told) == 1 and told[0] in said.postings and said.postings.keys() <= asked.union(stems)
