"""Measure how far each claim of an answer strays from the context."""

import math
from itertools import pairwise

from msgspec import Struct

from ragtrace_evaluator.judge.base import Statement
from ragtrace_evaluator.judge.local.cells import Table, as_sentence, reversing
from ragtrace_evaluator.judge.local.contradiction import UNITS, contradicting, swapping
from ragtrace_evaluator.judge.local.evidence import BooleanField, Context, Sentence
from ragtrace_evaluator.judge.local.polar import asks_yes_or_no, bare_polarity, polar_claim
from ragtrace_evaluator.judge.local.quantities import converted, misconverted
from ragtrace_evaluator.judge.local.talk import GENERAL, unlabelled
from ragtrace_evaluator.judge.local.terms import NUMBER, TextTerms, stems_of, terms_of
from ragtrace_evaluator.judge.tables import Cell

_BRIEF = 12
_UNKNOWING = stems_of("information details specified specific unknown unclear listed")


class ClaimFeatures(Struct, gc=False):
    """What was found out about one claim."""

    terms: TextTerms
    nearest: list[Sentence]
    against: Sentence | None
    """The sentence that it contradicts."""
    features: dict[str, float]
    baseless: bool = False
    """It states a number that is not there, or most of what the answer says is new."""


def asked_terms(question: str | None) -> set[str]:
    """Repeating the question's words claims nothing, unless they are the very thing asked about."""
    return set(terms_of(question[:2000]).stems) if question and not asks_yes_or_no(question) else set()


def claim_features(claims: list[Statement], question: str | None, context: Context) -> list[ClaimFeatures]:
    asked = asked_terms(question)
    table = Table([claim for claim in claims if isinstance(claim, Cell)], context)
    readings = []
    for claim in claims:
        if isinstance(claim, Cell):
            readings.append(_read_cell(claim, table, asked, context))
        elif polar := polar_claim(claim.text, question, context):
            readings.append(_read(polar, context.nearest(polar.stems), asked, context))
        else:
            reading = _read_text(unlabelled(claim.text, context.postings), asked, context)
            reading.against = reading.against or swapping(claim.text, reading.nearest)
            readings.append(reading)
    _mark_strays(readings, asked, context)
    return readings


def _read_text(text: str, asked: set[str], context: Context) -> ClaimFeatures:
    terms = terms_of(text)
    nearest = context.nearest(terms.stems)
    figures = [place for place, stem in enumerate(terms.stems) if stem[0] == NUMBER]
    is_as_written = all(tuple(terms.stems[at : at + 2]) in context.pairs for at in figures)
    if is_as_written and all(stem in context.postings for stem in UNITS.intersection(terms.stems)):
        return _read(terms, nearest, asked, context)
    # A bare "2 hours" shares no term with the sentence that says "120 minutes".
    evidence = [sentence.text for sentence in nearest or context.nearest(list(asked)) or context.sentences[:_BRIEF]]
    if (restated := converted(text, evidence)) != text:
        text, terms = restated, terms_of(restated)
        nearest = context.nearest(terms.stems)
    reading = _read(terms, nearest, asked, context)
    if reading.against is None and nearest and misconverted(text, nearest[0].text, evidence):
        reading.against = nearest[0]
    return reading


def _read_cell(cell: Cell, table: Table, asked: set[str], context: Context) -> ClaimFeatures:
    reading = _read_text(as_sentence(cell, context), asked, context)
    headings = stems_of(f"{cell.row} {cell.column}")
    own = [stem for stem in reading.terms.stems if stem not in headings] or reading.terms.stems
    told = [stem for stem in own if stem not in GENERAL]
    new = sum(stem not in context.postings and stem not in asked for stem in told)
    reading.baseless |= 2 * new >= max(len(told), 1) or table.invents(cell)
    # In a short cell every word is the value. In a long one, only the figures surely belong to one heading.
    values = [stem for stem in told if stem[0] == NUMBER] or (told if len(told) <= 2 else [])
    if (affirms := bare_polarity(cell.value)) is not None:
        reading.against = reading.against or reversing(cell, affirms, reading.nearest)
    if not reading.terms.negated:
        reading.against = reading.against or table.misplaces(cell, values)
    # Headings and a value, side by side, are no phrase that the context could have.
    reading.features["new_pair_share"] = 0.0
    return reading


