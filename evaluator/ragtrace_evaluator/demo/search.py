"""The demo's two search lanes, both filtered by what the user may see."""

import math
import re
import sqlite3
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from ragtrace_evaluator.read.text import unaccented

Passage = dict[str, Any]

_STOP_WORDS = """a after an and are as at be by can did do does each for from get has have how i in is it its many may
much must of on or s that the their there they this to was were what when where which who why will with
bao co cua duoc gi khi la may nao nhieu o thi vao"""
_STOP = frozenset(_STOP_WORDS.split())


def words(text: str) -> list[str]:
    return [word for word in re.findall(r"\w+(?:-\d+)?", unaccented(text)) if word not in _STOP]


def terms(text: str) -> set[str]:
    """Words cut to a rough stem."""
    return {re.sub(r"(?<=\w{3})(?:ies|ied|ing|ed|es|al|e|s|y)$", "", word)[:6] for word in words(text)}


class Index:
    def __init__(self, passages: Sequence[Passage]) -> None:
        self._passages = [passage for passage in passages if passage.get("current", True)]
        texts = [f"{passage.get('title', '')}. {passage['text']}" for passage in self._passages]
        self._term_counts = Counter(term for text in texts for term in terms(text))
        self._database = sqlite3.connect(":memory:", check_same_thread=False)
        self._database.execute("CREATE VIRTUAL TABLE passages USING fts5(body, tokenize='porter unicode61')")
        self._database.executemany(
            "INSERT INTO passages (rowid, body) VALUES (?, ?)", enumerate(map(unaccented, texts))
        )

        grams = [_trigrams(text) for text in texts]
        self._gram_counts = Counter(gram for found in grams for gram in found)
        self._postings: dict[str, list[tuple[int, float]]] = {}
        for row, found in enumerate(grams):
            for gram, weight in self._unit_vector(found).items():
                self._postings.setdefault(gram, []).append((row, weight))

    def weight(self, term: str) -> float:
        """How telling a term is: the rarer, the more."""
        return math.log(1 + len(self._passages) / (1 + self._term_counts[term]))

    def by_keywords(self, question: str, user: Mapping[str, Any], most: int) -> list[Passage]:
        query = " OR ".join(f'"{word}"' for word in words(question)) or '""'
        found = self._database.execute("SELECT rowid, -bm25(passages) FROM passages(?) ORDER BY rank", [query])
        return self._visible(found.fetchall(), user, most)

    def by_spelling(self, question: str, user: Mapping[str, Any], most: int) -> list[Passage]:
        """Cosine similarity of letter trigrams, which bears typing errors and word endings."""
        scores: dict[int, float] = {}
        for gram, weight in self._unit_vector(_trigrams(question)).items():
            for row, other in self._postings.get(gram, ()):
                scores[row] = scores.get(row, 0.0) + weight * other
        return self._visible(sorted(scores.items(), key=lambda item: -item[1]), user, most)

    def _unit_vector(self, grams: Counter[str]) -> dict[str, float]:
        size = len(self._passages)
        weights = {g: (1 + math.log(n)) * math.log(1 + size / (1 + self._gram_counts[g])) for g, n in grams.items()}
        length = math.hypot(*weights.values())
        return {gram: weight / length for gram, weight in weights.items()}

    def _visible(self, ranked: list[tuple[int, float]], user: Mapping[str, Any], most: int) -> list[Passage]:
        allowed = [(row, score) for row, score in ranked if _may_see(self._passages[row], user)]
        return [{**self._passages[row], "score": round(score, 4)} for row, score in allowed[:most]]


def _may_see(passage: Passage, user: Mapping[str, Any]) -> bool:
    roles = passage.get("acl_roles")
    same_tenant = passage.get("tenant_id") in (None, user.get("tenant_id"))
    return same_tenant and (not roles or not set(roles).isdisjoint(user.get("roles", ())))


def _trigrams(text: str) -> Counter[str]:
    return Counter(f" {word} "[start : start + 3] for word in words(text) for start in range(len(word)))
