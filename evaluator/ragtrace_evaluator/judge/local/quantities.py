"""Know one amount in two units: 2 hours and 120 minutes, 65.4% and 0.654, $2.4 billion and $2,400 million."""

import re
from collections.abc import Iterable
from functools import lru_cache

from msgspec import Struct

from ragtrace_evaluator.judge.local.terms import NUMBER_WORDS

_DAY = 86_400
# By dimension: a unit's spellings, and its sizes. A month and a gigabyte each have two in common use.
_TABLE: dict[str, dict[str, tuple[float, ...]]] = {
    "time": {
        "millisecond ms": (0.001,),
        "second sec": (1,),
        "minute min": (60,),
        "hour hr h": (3600,),
        "day": (_DAY,),
        "week": (7 * _DAY,),
        "month": (30 * _DAY, 365 * _DAY / 12),
        "year yr": (365 * _DAY,),
        "decade": (3650 * _DAY,),
    },
    "length": {
        "millimeter millimetre mm": (0.001,),
        "centimeter centimetre cm": (0.01,),
        "meter metre m": (1,),
        "kilometer kilometre km": (1000,),
        "inch inches": (0.0254,),
        "foot feet ft": (0.3048,),
        "yard yd": (0.9144,),
        "mile mi": (1609.344,),
    },
    "mass": {
        "microgram mcg": (1e-6,),
        "milligram mg": (0.001,),
        "gram g": (1,),
        "kilogram kilo kg": (1000,),
        "tonne": (1e6,),
        "ounce oz": (28.349523,),
        "pound lb": (453.59237,),
    },
    "volume": {"milliliter millilitre ml": (0.001,), "liter litre l": (1,), "gallon gal": (3.785412, 4.54609)},
    "data": {
        "byte": (1,),
        "kilobyte kb": (1e3, 2**10),
        "megabyte mb": (1e6, 2**20),
        "gigabyte gb": (1e9, 2**30),
        "terabyte tb": (1e12, 2**40),
    },
    "speed": {"km/h kph kmh": (1,), "mph": (1.609344,)},
    "power": {"watt w": (1,), "kilowatt kw": (1e3,), "megawatt mw": (1e6,), "gigawatt gw": (1e9,)},
    "temperature": {"celsius °c": (1,), "fahrenheit °f": (5 / 9,)},
    "count": {
        "": (1,),
        "percent %": (0.01,),
        "cent": (0.01,),
        "thousand k": (1e3,),
        "million mn": (1e6,),
        "billion bn": (1e9,),
        "trillion": (1e12,),
    },
}
_UNITS = {
    spelling: (dimension, names.partition(" ")[0], sizes)
    for dimension, units in _TABLE.items()
    for names, sizes in units.items()
    for spelling in names.split(" ")
}
_AFTER_MONEY = {"m": "million", "b": "billion"}
_UNIT = "|".join(map(re.escape, sorted([*filter(None, _UNITS), "b"], key=len, reverse=True)))
_DIGITS = r"(?:\d{1,3}(?:,\d{3}){1,5}|\d{1,15})(?:\.\d{1,15})?"
_AMOUNT = re.compile(
    rf"(?<![\w.,:/])(?:(?P<digits>(?:(?<![^ (])[-−])?{_DIGITS})(?![.,:/]?\d)"
    rf"|(?P<word>half an?|an?|{'|'.join(NUMBER_WORDS)})\b)"
    r"(?P<half> and a half)?"
    rf"(?:(?:[ -]?(?:degrees? )?(?P<unit>{_UNIT})s?(?![\w/])(?P<later_half> and a half)?)"
    rf"|(?=(?: ?[-–] ?| to ){_DIGITS} ?(?P<shared>{_UNIT})s?\b)|(?!\w))",
    re.I,
)
# `_AMOUNT` is slow to search. Without a digit, it needs a unit straight after one of these words.
_COUNTING = ("a", "an", "half", "degree", "degrees", *NUMBER_WORDS)
_UNIT_WORD = re.compile(rf"[ -](?=(?:{_UNIT})s?\b)")
_DIGIT = re.compile(r"\d")
_HEDGE = re.compile(r"(?:about|around|roughly|approximately|nearly|almost|~|≈) ?\W?$", re.I)
# Rounding 100 minutes to "2 hours" changes the fact.
_MOST_ROUNDING = 0.05


class Quantity(Struct, gc=False):
    start: int
    end: int
    text: str
    dimension: str
    unit: str
    sizes: tuple[float, ...]
    value: float
    step: float
    """What its last digit counts."""
    in_digits: bool


