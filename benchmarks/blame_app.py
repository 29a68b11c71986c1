"""The RAG app in which `blame.py` plants changes, and its questions. No `versions` give a change away."""

import json
import math
import random
import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cache

import numpy as np

import ragtrace

REFUSAL = "I could not find enough information to answer that."
COMMON = frozenset(
    re.findall(
        r"\w+",
        "a an and are as at be by did do does for from had has have how in is it its many of on or that the to was "
        "were what when where which who whom why with",
    )
)
SENTENCE_END = re.compile(r"(?<=[.!?])\s+(?=[A-Z])")


@dataclass(frozen=True)
class Config:
    rewrite: str | None = "keywords"
    words: str = "stems"
    """The features of the first lane; `letters` has those of the second."""
    letters: str | None = "4-grams"
    index: str = "whole"
    depth: int = 20
    fusion: str = "rrf"
    fused: int = 12
    reranker: str | None = "coverage"
    top_n: int | None = None
    size: int = 5
    budget: int | None = None
    """Words. The context takes, in order, each chunk that still fits, and `size` is then ignored."""
    min_cover: float = 0.4
    sentences: int = 3
    cites: str = "source"
    seed: int | None = None
    """With one, the generator samples."""
    scores: bool = True


def load(data, per_set):
    """Chunks of two sentences, and golden cases: XQuAD's, and CLAPnq's with and without an answer."""
    chunks, xquad, answerable, unanswerable = {}, [], [], []

    def split(name, title, sentences):
        parts = {f"{name}#{at // 2}": sentences[at : at + 2] for at in range(0, len(sentences), 2)}
        chunks.update({key: (title, tuple(part)) for key, part in parts.items()})
        return {key: " ".join(part) for key, part in parts.items()}

    for article in json.loads((data / "xquad" / "xquad.en.json").read_text(encoding="utf-8"))["data"]:
        for number, paragraph in enumerate(article["paragraphs"]):
            title = article["title"].replace("_", " ")
            texts = split(f"{article['title']}-{number}", title, SENTENCE_END.split(paragraph["context"]))
            for asked in paragraph["qas"]:
                answer = asked["answers"][0]["text"]
                if len(holders := [key for key, text in texts.items() if answer in text]) == 1:
                    labels = {"expected_chunk_ids": holders, "must_cite": holders, "required_points": {"it": [answer]}}
                    xquad.append({"id": asked["id"], "question": asked["question"], **labels})
    for kind, cases in (("answerable", answerable), ("unanswerable", unanswerable)):
        for line in (data / "clapnq" / f"clapnq_dev_{kind}.jsonl").read_text(encoding="utf-8").splitlines():
            row = json.loads(line)
            passage, case = row["passages"][0], {"id": row["id"], "question": row["input"]}
            texts = split(row["id"], passage["title"], passage["sentences"])
            selected = row["output"][0].get("selected_sentences") or ()
            holders = [key for key, text in texts.items() if any(sentence in text for sentence in selected)]
            if kind == "unanswerable":
                cases.append(case | {"expected_behavior": "abstain"})
            elif holders:
                cases.append(case | {"expected_chunk_ids": holders})
    pick = random.Random(0).sample
    return chunks, pick(xquad, per_set * 2) + pick(answerable, per_set) + pick(unanswerable, per_set)


@cache
def features(text, kind="stems"):
    words = re.findall(r"\w+", text.lower())
    if kind.endswith("grams"):
        size, letters = int(kind[0]), f" {' '.join(words)} "
        return tuple(letters[at : at + size] for at in range(len(letters) - size + 1))
    return tuple(word[:6] for word in words) if kind == "stems" else tuple(words)


class BM25:
    def __init__(self, texts, kind):
        self.names, self.kind, self.found = list(texts), kind, {}
        counts = [Counter(features.__wrapped__(text, kind)) for text in texts.values()]
        lengths = np.array([count.total() for count in counts])
        damping = 1.2 * (0.25 + 0.75 * lengths / lengths.mean())
        postings = defaultdict(list)
        for row, count in enumerate(counts):
            for term, times in count.items():
                postings[term].append((row, times))
        self.postings, self.damping = postings, damping
        self.idf = {term: math.log(1 + len(counts) / len(rows)) for term, rows in postings.items()}
        self.weights = cache(self._weights)

    def _weights(self, term):
        rows, times = np.array(self.postings[term]).T
        return rows, self.idf[term] * times * 2.2 / (times + self.damping[rows])

    def search(self, query):
        if query not in self.found:
            scores = np.zeros(len(self.names))
            for term in sorted(self.idf.keys() & set(features(query, self.kind))):
                rows, weights = self.weights(term)
                scores[rows] += weights
            best = np.argsort(-scores, kind="stable")[:40]
            self.found[query] = [(self.names[row], round(float(scores[row]), 4)) for row in best if scores[row]]
        return self.found[query]