def _mark_strays(readings: list[ClaimFeatures], asked: set[str], context: Context) -> None:
    """The weights come from long answers, where one new word means little. In "Paris" it is the whole answer."""
    stems = [stem for reading in readings for stem in reading.terms.stems if stem not in GENERAL]
    told = [stem for stem in stems if stem not in asked] or stems
    new = {stem for stem in told if stem not in context.postings}
    if new and sum(stem in new for stem in told) >= (0.6 if context.structured else 0.5) * len(told):
        for reading in readings:
            own = [stem for stem in reading.terms.stems if stem in new or stem in context.postings]
            reading.baseless |= 3 * sum(stem in new for stem in own) >= max(len(own), 1) or len(readings) == 1
    elif not any(reading.nearest for reading in readings):
        for reading in readings:
            reading.baseless = True
    elif len(stems) <= _BRIEF:
        for reading in readings:
            reading.baseless |= bool(reading.features["new_name"])


def _read(terms: TextTerms, nearest: list[Sentence], asked: set[str], context: Context) -> ClaimFeatures:
    stems = terms.stems
    size = max(len(stems), 1)
    excused = asked | GENERAL.intersection(stems)
    new = [stem not in context.postings and stem not in excused for stem in stems]
    run = longest = 0
    for is_new in new:
        run = run + 1 if is_new else 0
        longest = max(longest, run)
    distinct = set(stems)
    first = distinct.difference(nearest[0].terms.stems) if nearest else distinct
    second = min((first.difference(other.terms.stems) for other in nearest[1:]), key=len, default=first)
    new_pairs = sum(pair not in context.pairs for pair in pairwise(stems))
    numbers = sum(is_new and _is_figure(terms, place) for place, is_new in enumerate(new))
    against = contradicting(terms, nearest, context.postings)
    misread = _misread_fields(terms, context)
    features = {
        "new_share": sum(new) / size,
        "new_terms": math.log1p(sum(new)),
        "new_run": math.log1p(longest),
        "new_pair_share": new_pairs / max(size - 1, 1),
        "beyond_two_sentences": len(second - excused) / max(len(distinct), 1),
        "new_number": float(numbers > 0),
        "new_name": float(any(new[place] for place in terms.names)),
        "contradiction": float(against is not None),
        "null_field": float(any(switch.value is None for switch in misread)),
        "opposite_field": float(any(switch.value is not None for switch in misread)),
    }
    against = against or next((switch.sentence for switch in misread if switch.sentence), None)
    return ClaimFeatures(terms, nearest, against, features, baseless=numbers > 0 or not stems)


def _is_figure(terms: TextTerms, place: int) -> bool:
    """A number in words is mostly the writer's own count ("the two men"), unless it measures time."""
    if place in terms.spelled:
        following = terms.stems[place + 1 : place + 3]
        return len(UNITS.intersection(following)) == 1 and following[0] in UNITS
    return terms.stems[place][0] == NUMBER


def _misreads(terms: TextTerms, place: int, width: int, value: bool | None) -> bool:
    """How far a negation reaches is unclear ("no garage, lot or valet"), so the claim has the benefit of the doubt."""
    if value is None:
        return _UNKNOWING.isdisjoint(terms.stems)
    return any(0 <= place - at <= width for at in terms.negated) if value else not terms.negated


def _misread_fields(terms: TextTerms, context: Context) -> list[BooleanField]:
    """The JSON fields that the claim speaks of though they are null, or whose true or false it reverses."""
    if not context.switches:
        return []
    places = {first + second: place for place, (first, second) in enumerate(pairwise(terms.stems))}
    places |= {stem: place for place, stem in enumerate(terms.stems)}
    misread, rightly_read = [], set()
    for switch in context.switches:
        if named := next((key for key in (switch.key, switch.joined) if key and key <= places.keys()), None):
            place = max(places[stem] for stem in named)
            if _misreads(terms, place, len(named), switch.value):
                misread.append(switch)
            else:
                rightly_read.add(switch.key)
    # Several records may have the field, and the claim may be about any one of them.
    return [switch for switch in misread if switch.key not in rightly_read]
