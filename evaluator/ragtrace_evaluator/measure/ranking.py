"""Ranking metrics, for a batch of cases at once, from the positions of their labelled chunks."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ragtrace_evaluator.measure.case import Case
from ragtrace_evaluator.measure.metric import UNKNOWN, Metric

Column = NDArray[np.float64]

FIRST_STAGE = "first_stage_"


class Positions:
    """Gathers, over many cases, each label's grade, whether it is relevant, and its rank (infinite if not found)."""

    def __init__(self) -> None:
        self.counts: list[int] = []
        self.grades: list[float] = []
        self.ranks: list[float] = []
        # Only what differs from the usual is kept: by the label's place in the lists above, or by its case's.
        self.irrelevant: list[int] = []
        self.first_stage_ranks: dict[int, float] = {}
        self.unknown: list[int] = []
        self.first_stage_unknown: list[int] = []
        self.unlabelled: list[int] = []
        self.lost: list[int] = []

    def add(self, cases: Sequence[Case]) -> None:
        counts, grades, ranks = self.counts, self.grades, self.ranks
        for case in cases:
            labels, ranking = case.grades, case.retrieved
            if case.failed:
                ranking = []
            elif case.reranked is not None:
                self.first_stage_ranks.update(enumerate(ranks_in(ranking or [], labels), len(ranks)))
                self.first_stage_unknown += [len(counts)] * (ranking is None)
                ranking = scored_ranking(case)
            if ranking is None:
                self.unknown.append(len(counts))
            # Every relevant chunk has a grade, so equal numbers mean that all are relevant.
            if len(labels) != len(case.relevant):
                wanted = set(case.relevant)
                self.irrelevant += (place for place, name in enumerate(labels, len(ranks)) if name not in wanted)
            if case.golden is None:
                self.unlabelled.append(len(counts))
            elif not case.relevant and case.labels_lost:
                self.lost.append(len(counts))
            counts.append(len(labels))
            ranks += ranks_in(ranking or [], labels)
            grades += labels.values()


class Hits:
    """Positions as arrays, with one entry per label."""

    def __init__(self, found: Positions, first_stage: bool, zero_when_unlabelled: bool) -> None:
        self.size = len(found.counts)
        self.case = np.repeat(np.arange(self.size), found.counts)
        self.rank = np.array(found.ranks, dtype=float)
        self.grade = np.array(found.grades, dtype=float).clip(min=0)
        self.relevant = np.ones(len(self.rank), dtype=bool)
        self.relevant[found.irrelevant] = False
        self._unknown = np.zeros(self.size, dtype=bool)
        self._unknown[found.unknown] = True
        if first_stage:
            self.rank[list(found.first_stage_ranks)] = list(found.first_stage_ranks.values())
            self._unknown[found.first_stage_unknown] = True
        self._empty = np.full(self.size, 0.0 if zero_when_unlabelled else math.nan)
        self._empty[found.unlabelled] = math.nan
        self._empty[found.lost] = UNKNOWN

    def total(self, values: NDArray[np.generic]) -> Column:
        return np.bincount(self.case, values.astype(float), self.size).astype(float, copy=False)

    def found(self, k: float) -> Column:
        return self.total(self.relevant & (self.rank <= k))

    @cached_property
    def wanted(self) -> Column:
        return self.total(self.relevant)

    @cached_property
    def first(self) -> Column:
        first = np.full(self.size, math.inf)
        np.minimum.at(first, self.case[self.relevant], self.rank[self.relevant])
        return first

    def place_by(self, key: Column) -> Column:
        """Each label's place within its case, from 1, when sorted by a key."""
        order = np.lexsort((key, self.case))
        places = np.empty(len(order))
        places[order] = np.arange(len(order)) - np.searchsorted(self.case, self.case) + 1
        return places

    @cached_property
    def ideal_rank(self) -> Column:
        return self.place_by(-self.grade)

    def share(self, part: Column, whole: Column | float, applies: Column | None = None) -> Column:
        applicable = (self.wanted if applies is None else applies) > 0
        values: Column = np.divide(part, whole, out=self._empty.copy(), where=applicable)
        values[applicable & self._unknown] = UNKNOWN
        return values


def scored_ranking(case: Case) -> list[str] | None:
    """The reranker's order, then the rest of what was retrieved."""
    return case.retrieved if case.reranked is None else case.reranked + (case.retrieved or [])


