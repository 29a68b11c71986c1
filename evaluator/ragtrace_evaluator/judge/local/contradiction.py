"""Find where a claim follows its evidence word for word, but for one number, name, negation or opposite."""

import re
from collections.abc import Callable, Container, Iterator, Sequence

from ragtrace_evaluator.judge.local.evidence import Sentence
from ragtrace_evaluator.judge.local.terms import NUMBER, TextTerms, stems_of

_PAIRS = """before after, more less, more fewer, most least, increase decrease, increase reduce, high low, above below,
    maximum minimum, allowed forbidden, allowed prohibited, permitted prohibited, required optional, mandatory optional,
    paid unpaid, legal illegal, possible impossible, eligible ineligible, available unavailable, win lose, true false,
    early late, large small, long short, north south, east west, enable disable, accept reject,
    keep stop, continue stop, tăng giảm, trước sau"""
_OPPOSITES = {stems_of(pair) for pair in _PAIRS.split(",")}
_HAS_OPPOSITE = frozenset().union(*_OPPOSITES)
UNITS = stems_of("minute hour day week month year giờ ngày tuần tháng năm 天 周 月 年")
_SCALES = stems_of("hundred thousand million billion nghìn triệu tỷ")
_DENYING = stems_of(
    "avoid refuse fail lack deny denied decline unlike instead rather prevent prohibited forbidden tránh"
)
_GRANTING = stems_of("get receive eligible entitled allowed permitted offer provide qualify need require")
_DEED = re.compile(r"\b([A-Z]\w+) ([a-z]{3,}ed|bought|beat|owns|sued) ([A-Z]\w+)\b(?!['’])")
_MUTUAL = ("married", "divorced", "joined", "faced", "played", "fought", "bordered", "called", "named", "dated")
_REACH = 8
# A model that loops repeats one term many times, and comparing every pair of places would be quadratic.
_MOST_REPEATS = 6
# How many neighbouring terms must agree before a difference counts. Negations move about more in a paraphrase.
_ENOUGH, _ENOUGH_FOR_NEGATION = 3, 4


def is_disputable(claim: TextTerms, evidence: Sequence[Sentence]) -> bool:
    """Every contradiction turns on a negation, a name, a number, a rate's unit or a word with an opposite."""
    return bool(
        claim.negated
        or claim.names
        or NUMBER in "".join(claim.stems)
        or "per" in claim.stems
        or not _HAS_OPPOSITE.isdisjoint(claim.stems)
        or any(sentence.terms.negated for sentence in evidence)
    )


def contradicting(claim: TextTerms, candidates: Sequence[Sentence], known: Container[str]) -> Sentence | None:
    """The sentence that the claim alters. `known` holds every term of the context."""
    if not candidates or not is_disputable(claim, candidates) or quotes(claim, candidates[0].terms):
        return None
    denied = {sentence.terms.stems[at] for sentence in candidates for at in sentence.terms.negated}
    others = len(claim.stems) - 1
    for place, stem in enumerate(claim.stems):
        is_denied, is_rival = place in claim.negated or stem in denied, _rivals(claim, place, known)
        if not (is_denied or is_rival) or claim.stems.count(stem) > _MOST_REPEATS:
            continue
        found = None
        if is_denied:
            found = _flipped(claim, place, candidates, min(_ENOUGH_FOR_NEGATION, others))
        if found is None and is_rival:
            found = _replaced(claim, place, candidates, is_rival, max(min(_ENOUGH, others), 1))
        if found is not None:
            return found
    if not claim.negated and not denied:
        return None
    distinct = set(claim.stems)
    whole = [sentence for sentence in candidates if len(distinct.difference(sentence.terms.stems)) < 2]
    return whole[0] if whole and all(_one_denies(claim, sentence.terms) for sentence in whole) else None


def swapping(text: str, candidates: Sequence[Sentence]) -> Sentence | None:
    """The sentence in which the same two names stand on the other sides of the same verb."""
    for doer, verb, other in _DEED.findall(text):
        if verb in _MUTUAL or any(f"{doer} {verb} {other}" in sentence.text for sentence in candidates):
            continue
        if found := next((each for each in candidates if f"{other} {verb} {doer}" in each.text), None):
            return found
    return None


def quotes(claim: TextTerms, evidence: TextTerms) -> bool:
    """The claim's terms stand in the evidence as one run, with the same negations."""
    size = len(claim.stems)
    return size > 0 and any(
        evidence.stems[start : start + size] == claim.stems
        and {at - start for at in evidence.negated if 0 <= at - start < size} == claim.negated
        for start in _places(claim.stems[0], evidence.stems)
    )


def _one_denies(claim: TextTerms, evidence: TextTerms) -> bool:
    """One side grants what the other denies in another word: "staff get leave", "staff are not owed leave"."""
    if bool(claim.negated) == bool(evidence.negated) or len(claim.stems) < 3:
        return False
    denying, plain = (claim, evidence) if claim.negated else (evidence, claim)
    if not _DENYING.isdisjoint(plain.stems):
        return False
    for at in denying.negated:
        if 0 < at < len(denying.stems) - 1 and denying.stems[at] not in plain.stems:
            before, after = denying.stems[at - 1], denying.stems[at + 1]
            for place, stem in enumerate(plain.stems[:-2]):
                if stem == before and plain.stems[place + 2] == after and plain.stems[place + 1] in _GRANTING:
                    return True
    return False


