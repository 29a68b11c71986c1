"""Compare text the way a reader would."""

import re
import unicodedata

_MARKS = re.compile("[\u0300-\u036f]")


def normalised(text: str) -> str:
    """Without differences of case, spacing or Unicode composition."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().replace("’", "'").split())


def unaccented(text: str) -> str:
    """Lower case without accents, as Vietnamese is often typed."""
    text = text.lower()
    if text.isascii():
        return text
    return _MARKS.sub("", unicodedata.normalize("NFD", text)).replace("đ", "d").replace("’", "'")


def shortened(text: str, limit: int) -> str:
    return text if len(text) <= limit else text[: limit - 1] + "…"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def ordinal(rank: float) -> str:
    number = int(rank)
    return f"{number}{'th' if 10 < number % 100 < 14 else {1: 'st', 2: 'nd', 3: 'rd'}.get(number % 10, 'th')}"