def ranks_in(ranking: list[str], labels: Iterable[str]) -> list[float]:
    """Each label's rank, where a repeated chunk counts once, at its first place."""
    if len(ranking) > 50:
        places = dict(zip(dict.fromkeys(ranking), count(1), strict=False))
        return [places.get(label, math.inf) for label in labels]
    ranks: list[float] = []
    for label in labels:
        # Hashing a whole ranking costs more than looking through it, since hits are mostly near the top.
        ranks.append(len(set(ranking[: ranking.index(label)])) + 1 if label in ranking else math.inf)
    return ranks


def _ndcg(hits: Hits, gain: Column, k: float) -> Column:
    def discounted(rank: Column) -> Column:
        return hits.total(np.where(rank <= k, gain / np.log2(rank + 1), 0))

    ideal = discounted(hits.ideal_rank)
    return hits.share(discounted(hits.rank), ideal, ideal)


def _average_precision(hits: Hits, k: float) -> Column:
    rank = np.where(hits.relevant & (hits.rank <= k), hits.rank, math.inf)
    return hits.share(hits.total(hits.place_by(rank) / rank), hits.wanted)


class _Family(NamedTuple):
    meaning: str
    compute: Callable[[Hits, float], Column]


_FAMILIES = {
    "hit": _Family("Whether a relevant chunk is in the top {k}.", lambda h, k: h.share(h.found(k).clip(max=1), 1)),
    "recall": _Family(
        "Share of the relevant chunks that are in the top {k}.", lambda h, k: h.share(h.found(k), h.wanted)
    ),
    "precision": _Family("Relevant chunks in the top {k}, divided by {k}.", lambda h, k: h.share(h.found(k), k)),
    "mrr": _Family(
        "1 / rank of the first relevant chunk, if it is in the top {k}.",
        lambda h, k: h.share(np.where(h.first <= k, 1 / h.first, 0), 1),
    ),
    "ndcg": _Family(
        "Order of the top {k} against the ideal, with gain 2^grade - 1.", lambda h, k: _ndcg(h, 2**h.grade - 1, k)
    ),
    "ndcg_linear": _Family(
        "nDCG of the top {k} with the grade as gain, as trec_eval.", lambda h, k: _ndcg(h, h.grade, k)
    ),
    "map": _Family("Mean of the precision at each relevant chunk's rank.", _average_precision),
}
_NAME = re.compile(rf"({FIRST_STAGE})?({'|'.join(_FAMILIES)})(?:@([1-9]\d{{0,8}}))?")
_WHOLE_RANKING = 1e12


def declared(name: str) -> Metric | None:
    match = _NAME.fullmatch(name)
    if match is None or (match[3] is None and match[2] not in ("map", "mrr")):
        return None
    meaning = _FAMILIES[match[2]].meaning.format(k=match[3] or "of the ranking")
    meaning = f"Before reranking: {meaning[0].lower()}{meaning[1:]}" if match[1] else meaning
    return Metric(name, meaning, "expected_chunk_ids or relevance; retrieved_chunks", "ranking")


def columns(positions: Positions, metrics: Sequence[Metric], zero_when_unlabelled: bool) -> dict[str, Column]:
    if len(positions.unlabelled) == len(positions.counts):
        return {}
    final = Hits(positions, False, zero_when_unlabelled)
    first = Hits(positions, True, zero_when_unlabelled) if positions.first_stage_ranks else final
    found: dict[str, Column] = {}
    for metric in metrics:
        plain = metric.name.removeprefix(FIRST_STAGE)
        stage, (family, _, k) = plain != metric.name, plain.partition("@")
        if stage and first is final and plain in found:
            found[metric.name] = found[plain]
        else:
            found[metric.name] = _FAMILIES[family].compute(first if stage else final, float(k or _WHOLE_RANKING))
    return found


def _named(*names: str) -> list[Metric]:
    return [metric for name in names if (metric := declared(name))]


_MAIN = [f"{family}@{k}" for family in ("hit", "recall", "precision", "mrr", "ndcg") for k in (5, 10)]
DEFAULTS = _named(*_MAIN, *(FIRST_STAGE + name for name in _MAIN))
ON_REQUEST = _named("ndcg_linear@10", "map")
