"""The retrieval stages. Each returns passages as dicts, best first, with that stage's score."""

import hashlib
import json
from collections import Counter

import bm25s
import numpy as np
import torch
from sentence_transformers import CrossEncoder, SentenceTransformer

import ragtrace

RERANKER = "cross-encoder/ms-marco-MiniLM-L6-v2"
CANDIDATES = 10
FUSION_OFFSET = 60


def searchable(passage):
    return f"{passage.get('title', '')}\n{passage['text']}".strip()


def best(passages, scores):
    order = np.argsort(-np.asarray(scores), kind="stable")[:CANDIDATES]
    return [passages[place] | {"score": float(scores[place])} for place in order]


class KeywordIndex:
    def __init__(self, passages):
        self.passages = passages
        self.index = bm25s.BM25()
        self.index.index(self.words([searchable(passage) for passage in passages]), show_progress=False)

    @staticmethod
    def words(texts):
        # No stop words: the English ones, such as "an" and "to", are content words in Vietnamese.
        return bm25s.tokenize(texts, stopwords=None, return_ids=False, show_progress=False)

    @ragtrace.retrieve(name="bm25")
    def search(self, question):
        [words] = self.words([question])
        found = best(self.passages, self.index.get_scores(words)) if words else []
        return [passage for passage in found if passage["score"] > 0]


class VectorIndex:
    def __init__(self, passages, model, cache_folder):
        self.passages = passages
        self.model = SentenceTransformer(model)
        texts = [searchable(passage) for passage in passages]
        self.version = hashlib.sha256(json.dumps([model, texts]).encode()).hexdigest()[:12]
        cache = cache_folder / f"vectors-{self.version}.npy"
        if not cache.exists():
            np.save(cache, self.model.encode(texts, normalize_embeddings=True, batch_size=8))
        self.vectors = np.load(cache)

    @ragtrace.retrieve(name="vector")
    def search(self, question):
        with ragtrace.embed(cost_usd=0):
            vector = self.model.encode(question, normalize_embeddings=True)
        return best(self.passages, self.vectors @ vector)


@ragtrace.fuse(version=f"rrf-{FUSION_OFFSET}")
def fuse(*rankings):
    """Reciprocal rank fusion."""
    passages, scores = {}, Counter()
    for ranking in rankings:
        for rank, passage in enumerate(ranking, 1):
            passages[passage["chunk_id"]] = passage
            scores[passage["chunk_id"]] += 1 / (FUSION_OFFSET + rank)
    return best(list(passages.values()), [scores[chunk_id] for chunk_id in passages])


class Reranker:
    def __init__(self):
        self.model = CrossEncoder(RERANKER, activation_fn=torch.nn.Sigmoid())

    @ragtrace.rerank(version=RERANKER)
    def rerank(self, question, passages):
        pairs = [(question, searchable(passage)) for passage in passages]
        # On a CPU, padding a batch to its longest passage costs more than batching saves.
        return best(passages, self.model.predict(pairs, batch_size=1))
