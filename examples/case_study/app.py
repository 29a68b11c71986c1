"""One RAG app in two configs, `vector_only` and `hybrid_rerank`. docs/case-study.md has the commands.

STUDY      the folder that prepare.py wrote
EMBEDDER   a sentence-transformers model
GENERATOR  a Hugging Face sequence-to-sequence model, or openai:MODEL
"""

import json
import os
import re
from pathlib import Path

import ragtrace
from examples.case_study.generators import load_generator
from examples.case_study.search import KeywordIndex, Reranker, VectorIndex, fuse

STUDY = Path(os.environ["STUDY"])
EMBEDDER = os.environ.get("EMBEDDER", "sentence-transformers/all-MiniLM-L6-v2")
GENERATOR = os.environ.get("GENERATOR", "google/flan-t5-small")
CONTEXT_PASSAGES = 2
MIN_CONFIDENCE = 0.5

with (STUDY / "corpus.jsonl").open(encoding="utf-8") as lines:
    corpus = [json.loads(line) for line in lines]
keywords = KeywordIndex(corpus)
vectors = VectorIndex(corpus, EMBEDDER, cache_folder=STUDY)
reranker = Reranker()
generator = load_generator(GENERATOR)

ragtrace.configure(
    traces=STUDY / "traces", versions={"index": vectors.version, "embedding": EMBEDDER, "generator": GENERATOR}
)


@ragtrace.request
def vector_only(question):
    return respond(question, vectors.search(question))


@ragtrace.request
def hybrid_rerank(question):
    candidates = fuse(keywords.search(question), vectors.search(question))
    return respond(question, reranker.rerank(question, candidates))


def respond(question, ranking):
    """The confidence is the best passage's score: a cosine, or the cross-encoder's probability."""
    confidence = ranking[0]["score"]
    context = build_context(ranking)
    if confidence < MIN_CONFIDENCE:
        ragtrace.record(behavior="abstain", cost_usd=0)
        return {"answer": "I could not find that in the documents.", "citations": [], "confidence": confidence}
    answer = generator.answer(question, context)
    return {"answer": answer, "citations": cite(answer, context), "confidence": confidence}


@ragtrace.build_context
def build_context(ranking):
    return ranking[:CONTEXT_PASSAGES]


@ragtrace.cite
def cite(answer, context):
    """A small model writes no citations, so cite the passage that shares the most words with its answer."""
    source = max(context, key=lambda passage: len(words(answer) & words(passage["text"])))
    return [source["chunk_id"]]


def words(text):
    return set(re.findall(r"\w+", text.lower()))
