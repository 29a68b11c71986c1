"""Ask a local cross-encoder whether a context can answer its question: in windows and batches, and only once."""

import hashlib
import json
import math
import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from ragtrace_evaluator.errors import InputError, require
from ragtrace_evaluator.judge.base import JudgeInput, Judgement
from ragtrace_evaluator.judge.llm.cache import Cache
from ragtrace_evaluator.judge.local.terms import stems_of
from ragtrace_evaluator.judge.sufficiency import RERANKER
from ragtrace_evaluator.measure.judge_scores import SUFFICIENCY
from ragtrace_evaluator.read.text import shortened

CACHE = Path(".ragtrace/relevance-cache.sqlite")
_VERSION = 1
_MOST_TOKENS, _QUESTION_TOKENS, _OVERLAP = 512, 96, 96
_EXCERPTS, _EXCERPT_CHARS = 2, 200
_SENTENCE_END = re.compile(r"[.!?]\s+(?![a-z])|[。！？]|\n\s*")
_BATCH = 16
_CHUNKS_AT_ONCE = 256
# A reranker's own zero means "on the subject". The score is centred where answerable questions begin, by
# benchmarks/sufficiency.py, and flattened so that it does not pile up at 0 and 1.
_CENTRE, _SCALE = 3.67, 2.0

Pair = tuple[str, str]


class Asked(NamedTuple):
    question: str
    chunks: Sequence[str]


class Relevance:
    """`model` is the hub name or the folder of a reranker."""

    def __init__(self, model: str, cache: Path = CACHE) -> None:
        self.name = f"relevance:{model}/{_VERSION}"
        self._model = _loaded(model)
        try:
            self._cache = Cache(cache)
        except InputError as error:
            raise InputError(f"{str(error).rpartition(';')[0]}; delete it, or run in a writable folder") from None

    def rate_contexts(self, items: Sequence[JudgeInput]) -> list[Judgement]:
        """By each context's best passage."""
        asked = [Asked(i.standalone_question or i.question or "", list((i.context or {}).values())) for i in items]
        return [
            Judgement(error="the model gave no number")
            if math.isnan(best)
            else Judgement(scores={SUFFICIENCY: sufficiency_of(best)})
            for best in self.logits(asked)
        ]

    def logits(self, asked: Sequence[Asked]) -> list[float]:
        pairs = [
            [(question, text) for chunk in chunks if chunk.strip() for text in (chunk, *excerpts(question, chunk))]
            for question, chunks in asked
        ]
        known = self._known(list(dict.fromkeys(pair for own in pairs for pair in own)))
        return [_best([known[pair] for pair in own]) for own in pairs]

    def _known(self, pairs: list[Pair]) -> dict[Pair, float]:
        """By chunk and not by context, so that another order or another top-k costs nothing."""
        keys = {pair: hashlib.sha256(json.dumps([self._model.identity, pair]).encode()).hexdigest() for pair in pairs}
        known = {pair: float(found) for pair in pairs if (found := self._cache.get(keys[pair])) is not None}
        # Pairs of like length share a batch, so little time goes on padding.
        new = sorted((pair for pair in pairs if pair not in known), key=lambda pair: len(pair[0]) + len(pair[1]))
        for start in range(0, len(new), _CHUNKS_AT_ONCE):
            part = new[start : start + _CHUNKS_AT_ONCE]
            known.update(zip(part, self._model.logits(part), strict=True))
            self._cache.put_all(self.name, {keys[p]: repr(known[p]) for p in part if not math.isnan(known[p])})
        return known


def excerpts(question: str, chunk: str) -> list[str]:
    """Short passages that open with the sentences most like the question.

    A reranker looks for the answer at a passage's start, and overlooks one in the middle of a long chunk. Shared
    words only choose where it looks again; the score stays its own.
    """
    starts = [0, *(found.end() for found in _SENTENCE_END.finditer(chunk.rstrip()))]
    asked, bounds = stems_of(question[:2000]), [*starts, len(chunk)]
    shared = [asked & stems_of(chunk[start:end]) for start, end in pairwise(bounds)]
    spread = Counter(stem for stems in shared for stem in stems)
    likeness = [math.fsum(1 / spread[stem] for stem in stems) for stems in shared]
    best = sorted(range(len(starts)), key=lambda place: -likeness[place])[:_EXCERPTS]
    return [
        chunk[starts[place] : bounds[min(bisect_left(bounds, starts[place] + _EXCERPT_CHARS), len(starts))]].strip()
        for place in best
        if likeness[place]
    ]


