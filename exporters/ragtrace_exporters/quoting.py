"""Find text in a prompt, where it may stand as JSON, as a repr, as HTML or with other spacing."""

import re
from collections.abc import Iterable
from operator import itemgetter

from ragtrace_exporters.contract import Chunk

# Any number of backslashes, since a tool's JSON is often encoded again.
_ESCAPE = r"\\+(u[0-9a-fA-F]{4}|U000[0-9a-fA-F]{5}|x[0-9a-fA-F]{2}|[nrtf]|)"
_ENTITY = r"&(?:amp|lt|gt|quot|apos|#x?\w{2,6});"


def plain(text: str) -> str:
    """The same for a text and for its escaped forms. It is for comparing, not for reading."""
    if "\\" in text:
        text = re.sub(_ESCAPE, _unescaped, text)
        text = text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    if "&" in text and re.search(_ENTITY, text):
        from html import unescape

        text = re.sub(_ENTITY, lambda match: unescape(match[0]), text)
    return " ".join(text.split())


def _unescaped(match: re.Match[str]) -> str:
    code = match[1]
    return chr(int(code[1:], 16)) if len(code) > 1 else " " * len(code)


def chunks_quoted_in(text: str, chunks: Iterable[Chunk], respaced: bool = False) -> list[Chunk]:
    """The chunks whose text stands in a prompt, in the prompt's order. `respaced` is slower, and finds more."""
    form = plain if respaced or "\\" in text or ("&" in text and re.search(_ENTITY, text)) else str.strip
    text = form(text)
    taken: dict[str | int, tuple[int, int, Chunk]] = {}
    # Longest first, so that a chunk which is only part of another is not counted as well.
    for chunk in sorted(chunks, key=lambda chunk: -len(chunk.text or "")):
        wanted = "" if chunk.chunk_id in taken else form(chunk.text or "")
        start = text.find(wanted) if wanted else -1
        while start >= 0 and _is_inside(start, start + len(wanted), taken.values()):
            start = text.find(wanted, start + 1)
        if start >= 0:
            taken[chunk.chunk_id] = (start, start + len(wanted), chunk)
    return [chunk for _, _, chunk in sorted(taken.values(), key=itemgetter(0))]


def _is_inside(start: int, end: int, places: Iterable[tuple[int, int, Chunk]]) -> bool:
    for left, right, _ in places:  # noqa: SIM110 (a generator costs more than the search)
        if left <= start and end <= right:
            return True
    return False
