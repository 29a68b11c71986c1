"""Find a claim in the answer, or its evidence in a chunk, and cut the text at those places."""

import unicodedata
from collections.abc import Iterable
from functools import cached_property
from itertools import pairwise

from msgspec import Struct

from ragtrace_evaluator.measure.citation import MARKER


class Piece(Struct, gc=False, array_like=True):
    """A stretch of text, with the numbers of the claims that it belongs to."""

    text: str
    claims: tuple[int, ...] = ()


class Searched:
    def __init__(self, text: str) -> None:
        self._text = text

    def find(self, wanted: str, after: int = 0) -> tuple[int, int] | None:
        """Offsets in characters. Case, spacing, emphasis and citation markers may differ, but no word or figure."""
        if not (wanted := wanted.removesuffix("…").strip()):
            return None
        if (start := self._text.find(wanted, after)) >= 0:
            return start, start + len(wanted)
        (folded, places), needle = self._folded, _fold(wanted)[0]
        first = next((n for n, place in enumerate(places) if place >= after), len(places))
        if needle and (start := folded.find(needle, first)) >= 0:
            return places[start], places[start + len(needle) - 1] + 1
        return self.find(wanted) if after else None

    @cached_property
    def _folded(self) -> tuple[str, list[int]]:
        return _fold(self._text)


def _fold(text: str) -> tuple[str, list[int]]:
    """With the place in `text` that each character came from."""
    blanked = MARKER.sub(lambda marker: " " * len(marker.group()), text).replace("’", "'")
    kept = [
        (part, place)
        for place, character in enumerate(blanked)
        for part in unicodedata.normalize("NFKD", character).casefold()
        if not part.isspace() and part not in "*`"
    ]
    return "".join(part for part, _ in kept), [place for _, place in kept]


def pieces(text: str, spans: Iterable[tuple[int, int, int]]) -> list[Piece]:
    """Each span is a claim's number, a start and an end. They may overlap, and the pieces add up to the text."""
    spans = list(spans)
    cuts = sorted({0, len(text), *(place for _, start, end in spans for place in (start, end))})
    return [
        Piece(text[low:high], tuple(dict.fromkeys(claim for claim, start, end in spans if start <= low < end)))
        for low, high in pairwise(cuts)
    ]
