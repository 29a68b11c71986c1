"""Which parts of a quoted passage does a chunk hold?

A chunk is a piece cut out of a document. So it holds all of a quote, lies inside it, or shares its start or end. Text
that runs alike for a while and then differs in mid-sentence is about something else, and earns nothing.
"""

import math
import re
import unicodedata
from bisect import bisect_right
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

_SEED = 12
"""The fewest letters that are searched for. All lengths are in UTF-8 bytes, without spaces and punctuation."""
_TIP = 6
_SENTENCE = 20
_SAME_PASSAGE = 0.8
_ENOUGH = 300
_SPACED = bytes(b | 0x20 if bytes([b]).isalpha() else b if b > 127 or bytes([b]).isdigit() else 32 for b in range(256))
_SIGNS = re.compile(r"[^\w\x00-\x7f]")
_BETWEEN_DIGITS = re.compile(rb"(\d) +(?=\d)")
_BREAK = re.compile(r"(?<=[.!?])[\"'”)]*\s+(?=\D)|(?<=[。！？])|\n\s*\n|…|\.\.\.")
_HEADER = re.compile(r"\A(?:#+ [^\n]*\n|[\w ]{1,30}: [^\n]*\n|[^\n]{1,200}\n\s*\n)\s*")
_ARTICLE = b"the"


class _Chunk(NamedTuple):
    letters: bytes
    starts: tuple[int, ...]
    """Where the document's own text may begin: indexers often put a title or metadata above it."""


def _words(text: str) -> bytes:
    if not text.isascii():
        text = _SIGNS.sub(" ", unicodedata.normalize("NFKC", text).casefold())
    # 3.5 must not become 35.
    return _BETWEEN_DIGITS.sub(rb"\1.", text.encode(errors="replace").translate(_SPACED))


def _letters(text: str) -> bytes:
    return _words(text).replace(b" ", b"")


@lru_cache(maxsize=4096)
def _chunk(text: str) -> _Chunk:
    starts, rest = [0], text[:600]
    while len(starts) < 6 and (header := _HEADER.match(rest)):
        starts.append(starts[-1] + len(_letters(header[0])))
        rest = rest[header.end() :]
    return _Chunk(_letters(text), tuple(starts))


def length_of(chunk_text: str) -> int:
    return len(_chunk(chunk_text).letters)


