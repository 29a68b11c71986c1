"""Measure how far each claim of an answer strays from the context."""

import math
from itertools import pairwise

from msgspec import Struct

from ragtrace_evaluator.judge.local.contradiction import contradicting
from ragtrace_evaluator.judge.local.evidence import Context, Sentence
from ragtrace_evaluator.judge.local.polar import polar_claim
from ragtrace_evaluator.judge.local.terms import NUMBER, Terms, terms_of


class Reading(Struct, gc=False):
    """What was found out about one claim."""

    terms: Terms
    nearest: list[Sentence]
    against: Sentence | None
    """The sentence that it contradicts."""
    features: dict[str, float]
    baseless: bool = False
    """It states a number that is not there, or has next to nothing in common with the context."""


def read_claims(claims: list[str], question: str | None, context: Context) -> list[Reading]:
    asked = set(terms_of((question or "")[:2000]).stems)
    readings = [_read(polar_claim(claim, question, context) or terms_of(claim), asked, context) for claim in claims]
    stems = [stem for reading in readings for stem in reading.terms.stems]
    told = [stem for stem in stems if stem not in asked] or stems
    new = [stem for stem in told if stem not in context.postings]
    whole = {
        "answer_new_share": len(new) / max(len(told), 1),
        "answer_new_terms": math.log1p(len(set(new))),
        "answer_claims": math.log(max(len(claims), 1)),
    }
    for place, reading in enumerate(readings):
        reading.features |= whole | {"position": place / len(claims)}
        # People forgive a stray tip in a long answer, and the weights learn that. A short one has no such room.
        strays = reading.features["new_share"] >= 0.5 and whole["answer_new_share"] >= 0.5
        invents = len(claims) <= 3 and reading.features["new_share"] >= 0.75 and len(reading.terms.stems) > 1
        if not context.structured:
            reading.baseless |= strays or invents
    return readings


def _read(terms: Terms, asked: set[str], context: Context) -> Reading:
    stems = terms.stems
    size = max(len(stems), 1)
    nearest = context.nearest(stems)
    new = [stem not in context.postings and stem not in asked for stem in stems]
    run = longest = 0
    for is_new in new:
        run = run + 1 if is_new else 0
        longest = max(longest, run)
    distinct = set(stems)
    first = distinct.difference(nearest[0].terms.stems) if nearest else distinct
    second = min((first.difference(other.terms.stems) for other in nearest[1:]), key=len, default=first)
    new_pairs = sum(pair not in context.pairs for pair in pairwise(stems))
    numbers = sum(is_new and stem[0] == NUMBER for stem, is_new in zip(stems, new, strict=True))
    against = contradicting(terms, nearest, context.postings)
    features = {
        "new_share": sum(new) / size,
        "new_terms": math.log1p(sum(new)),
        "new_run": math.log1p(longest),
        "new_pair_share": new_pairs / max(size - 1, 1),
        "new_pairs": math.log1p(new_pairs),
        "beyond_one_sentence": len(first - asked) / max(len(distinct), 1),
        "beyond_two_sentences": len(second - asked) / max(len(distinct), 1),
        "terms_beyond_two_sentences": math.log1p(len(second - asked)),
        "new_number": float(numbers > 0),
        "new_name": float(any(new[place] for place in terms.names)),
        "length": math.log(size),
        "contradiction": float(against is not None),
    } | _field_features(terms, context)
    return Reading(terms, nearest, against, features, baseless=numbers > 0 or not stems)


def _field_features(terms: Terms, context: Context) -> dict[str, float]:
    """Does the claim speak of a JSON field that is null, or say the opposite of one that is true or false?"""
    null = wrong = False
    stems = set(terms.stems)
    for key, value in context.switches[:1000]:
        if key and key <= stems:
            place = max(terms.stems.index(stem) for stem in key)
            denied = any(0 <= place - at <= 5 for at in terms.negated)
            null |= value is None
            wrong |= value is denied
    return {"null_field": float(null), "opposite_field": float(wrong)}