def converted(text: str, evidence: Iterable[str]) -> str:
    """The text, with each amount that the evidence gives in another unit written as the evidence has it."""
    ours = quantities(text)
    theirs = [quantity for sentence in evidence for quantity in quantities(sentence)] if ours else []
    written = {(other.unit, other.value): other for other in reversed(theirs)}
    for quantity in reversed(ours):
        same = written.get((quantity.unit, quantity.value))
        if same is None:
            same = next((other for other in theirs if _converts(quantity, other)), None)
        elif same.text[-1].isdecimal() or quantity.text[-1].isdecimal():
            continue
        if same is not None:
            text = text[: quantity.start] + same.text + text[quantity.end :]
    return text


def misconverted(text: str, sentence: str, evidence: Iterable[str]) -> bool:
    """The text, once `converted`, gives an amount in a unit of its own where the sentence has another amount."""
    ours = [quantity for quantity in quantities(text) if quantity.in_digits and quantity.unit]
    if not ours:
        return False
    theirs = [quantity for other in evidence for quantity in quantities(other)]
    for quantity in ours:
        rivals = [
            other
            for other in quantities(sentence)
            if other.in_digits and (other.unit or 0 < other.value < 1) and other.dimension == quantity.dimension
        ]
        used = [other.value for other in theirs if other.unit == quantity.unit]
        if quantity.value not in used and any(
            other.unit != quantity.unit and (other.value == quantity.value or (not used and other.dimension != "count"))
            for other in rivals
        ):
            return True
    return False


@lru_cache(maxsize=1024)
def quantities(text: str) -> tuple[Quantity, ...]:
    if not _DIGIT.search(text) and not _counts_in_words(text.lower()):
        return ()
    found: list[Quantity] = []
    for match in _AMOUNT.finditer(text):
        quantity = _quantity(match)
        if quantity is None:
            continue
        if found and _continues(found[-1], quantity, text):
            first = found.pop()
            quantity.value += first.value * first.sizes[0] / quantity.sizes[0]
            quantity.start, quantity.text = first.start, text[first.start : quantity.end]
        found.append(quantity)
    return tuple(found)


def _counts_in_words(text: str) -> bool:
    return any(text.endswith(_COUNTING, 0, gap.start()) for gap in _UNIT_WORD.finditer(text))


def _quantity(match: re.Match[str]) -> Quantity | None:
    spelling = (match["unit"] or match["shared"] or "").lower()
    before = match.string[max(match.start() - 16, 0) : match.start()]
    if before.endswith(("$", "€", "£")):
        spelling = _AFTER_MONEY.get(spelling, spelling)
    digits, word = match["digits"], (match["word"] or "").lower()
    if spelling not in _UNITS or (word and len(spelling) < 3):
        return None
    if digits:
        digits = digits.replace(",", "").replace("−", "-")
        value, step = float(digits), 10.0 ** -len(digits.partition(".")[2])
        if step == 1 and _HEDGE.search(before):
            step = 10.0 ** (len(digits) - len(digits.rstrip("0")))
    else:
        value, step = 0.5 if word.startswith("half") else NUMBER_WORDS.get(word, 1), 1
    value += 0.5 * bool(match["half"] or match["later_half"])
    return Quantity(match.start(), match.end(), match[0], *_UNITS[spelling], value, step, bool(digits))


def _continues(first: Quantity, second: Quantity, text: str) -> bool:
    """As in "1 hour and 30 minutes"."""
    return (
        first.dimension == second.dimension not in ("count", "temperature")
        and text[first.end : second.start] in (" ", " and ")
        and second.value * second.sizes[0] < first.sizes[0]
    )


def _converts(ours: Quantity, theirs: Quantity) -> bool:
    if ours.dimension != theirs.dimension or ours.unit == theirs.unit:
        return False
    if ours.dimension == "temperature":
        exact = theirs.value * 1.8 + 32 if ours.unit == "fahrenheit" else (theirs.value - 32) / 1.8
        return abs(exact - ours.value) <= min(ours.step, 10) / 2
    # A bare 1 is a count far more often than it is 100%, and a bare 2019 is no "2 thousand".
    bare = next((quantity for quantity in (ours, theirs) if not quantity.unit), None)
    if {ours.unit, theirs.unit} == {"percent", "cent"} or (
        bare and not {".", ","}.intersection(bare.text) and bare.value < 3000
    ):
        return False
    return any(
        abs((exact := theirs.value * their_size / our_size) - ours.value)
        <= min(ours.step / 2, _MOST_ROUNDING * abs(exact))
        for our_size in ours.sizes
        for their_size in theirs.sizes
    )
