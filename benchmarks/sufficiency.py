"""How well does `--relevance` tell a context that can answer its question from one that cannot?

    python benchmarks/sufficiency.py [--model MODEL] [--cache FILE]

Needs the `nli` extra and ../shared/data. The default threshold is chosen on CLAPnq and reported on XQuAD.
"""

import argparse
import json
import math
import random
import re
from collections import Counter
from pathlib import Path

import numpy as np

from ragtrace_evaluator.judge.relevance import CACHE, Asked, Relevance, sufficiency_of
from ragtrace_evaluator.judge.sufficiency import RERANKER

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
Sample = list[tuple[Asked, bool]]


def clapnq(data: Path, each: int) -> Sample:
    """Real search questions, each with a passage on its subject that people found to answer it, or not to."""
    sample = []
    for kind in ("answerable", "unanswerable"):
        lines = (data / "clapnq" / f"clapnq_dev_{kind}.jsonl").read_text(encoding="utf-8").splitlines()
        for row in map(json.loads, random.Random(0).sample(lines, each)):
            passages = [f"{passage['title']}\n{passage['text']}" for passage in row["passages"]]
            sample.append((Asked(row["input"], passages), kind == "answerable"))
    return sample


def xquad(data: Path, each: int, top: int = 3) -> Sample:
    """BM25's top three of all sentences. A miss has neither the answer's sentence nor the answer's words."""
    sentences, questions = [], []
    for article in json.loads((data / "xquad" / "xquad.en.json").read_text(encoding="utf-8"))["data"]:
        for paragraph in article["paragraphs"]:
            parts = list(re.finditer(r".+?(?:(?<=[a-z)]{2}[.!?])\s+(?=[A-Z])|$)", paragraph["context"], re.DOTALL))
            for asked in paragraph["qas"]:
                answer = asked["answers"][0]
                place = next(n for n, part in enumerate(parts) if answer["answer_start"] < part.end())
                questions.append((asked["question"], len(sentences) + place, answer["text"]))
            sentences += [part.group().strip() for part in parts]
    search, hits, misses = Bm25(sentences), [], []
    for question, wanted, answer in questions:
        found = search.top(question, top)
        asked = Asked(question, [sentences[place] for place in found])
        if wanted in found:
            hits.append((asked, True))
        elif not any(answer in text for text in asked.chunks):
            misses.append((asked, False))
    return [item for kind in (hits, misses) for item in random.Random(0).sample(kind, min(each, len(kind)))]


def long_chunks(data: Path, each: int) -> Sample:
    """One chunk of three paragraphs of the question's article: with its own paragraph in the middle, and without."""
    articles, draw, sample = json.loads((data / "xquad" / "xquad.en.json").read_bytes())["data"], random.Random(1), []
    for article in articles[:each]:
        own, *others = draw.sample(article["paragraphs"], 4)
        question = draw.choice(own["qas"])["question"]
        for middle in (own, others[2]):
            chunk = " ".join(part["context"] for part in (others[0], middle, others[1]))
            sample.append((Asked(question, [chunk]), middle is own))
    return sample


class Bm25:
    def __init__(self, texts: list[str]) -> None:
        bags = [Counter(re.findall(r"\w+", text.lower())) for text in texts]
        spread, mean = Counter(word for bag in bags for word in bag), np.mean([bag.total() for bag in bags])
        self.weights: dict[str, dict[int, float]] = {}
        for place, bag in enumerate(bags):
            for word, count in bag.items():
                rarity = math.log(1 + (len(bags) - spread[word] + 0.5) / (spread[word] + 0.5))
                weight = rarity * count * 2.2 / (count + 1.2 * (0.25 + 0.75 * bag.total() / mean))
                self.weights.setdefault(word, {})[place] = weight

    def top(self, question: str, k: int) -> list[int]:
        scores: Counter[int] = Counter()
        for word in re.findall(r"\w+", question.lower()):
            scores.update(self.weights.get(word, {}))
        return [place for place, _ in scores.most_common(k)]


def auroc(good: np.ndarray, bad: np.ndarray) -> float:
    return float((np.sign(good[:, None] - bad[None, :]).mean() + 1) / 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default=RERANKER)
    parser.add_argument("--cache", type=Path, default=CACHE)
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--each", type=int, default=200, help="the most cases of each kind")
    given = parser.parse_args()
    model, draw = Relevance(given.model, given.cache), np.random.default_rng(0).choice
    for name, load in (("CLAPnq", clapnq), ("XQuAD", xquad), ("XQuAD, long chunks", long_chunks)):
        sample = load(given.data, given.each)
        logits, truth = np.array(model.logits([asked for asked, _ in sample])), np.array([ok for _, ok in sample])
        good, bad = logits[truth], logits[~truth]
        low, high = np.percentile([auroc(draw(good, len(good)), draw(bad, len(bad))) for _ in range(500)], [2.5, 97.5])
        best = max(np.unique(logits), key=lambda cut: (good >= cut).mean() + (bad < cut).mean())
        missing = np.array([sufficiency_of(logit) < 0.5 for logit in logits])
        print(
            f"{name}: {len(good)} with evidence, {len(bad)} without; AUROC {auroc(good, bad):.3f} "
            f"({low:.3f} to {high:.3f}); best logit {best:.2f}; by default, called missing: "
            f"{missing[~truth].mean():.1%} of those without, {missing[truth].mean():.1%} of those with",
            flush=True,
        )


if __name__ == "__main__":
    main()
