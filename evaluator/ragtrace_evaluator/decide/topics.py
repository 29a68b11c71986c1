"""Group questions by the word that they share, from a sample whose size is bounded and which merges."""

import heapq
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from functools import lru_cache
from hashlib import blake2b

from ragtrace_evaluator.decide.summary import Topic
from ragtrace_evaluator.read.text import normalised, shortened, unaccented

_LONGEST, _EXAMPLES, _NAME_WORDS = 200, 3, 3
# Scripts without spaces are read as overlapping pairs of characters.
_HAN = "\u3040-\u30ff\u3400-\u9fff"
_WORD = re.compile(rf"(?=([{_HAN}]{{2}}))|((?:[^\W_{_HAN}]|[\u0900-\u0963])+)(?:'\w+)?")
_ENDING = re.compile(r"(?<=...)(?:ies|ings?|ed|es|(?<![su])s|e|y)$")
_ASKING = """
    get got need want know tell find use make made take took give go going come came put say said see look help work
    many much long old new more most least less last second third best good big large largest high higher main major
    name call called known mean meaning type kind sort way thing time year day week month date number part place
    people person happen occur begin began start end become became allow possible able available offer provide
    before after between under within against per via now today ever always never only really else anyone someone
    something anything everything hi hello hey thank thanks explain describe show list consider considered besides
    don doesn didn isn aren wasn won couldn shouldn let keep try change set add support policy company world located
    found used using differ difference different determine example purpose reason result amount percentage
    el la los las de del que en un una es por para con como cual cuando donde puedo mi se al lo
    le les des du est et une pour dans quel quelle comment je mon ma puis ce qui sur
    der die das ein eine ist und wie wann wo ich kann mein meine fur mit von zu den im gibt
    os da em um uma qual quando onde posso meu minha
    gi nao ai bao nhieu sao toi nhu the dau 什么 怎么 如何 可以 是什
"""


def _stem(word: str) -> str:
    stem = _ENDING.sub("", unaccented(word))
    return stem[:-1] if len(stem) > 4 and stem[-1] == stem[-2] else stem


_NO_SUBJECT = frozenset(map(_stem, _ASKING.split()))


class Questions:
    """An even sample of requests: those with the lowest hashes, so that it does not depend on their order."""

    def __init__(self, most: int, total: int = 0, kept: Iterable[tuple[bytes, str]] = ()) -> None:
        self.total, self._most, self._kept = total, most, list(kept)

    def state(self) -> tuple[int, list[tuple[bytes, str]]]:
        return self.total, self._kept

    def add(self, question: str, request: object = None) -> None:
        self.total += 1
        key = f"{request or self.total} {question}".encode(errors="replace")
        self._kept.append((blake2b(key, digest_size=8).digest(), shortened(" ".join(question.split()), _LONGEST)))
        if len(self._kept) >= 2 * self._most:
            self._trim()

    def join(self, other: "Questions") -> None:
        self.total += other.total
        self._kept += other._kept
        self._trim()

    @property
    def is_whole(self) -> bool:
        return self.total <= self._most

    def counts(self) -> Counter[str]:
        """By question, in one of its spellings."""
        self._trim()
        spelling: dict[str, str] = {}
        texts = sorted(text for _, text in self._kept)
        return Counter(spelling.setdefault(normalised(text).strip("?!.¿ "), text) for text in texts)

    def _trim(self) -> None:
        self._kept = sorted(self._kept)[: self._most]


def find_topics(missing: Questions, answerable: Questions, most: int) -> list[Topic]:
    """The most asked first. Each question is in one topic."""
    counts = missing.counts()
    words = {question: _subject_words(question) for question in counts}
    groups = sorted(_groups(counts, words, answerable.counts()), key=lambda group: -sum(map(counts.__getitem__, group)))
    scale = missing.total / max(counts.total(), 1)
    return [_topic(Counter({text: counts[text] for text in group}), words, scale) for group in groups[:most]]


def _groups(counts: Counter[str], words: dict[str, dict[str, str]], others: Counter[str]) -> Iterator[list[str]]:
    """The word with the most questions takes them, then the next. One that the other questions use too counts less."""
    holders: defaultdict[str, list[str]] = defaultdict(list)
    for question, stems in words.items():
        for stem in stems:
            holders[stem].append(question)
    elsewhere = Counter(stem for question in others for stem in _subject_words(question))
    weights = {}
    for stem, questions in holders.items():
        here, there = len(questions) / len(counts), elsewhere[stem] / (len(others) + 10)
        if there < 0.3:  # what is everywhere, like the product's name, is no topic
            weights[stem] = (here / (here + there)) ** 2
    left = dict(counts)
    queue = [(-weight * len(holders[stem]), -len(stem), stem) for stem, weight in weights.items()]
    heapq.heapify(queue)
    while queue:
        *_, stem = heapq.heappop(queue)
        group = [question for question in holders[stem] if question in left]
        if len(group) < 2:
            continue
        if len(group) < len(holders[stem]):
            holders[stem] = group
            heapq.heappush(queue, (-weights[stem] * len(group), -len(stem), stem))
            continue
        for question in group:
            del left[question]
        yield group
    yield from ([question] for question in left)


def _topic(counts: Counter[str], words: dict[str, dict[str, str]], scale: float) -> Topic:
    """Named after the words that most of its questions have."""
    spread = Counter(stem for question in counts for stem in words[question])
    shared = [stem for stem, count in spread.most_common(_NAME_WORDS) if count > len(counts) / 2]

    def typical(question: str) -> tuple[int, float]:
        stems = words[question]
        return -counts[question], -sum(spread[stem] for stem in stems) / (len(stems) + 1)

    examples = sorted(counts, key=typical)[:_EXAMPLES]
    order = list(words[examples[0]])
    shared.sort(key=lambda stem: order.index(stem) if stem in order else len(order))
    name = " ".join(Counter(words[q][stem] for q in counts if stem in words[q]).most_common(1)[0][0] for stem in shared)
    return Topic(name or shortened(examples[0], 40), round(counts.total() * scale), examples)


def _subject_words(question: str) -> dict[str, str]:
    """By stem, in order."""
    found = (pair or word for pair, word in _WORD.findall(normalised(question)))
    return {stem: word for word in found if (stem := _subject(word))}


@lru_cache(maxsize=50_000)
def _subject(word: str) -> str | None:
    from ragtrace_evaluator.judge.local.terms import NUMBER, terms_of  # slow to import, and seldom needed

    terms = terms_of(word).stems
    if len(word) < 2 or all(term.startswith(NUMBER) for term in terms):
        return None
    return None if (stem := _stem(word)) in _NO_SUBJECT else stem