def _rivals(claim: TextTerms, place: int, known: Container[str]) -> Callable[[TextTerms, int], bool] | None:
    """A test for the terms that cannot be true in the same place as this one."""
    stem = claim.stems[place]
    if stem[0] == NUMBER:
        return lambda terms, at: terms.stems[at][0] == NUMBER and (":" in stem) == (":" in terms.stems[at])
    if place and (claim.stems[place - 1][0] == NUMBER or claim.stems[place - 1] == "per"):
        for kind in (UNITS, _SCALES):
            if stem in kind:
                return lambda terms, at: terms.stems[at] in kind and terms.stems[at - 1] == claim.stems[place - 1]
    if stem in _HAS_OPPOSITE:
        denied = place in claim.negated
        return lambda terms, at: frozenset((stem, terms.stems[at])) in _OPPOSITES and denied == (at in terms.negated)
    if place in claim.names and stem not in known:
        return lambda terms, at: at in terms.names and terms.stems[at] not in claim.stems and _renames(claim, terms)
    return None


def _renames(claim: TextTerms, evidence: TextTerms) -> bool:
    """A new name beside other new words is as likely a title or a synonym."""
    return all(stem in evidence.stems or place in claim.names for place, stem in enumerate(claim.stems))


def _replaced(
    claim: TextTerms,
    place: int,
    candidates: Sequence[Sentence],
    is_rival: Callable[[TextTerms, int], bool],
    enough: int,
) -> Sentence | None:
    best, found = 0, None
    for sentence in candidates:
        terms = sentence.terms
        for at in _beside_the_same(claim.stems, place, terms.stems):
            is_other = terms.stems[at] != claim.stems[place]
            if is_other and is_rival(terms, at) and (fit := _agreement(claim, place, terms, at)) > best:
                best, found = fit, sentence
    if best < enough:
        return None
    same = max(
        (
            _agreement(claim, place, sentence.terms, at)
            for sentence in candidates
            for at in _places(claim.stems[place], sentence.terms.stems)
        ),
        default=0,
    )
    # A term that the evidence holds elsewhere may only have been moved, so its rival must fit clearly better.
    return found if same == 0 or best > same + 2 else None


def _beside_the_same(ours: list[str], place: int, theirs: list[str]) -> Iterator[int]:
    """Their places that share a neighbour with ours. No other can agree with it at all."""
    for step in (-1, 1):
        if 0 <= place + step < len(ours) and ours[place + step] in theirs:
            yield from (at - step for at in _places(ours[place + step], theirs) if 0 <= at - step < len(theirs))


def _places(stem: str, stems: list[str]) -> Iterator[int]:
    at = -1
    for _ in range(stems.count(stem)):
        yield (at := stems.index(stem, at + 1))


def _flipped(claim: TextTerms, place: int, candidates: Sequence[Sentence], enough: int) -> Sentence | None:
    same, best, found = -1, -1, None
    for sentence in candidates:
        terms = sentence.terms
        for at in _places(claim.stems[place], terms.stems):
            fit = _agreement(claim, place, terms, at)
            if not _polarity_differs(claim, place, terms, at):
                same = max(same, fit)
            elif fit > best:
                best, found = fit, sentence
    if found is not None and _DENYING.intersection(claim.stems) != _DENYING.intersection(found.terms.stems):
        return None
    if found is not None and best < enough and _restates(claim, found.terms) and same < 0:
        return found
    return found if best >= enough and best > same else None


def _restates(claim: TextTerms, evidence: TextTerms) -> bool:
    """Nearly all the claim's terms are in the evidence, in any order, and only one of the two denies anything."""
    shared = sum(stem in evidence.stems for stem in claim.stems)
    return shared >= max(0.75 * len(claim.stems), 2) and bool(claim.negated) != bool(evidence.negated)


def _polarity_differs(claim: TextTerms, place: int, evidence: TextTerms, at: int) -> bool:
    if (place in claim.negated) == (at in evidence.negated):
        return False
    # "Does not need a permit" and "needs no permit" agree.
    plain, middle = (evidence, at) if place in claim.negated else (claim, place)
    denying, centre = (claim, place) if place in claim.negated else (evidence, at)
    near = (-2, -1, 1, 2)
    return sum(middle + step in plain.negated for step in near) <= sum(
        centre + step in denying.negated for step in near
    )


def _agreement(claim: TextTerms, place: int, evidence: TextTerms, at: int) -> int:
    """How many terms on either side of two places are the same."""
    ours, theirs = claim.stems, evidence.stems
    count = 0
    for step in (-1, 1):
        here, there = place + step, at + step
        while 0 <= here < len(ours) and 0 <= there < len(theirs) and abs(here - place) <= _REACH:
            if ours[here] != theirs[there]:
                break
            count, here, there = count + 1, here + step, there + step
    return count