class Scored(list):
    """A ranking whose scores go into the trace."""


def shown(found):
    return found if isinstance(found, Scored) else [name for name, _ in found]


class App:
    def __init__(self, chunks):
        self.chunks, self.config = chunks, Config()
        self.index, self.cover, self.terms = cache(self._index), cache(self._cover), cache(self._terms)
        self.quotes = cache(self._quotes)
        self.length = {name: len(" ".join(sentences).split()) for name, (_, sentences) in chunks.items()}

    @ragtrace.request
    def ask(self, question, query_id):
        ragtrace.record(query_id=query_id)
        config = self.config
        query = self.rewrite(question) if config.rewrite else question
        ranked = self.by_words(query)
        if config.letters:
            ranked = self.fuse(ranked, self.by_letters(query))
        if config.reranker:
            ranked = self.rerank(question, ranked)
        return self.answer(question, self.pick(ranked))

    @ragtrace.rewrite
    def rewrite(self, question):
        words = [word for word in re.findall(r"\w+", question) if word.lower() not in COMMON]
        return " ".join(words if self.config.rewrite == "keywords" else words[:3])

    @ragtrace.retrieve(name="words", extract=shown)
    def by_words(self, query):
        return self.ranking(self.index(self.config.words, self.config.index).search(query)[: self.config.depth])

    @ragtrace.retrieve(name="letters", extract=shown)
    def by_letters(self, query):
        return self.ranking(self.index(self.config.letters, self.config.index).search(query)[: self.config.depth])

    @ragtrace.fuse(extract=shown)
    def fuse(self, *lanes):
        fused = Counter()
        for place, lane in enumerate(lanes):
            for rank, (name, _) in enumerate(lane, 1):
                fused[name] += 1 / (60 + rank) if self.config.fusion == "rrf" else (1, 20)[place] / rank
        return self.ranking([(name, round(score, 6)) for name, score in fused.most_common(self.config.fused)])

    @ragtrace.rerank(extract=shown)
    def rerank(self, question, candidates):
        scored = [(name, self.cover(question, name, self.config.reranker)) for name, _ in candidates]
        return self.ranking(sorted(scored, key=lambda pair: -pair[1])[: self.config.top_n])

    @ragtrace.build_context
    def pick(self, ranked):
        if (room := self.config.budget) is None:
            return [name for name, _ in ranked[: self.config.size]]
        taken = []
        for name, _ in ranked:
            if self.length[name] <= room:
                taken.append(name)
                room -= self.length[name]
        return taken

    @ragtrace.generate
    def answer(self, question, context):
        """Quote the sentences that cover the question, or refuse when the best covers too little of it."""
        config = self.config
        quotes = [quote for name in context for quote in self.quotes(question, name)]
        if config.seed is not None:
            noise = (random.Random(f"{config.seed}{question}{text}").gauss(0, 0.04) for _, text, _ in quotes)
            quotes = [(cover + next(noise), text, name) for cover, text, name in quotes]
        quotes = sorted(quotes, key=lambda quote: -quote[0])[: config.sentences]
        if not quotes or quotes[0][0] < config.min_cover:
            ragtrace.record(citations=[])
            return REFUSAL
        sources = [name for _, _, name in quotes] if config.cites == "source" else context[-1:]
        ragtrace.record(citations=list(dict.fromkeys(sources)))
        return " ".join(text for _, text, _ in quotes)

    def ranking(self, pairs):
        return Scored(pairs) if self.config.scores else list(pairs)

    def _index(self, kind, index):
        texts = {name: f"{title} {' '.join(sentences)}" for name, (title, sentences) in self.chunks.items()}
        return BM25(texts if index == "whole" else {name: text[:160] for name, text in texts.items()}, kind)

    def _terms(self, question):
        idf = self.index("stems", "whole").idf
        asked = {word[:6]: idf.get(word[:6], 8) for word in features(question, "words") if word not in COMMON}
        return {term: weight / sum(asked.values()) for term, weight in asked.items()}

    def _share(self, question, text):
        held = features(text)
        return round(sum(weight for term, weight in self.terms(question).items() if term in held), 4)

    def _cover(self, question, name, reranker):
        title, sentences = self.chunks[name]
        text = f"{title} {' '.join(sentences)}"
        return self._share(question, text if reranker == "coverage" else text[:80])

    def _quotes(self, question, name):
        return [(self._share(question, sentence), sentence, name) for sentence in self.chunks[name][1]]
