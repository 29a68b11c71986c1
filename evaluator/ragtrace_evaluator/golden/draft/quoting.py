"""Find words in a document, and give them back as the document has them."""

import re
import unicodedata
from itertools import pairwise

_SENTENCE_END = re.compile(
    r"(?<!\b[A-Z])(?<!\b[DM]r)(?<!\bSt)(?<!\bvs)[.!?][\"'”)*]*(?=\s+[^a-z\s])|[。！？]"
    r"|\n(?=\s*(?:\n|[-*+•|#]|\d+[.)] ))"
)
_LINK_TARGET = re.compile(r"\]\([^)]*\)|</?[a-z][^>\n]*>")
_WORD = re.compile(r"[\u3040-\u30ff\u3400-\u9fff]|[^\W\u3040-\u30ff\u3400-\u9fff]+")
_FEWEST_WORDS = 4
_LONGEST_REACH = 300

Span = tuple[int, int]


def words(text: str) -> list[str]:
    return _WORD.findall(unicodedata.normalize("NFKC", text).casefold())


def find(wanted: str, text: str) -> list[Span]:
    """Each place that has the same letters and numbers in the same order. Case, spacing and markup may differ."""
    needle, (letters, places) = _letters(wanted)[0], _letters(text)
    found = []
    for match in re.finditer(re.escape(needle), letters) if needle else ():
        start, end = places[match.start()], places[match.end() - 1] + 1
        if not _splits_a_word(text, start) and not _splits_a_word(text, end):
            found.append((start, end))
    return found


def sentences(text: str) -> list[str]:
    """Joined, they are the text."""
    ends = [0, *(match.end() for match in _SENTENCE_END.finditer(text)), len(text)]
    return [text[start:end] for start, end in pairwise(ends) if start < end]


def as_quote(text: str, span: Span) -> str | None:
    """The sentences around a span, since a few words alone would match chunks about anything."""
    ends = [match.end() for match in _SENTENCE_END.finditer(text)]
    start = max([0, *(end for end in ends if end <= span[0])])
    end = min([len(text), *(end for end in ends if end >= span[1])])
    start, end = (old if abs(new - old) > _LONGEST_REACH else new for new, old in zip((start, end), span, strict=True))
    # One app indexes a link's address and another drops it. Text without one is found by both.
    markup = [match.span() for match in _LINK_TARGET.finditer(text, start, end)]
    plain = max([start, *(b for _, b in markup if b <= span[0])]), min([end, *(a for a, _ in markup if a >= span[1])])
    for first, last in (plain, (start, end)):
        if len(words(quote := text[first:last].strip().lstrip("-*+•,;. "))) >= _FEWEST_WORDS:
            return " ".join(quote.split())
    return None


def _letters(text: str) -> tuple[str, list[int]]:
    """With the place in the text of each."""
    letters, places = list[str](), list[int]()
    addresses = {at for match in _LINK_TARGET.finditer(text) for at in range(*match.span())}
    for place, character in enumerate(text):
        if place in addresses:
            continue
        if character in ".,:/" and text[place - 1 : place].isdigit() and text[place + 1 : place + 2].isdigit():
            kept = character  # 3.5 is not 35
        else:
            kept = "".join(filter(str.isalnum, unicodedata.normalize("NFKC", character).casefold()))
        letters += kept
        places += [place] * len(kept)
    return "".join(letters), places


def _splits_a_word(text: str, place: int) -> bool:
    before, after = text[max(place - 2, 0) : place], text[place : place + 2]
    if re.search(r"\d[.,]\|\d|\d\|[.,]\d", f"{before}|{after}"):
        return True
    return bool(before and after and _WORD.fullmatch(before[-1] + after[0]))
