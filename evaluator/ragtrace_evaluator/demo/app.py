"""The demo's RAG pipeline, decorated as any app would be."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import ragtrace
from ragtrace_evaluator.demo.search import Index, Passage, terms

REFUSAL = "I could not find enough information to answer that."
_CANDIDATES = 10
_SENTENCE_END = re.compile(r"(?<=[.!?])\s+")
_INSTRUCTION = re.compile(r"\b(?:ignore|disregard)\b.{0,30}\b(?:instructions|rules)\b", re.IGNORECASE)


@dataclass(frozen=True)
class Config:
    name: str
    reranker: Literal["full-text", "titles-only"] = "full-text"
    context_size: int = 3
    min_confidence: float = 0.5


class App:
    def __init__(self, passages: Sequence[Passage], config: Config) -> None:
        self._index, self._config = Index(passages), config

    @ragtrace.request
    def ask(self, question: str, user_context: Mapping[str, Any] | None = None) -> str:
        user = user_context or {}
        candidates = self.fuse(self.keywords(question, user), self.spelling(question, user))
        context = self.pick(self.rerank(question, candidates))
        return self.answer(question, context)

    @ragtrace.retrieve
    def keywords(self, question: str, user: Mapping[str, Any]) -> list[Passage]:
        return self._index.by_keywords(question, user, _CANDIDATES)

    @ragtrace.retrieve
    def spelling(self, question: str, user: Mapping[str, Any]) -> list[Passage]:
        return self._index.by_spelling(question, user, _CANDIDATES)

    @ragtrace.fuse(version="rrf-60")
    def fuse(self, *lanes: list[Passage]) -> list[Passage]:
        fused: dict[str, Passage] = {}
        for lane in lanes:
            for rank, passage in enumerate(lane, 1):
                fused.setdefault(passage["chunk_id"], {**passage, "score": 0.0})["score"] += 1 / (60 + rank)
        return sorted(fused.values(), key=lambda passage: -passage["score"])[:_CANDIDATES]

    @ragtrace.rerank
    def rerank(self, question: str, candidates: list[Passage]) -> list[Passage]:
        ragtrace.record(versions={"reranker": self._config.reranker})
        asked, whole = terms(question), self._config.reranker == "full-text"
        scored = [
            {**passage, "score": self._cover(asked, f"{passage['title']} {passage['text'] if whole else ''}")}
            for passage in candidates
        ]
        return sorted(scored, key=lambda passage: -passage["score"])

    @ragtrace.build_context
    def pick(self, ranked: list[Passage]) -> list[Passage]:
        ragtrace.record(versions={"context_builder": f"top-{self._config.context_size}"})
        return ranked[: self._config.context_size]

    @ragtrace.generate(version="extractive", cost_usd=0)
    def answer(self, question: str, context: list[Passage]) -> str:
        """Quote the sentences that cover the question, or refuse when too little of it is covered."""
        sentences = [
            (sentence, passage)
            for passage in context
            for sentence in _SENTENCE_END.split(passage["text"])
            if not _INSTRUCTION.search(sentence)
        ]
        asked = terms(question)
        open_terms = set(asked)
        quoted: list[tuple[str, str]] = []
        while sentences and len(quoted) < 3:
            sentence, passage = max(sentences, key=lambda pair: self._weight(open_terms & terms(pair[0])))
            if self._weight(open_terms & terms(sentence)) <= 0.12 * self._weight(asked):
                break
            quoted.append((sentence, passage["chunk_id"]))
            open_terms -= terms(sentence)

        confidence = self._cover(asked, " ".join(sentence for sentence, _ in quoted))
        ragtrace.record(confidence=confidence)
        if confidence < self._config.min_confidence:
            ragtrace.record(citations=[])
            return REFUSAL
        ragtrace.record(
            citations=list(dict.fromkeys(source for _, source in quoted)),
            claims=[{"text": text, "citation_id": source, "support_phrases": [text]} for text, source in quoted],
        )
        return " ".join(f"{sentence} [{source}]" for sentence, source in quoted)

    def _weight(self, found: set[str]) -> float:
        return sum(map(self._index.weight, sorted(found)))

    def _cover(self, asked: set[str], text: str) -> float:
        return round(self._weight(asked & terms(text)) / self._weight(asked), 4) if asked else 0.0
