"""A bare "yes" or "no" claims what the question asks, or its opposite."""

import re

from msgspec.structs import replace

from ragtrace_evaluator.judge.local.evidence import Context
from ragtrace_evaluator.judge.local.terms import TextTerms, terms_of

_YES = r"yes|yeah|true|correct|có|vâng|đúng|được|是的?|可以|对|對|हाँ|हां"
_NO = r"no|nope|false|không|sai|不是?|否|不可以|不行|没有|नहीं"
_TAG = r"(?:, (?:it|you|they|he|she|we|there) (?:is|are|was|were|do|does|did|can|may|will|has|have)(?: ?not|n?['’]t)?)?"
_OPENING = re.compile(rf"\W*(?:({_YES})|{_NO}){_TAG}(?:(\W*$)|[,，.。!])", re.I)
_QUESTION_TAG = re.compile(r" (?:không|chưa)\W*$", re.I)
_AUXILIARY = re.compile(
    r"\W*(?!(?:can|could|will|would|do) you\b)"
    r"(?:is|are|am|was|were|do|does|did|can|could|may|must|will|should|has|have) ",
    re.I,
)


def asks_yes_or_no(question: str) -> bool:
    return bool(_AUXILIARY.match(question) or _QUESTION_TAG.search(question[-20:]) or "吗" in question[-3:])


def opening_polarity(text: str) -> bool | None:
    """True for a text that opens with a yes, False for a no."""
    opening = _OPENING.match(text)
    return bool(opening[1]) if opening else None


def bare_polarity(text: str) -> bool | None:
    """The same, for a text that says nothing else."""
    opening = _OPENING.match(text)
    return bool(opening[1]) if opening and opening[2] is not None else None


def polar_claim(text: str, question: str | None, context: Context) -> TextTerms | None:
    affirms = bare_polarity(text)
    if affirms is None or not question:
        return None
    terms = replace(terms_of(_QUESTION_TAG.sub("", question[:500])), negated=set())
    nearest = context.nearest(terms.stems)
    if not affirms and nearest:
        # The question does not say which word a "no" denies, so take the one that the evidence denies, if any.
        evidence = nearest[0].terms
        denied = {evidence.stems[at] for at in evidence.negated}
        shared = [place for place, stem in enumerate(terms.stems) if stem in evidence.stems]
        if len(shared) == len(terms.stems) and not denied:
            terms.negated.update(shared[-1:])
        terms.negated.update(place for place in shared if terms.stems[place] in denied)
    return terms