class Quote:
    def __init__(self, text: str) -> None:
        self._text, self._letters = text, _letters(text)
        self.size = len(self._letters)
        # A sentence is found by its first letters. Splitting may lose the mark between two digits, so search for it.
        starts, position = {0}, 0
        for sentence in map(_letters, _BREAK.split(text)):
            if (found := self._letters.find(sentence, position)) >= 0:
                starts.add(found)
                position = found + len(sentence)
        self._breaks = {*starts, self.size}
        # A sentence or two was picked word by word. More is a passage that has the answer somewhere in it.
        self.enough = min(math.ceil((0.75 if len(self._breaks) <= 3 else 0.5) * self.size), _ENOUGH)
        """With so many of its letters, the quote counts as having arrived."""
        self._heads = tuple(self._letters[:size] for size in range(_TIP, _SEED))
        self._tails = tuple(self._letters[-size:] for size in range(_TIP, _SEED))
        places = {start for start, end in pairwise(sorted(self._breaks)) if end - start >= _SEED}
        self._seeds = [(at, self._letters[at : at + _SEED]) for at in sorted({0, *places, max(self.size - _SEED, 0)})]

    def found_in(self, chunk_text: str) -> int:
        """A bit for each letter of the quote that the chunk holds."""
        chunk = _chunk(chunk_text)
        if self._letters in chunk.letters:
            return (1 << self.size) - 1 if self._stands_alone(chunk_text) else 0
        if self.size <= _SEED:
            return 0
        overlap, sentences, strayed = self._tips_in(chunk.letters), 0, False
        for start, end, chunk_start, chunk_end in self._runs(chunk):
            # The header's last letters may agree by chance.
            overshoot = next((at - chunk_start for at in chunk.starts if 0 <= at - chunk_start < 4), 0)
            if start not in self._breaks:
                start, chunk_start = start + overshoot, chunk_start + overshoot
            at_edge = chunk_start in chunk.starts, chunk_end == len(chunk.letters)
            is_cut_cleanly = (at_edge[0] or start in self._breaks) and (at_edge[1] or end in self._breaks)
            if is_cut_cleanly and any(at_edge):
                overlap |= (1 << end) - (1 << start)
                continue
            strayed |= not is_cut_cleanly and end - start >= _SENTENCE
            ends = [at for at in self._breaks if start <= at <= end] + [start] * at_edge[0] + [end] * at_edge[1]
            if ends and max(ends) - min(ends) >= _SENTENCE:
                sentences |= (1 << max(ends)) - (1 << min(ends))
        # Whole sentences count, unless they are only what a look-alike passage has in common with this one.
        is_look_alike = strayed and sentences.bit_count() < _SAME_PASSAGE * min(self.size, len(chunk.letters))
        return overlap if is_look_alike else overlap | sentences

    def _tips_in(self, letters: bytes) -> int:
        """Overlaps that are too short to search for: the chunk ends with the quote's first letters, or the reverse."""
        held = 0
        if letters.endswith(self._heads):
            held |= (1 << max(len(head) for head in self._heads if letters.endswith(head))) - 1
        if letters.startswith(self._tails):
            size = max(len(tail) for tail in self._tails if letters.startswith(tail))
            held |= (1 << self.size) - (1 << self.size - size)
        return held

    def _stands_alone(self, chunk_text: str) -> bool:
        """ "24 days" is not in "124 days", nor "art" in "start"."""
        first, last = self._letters[:1], self._letters[-1:]
        if not (self.size < _SEED and self._letters.isascii()) and not (first.isdigit() or last.isdigit()):
            return True
        before, after = (
            rb"[\d.]" if edge.isdigit() else rb"[a-z]" if self.size < _SEED else rb"\x00" for edge in (first, last)
        )
        if self.size >= _SEED:
            pattern, text = re.escape(self._letters), _chunk(chunk_text).letters
            before, after = (edge.replace(b".", b"") for edge in (before, after))
        else:
            pattern, text = rb" *".join(map(re.escape, _words(self._text).split())), _words(chunk_text)
        return bool(self.size and re.search(b"(?<!%b)%b(?!%b)" % (before, pattern, after), text))

    def _runs(self, chunk: _Chunk) -> list[tuple[int, int, int, int]]:
        """The stretches that both have in common, each as its start and end in the quote, then in the chunk."""
        quote, text = self._letters, chunk.letters
        hits = [(at, found) for at, seed in self._seeds if seed in text for found in _places(seed, text)]
        for at in (*chunk.starts, len(text) - _SEED):
            if at >= 0 and len(seed := text[at : at + _SEED]) == _SEED and seed in quote:
                hits += [(found, at) for found in _places(seed, quote)]
        runs: list[tuple[int, int, int, int]] = []
        for at, found in hits:
            if not any(start <= at < end and abs(at - start - found + left) < 8 for start, end, left, _ in runs):
                (start, left), (end, right) = self._extend(text, at, found, -1), self._extend(text, at, found, 1)
                runs.append((start, end, left, right))
        return runs

    def _extend(self, text: bytes, at: int, found: int, step: int) -> tuple[int, int]:
        """Follow both texts in one direction for as long as they agree, but for slips of the pen."""
        ours, theirs = (
            (self._letters[at:], text[found:]) if step > 0 else (self._letters[:at][::-1], text[:found][::-1])
        )
        i = j = 0
        while True:
            same = _common_start(ours[i:], theirs[j:])
            i, j = i + same, j + same
            if i == len(ours) or j == len(theirs):
                break
            article = _ARTICLE[::step]
            skips = [(len(article), 0)] * ours.startswith(article, i) + [(0, len(article))] * theirs.startswith(
                article, j
            )
            if (skip := next((s for s in skips if _resumes(ours, i + s[0], theirs, j + s[1])), None)) is None:
                swap = [(2, 2)] * (ours[i : i + 2] == theirs[j : j + 2][::-1])
                slips = (s for s in ((1, 1), (1, 0), (0, 1), *swap) if _resumes(ours, i + s[0], theirs, j + s[1]))
                skip = None if theirs[j : j + 1].isdigit() else next(slips, None)
                if skip is None or not self._may_be_misspelt(at + i if step > 0 else at - i - 1):
                    break
            i, j = i + skip[0], j + skip[1]
        return at + step * i, found + step * j

    def _may_be_misspelt(self, place: int) -> bool:
        """In a name, a number or a short word, one letter changes the subject."""
        words = re.findall(r"\w+", self._text)
        ends = list(accumulate(len(_letters(word)) for word in words))
        word = words[min(bisect_right(ends, place - self._letters.count(b".", 0, place)), len(words) - 1)]
        return len(word) > 5 and word.isascii() and word.isalpha() and word.islower()


class Haystack:
    """Many chunks, searched at once."""

    def __init__(self, texts: Sequence[str]) -> None:
        self._texts, parts = texts, [_letters(text) for text in texts]
        self._letters, self._ends = b"\0".join(parts), list(accumulate(len(part) + 1 for part in parts))

    def share_of(self, quote: Quote) -> float:
        """How much of a quote the chunks hold between them."""
        letters, held = quote._letters, 0
        for seed in (letters, *(letters[at : at + _SENTENCE] for at in range(0, len(letters) - _SEED, _SEED))):
            for found in _places(seed, self._letters) if seed else ():
                held |= quote.found_in(self._texts[bisect_right(self._ends, found)]) if found >= 0 else 0
            if held.bit_count() == quote.size:
                break
        return held.bit_count() / max(quote.size, 1)


def _places(seed: bytes, text: bytes) -> list[int]:
    found = [text.find(seed)]
    while found[-1] >= 0 and len(found) < 8 and (later := text.find(seed, found[-1] + 1)) >= 0:
        found.append(later)
    return found


def _resumes(ours: bytes, i: int, theirs: bytes, j: int) -> bool:
    return j <= len(theirs) and theirs.startswith(ours[i : i + _SEED], j)


def _common_start(a: bytes, b: bytes) -> int:
    size = min(len(a), len(b))
    return size - ((int.from_bytes(a[:size]) ^ int.from_bytes(b[:size])).bit_length() + 7) // 8