def sufficiency_of(logit: float) -> float:
    return (1 + math.tanh((logit - _CENTRE) / _SCALE / 2)) / 2


def _best(logits: list[float]) -> float:
    return math.nan if any(map(math.isnan, logits)) else max(logits, default=-math.inf)


@lru_cache(maxsize=1)
def _loaded(model: str) -> "CrossEncoder":
    """`shadow` scores again every few seconds."""
    return CrossEncoder(model)


class CrossEncoder:
    def __init__(self, name: str) -> None:
        self._torch = require("torch", "nli", "--relevance")
        transformers = require("transformers", "nli", "--relevance")
        transformers.utils.logging.disable_progress_bar()
        try:
            self._tokenizer = transformers.AutoTokenizer.from_pretrained(name, trust_remote_code=False)
            network, loaded = transformers.AutoModelForSequenceClassification.from_pretrained(
                name, trust_remote_code=False, output_loading_info=True
            )
            # An embedding model loads too, with a random head.
            if loaded["missing_keys"] or network.config.num_labels != 1:
                raise ValueError("it does not give one trained score for a question and a passage")
        except Exception as error:
            why = shortened(next(iter(str(error).strip().splitlines()), type(error).__name__), 160)
            raise InputError(
                f"--relevance {name}: cannot be used ({why}); name a cross-encoder or its folder, as in {RERANKER}"
            ) from None
        self._network = network.eval().to("cuda" if self._torch.cuda.is_available() else "cpu")
        limits = self._tokenizer.model_max_length, getattr(network.config, "max_position_embeddings", _MOST_TOKENS)
        self._room = min(_MOST_TOKENS, *limits)
        # Retraining in the same folder changes the head, and with it the cache's keys.
        head = [weights.flatten()[:16].tolist() for weights in list(network.parameters())[-4:]]
        self.identity = json.dumps([name, _VERSION, head])

    def logits(self, pairs: Sequence[Pair]) -> list[float]:
        """The score of each chunk's best window."""
        windows = [(place, window) for place, pair in enumerate(pairs) for window in self._windows(*pair)]
        found: list[list[float]] = [[] for _ in pairs]
        for start in range(0, len(windows), _BATCH):
            places, batch = zip(*windows[start : start + _BATCH], strict=True)
            questions, passages = map(list, zip(*batch, strict=True))
            inputs = self._tokenizer(
                questions, passages, padding=True, truncation=True, max_length=self._room, return_tensors="pt"
            )
            with self._torch.inference_mode():
                scores = self._network(**inputs.to(self._network.device)).logits[:, 0].tolist()
            for place, score in zip(places, scores, strict=True):
                found[place].append(score)
        return list(map(_best, found))

    def _windows(self, question: str, chunk: str) -> Iterator[Pair]:
        question, chunk = (re.sub("[\ud800-\udfff]", " ", text) for text in (question, chunk))
        asked, spans = self._spans(question), self._spans(chunk)
        if len(asked) > (most := min(_QUESTION_TOKENS, self._room // 4)):
            # What is asked stands before or after what was pasted.
            question = f"{question[: asked[most // 2 - 1][1]]} {question[asked[-(most // 2)][0] :]}"
        size = self._room - min(len(asked), most) - 8
        if len(spans) <= size:
            yield question, chunk
            return
        overlap = min(_OVERLAP, size // 4)
        for start in range(0, len(spans) - overlap, size - overlap):
            yield question, chunk[spans[start][0] : spans[min(start + size, len(spans)) - 1][1]]

    def _spans(self, text: str) -> Any:
        encoded = self._tokenizer(text, add_special_tokens=False, return_offsets_mapping=True, verbose=False)
        return encoded["offset_mapping"]
