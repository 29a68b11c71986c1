"""Measure how far each claim of an answer strays from the context."""

import math
from itertools import pairwise

from msgspec import Struct

from ragtrace_evaluator.judge.local.contradiction import UNITS, contradicting
from ragtrace_evaluator.judge.local.evidence import BooleanField, Context, Sentence
from ragtrace_evaluator.judge.local.polar import asks_yes_or_no, polar_claim
from ragtrace_evaluator.judge.local.terms import NUMBER, TextTerms, stems_of, terms_of

# Words that any paraphrase brings in, whatever its subject.
_GENERAL = stems_of("""
    able about above add additional allow among appear approach approximately area aspect available become begin
    between brief call certain characterized circumstance combination common compare complete consider consist contain
    continue create current depend describe desired detail determine difference different directly discuss due effective
    ensure especially essential exact explain factor feature find follow further general get give go good help
    highlight important indicate individual information involve keep key kind know known lead list located look main
    make many mean method more most much necessary need new now occur offer once only option part particular people per
    perform person place point possible potential present primary process proper provide purpose put range reason
    receive recommend refer regarding related remain report require respectively result say see serve several show
    similar simple situation specific start state step suggest summarize summary take tell thing together try type
    until use variety vary way whereas within work
""")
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


def claim_features(claims: list[str], question: str | None, context: Context) -> list[ClaimFeatures]:
    # Repeating the question's words claims nothing, unless they are the very thing asked about.
    asked = set(terms_of(question[:2000]).stems) if question and not asks_yes_or_no(question) else set()
    readings = [_read(polar_claim(claim, question, context) or terms_of(claim), asked, context) for claim in claims]
    _mark_strays(readings, asked, context)
    return readings


def _mark_strays(readings: list[ClaimFeatures], asked: set[str], context: Context) -> None:
    """The weights come from long answers, where one new word means little. In "Paris" it is the whole answer."""
    stems = [stem for reading in readings for stem in reading.terms.stems if stem not in _GENERAL]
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


def _read(terms: TextTerms, asked: set[str], context: Context) -> ClaimFeatures:
    stems = terms.stems
    size = max(len(stems), 1)
    nearest = context.nearest(stems)
    excused = asked | _GENERAL.intersection(stems)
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
