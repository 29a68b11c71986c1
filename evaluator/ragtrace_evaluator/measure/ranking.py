"""Ranking metrics, for a batch of cases at once, from the positions of their labelled chunks."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ragtrace_evaluator.measure.case import Case
from ragtrace_evaluator.measure.label import Label, ranks_of
from ragtrace_evaluator.measure.metric import UNKNOWN, Metric

Column = NDArray[np.float64]

FIRST_STAGE = "first_stage_"


class _Credit(NamedTuple):
    rank: float
    grade: float
    weight: float
    """How many labels' worth it holds."""
    is_required: bool
    is_hit: bool


_NO_CREDIT = _Credit(math.inf, 0, 0, False, False)


def _credits(labels: Sequence[Label], ranking: list[str] | None) -> dict[str | int, _Credit]:
    ranks = ranks_of(ranking)
    found: dict[str | int, _Credit] = {}
    for number, label in enumerate(sorted(labels, key=lambda label: not label.is_required)):
        left = label.size
        for name, bits in label.gains(ranks):
            left, before = left - bits, found.get(name, _NO_CREDIT)
            if label.is_required or not before.is_required:
                is_hit = before.is_hit or (label.is_required and name not in label.slivers)
                weight = before.weight + bits / label.size
                found[name] = _Credit(ranks[name], max(before.grade, label.grade), weight, label.is_required, is_hit)
        if left:
            found[number] = _Credit(math.inf, label.grade, left / label.size, label.is_required, False)
    return found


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
        self.credits: dict[int, tuple[_Credit, _Credit]] = {}
        """Where an entry is a chunk with parts of documents or quotes: in the final order, and before reranking."""

    def add(self, cases: Sequence[Case]) -> None:
        counts, grades, ranks = self.counts, self.grades, self.ranks
        for case in cases:
            if case.labels:
                self._add_by_chunk(case)
                continue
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

    def _add_by_chunk(self, case: Case) -> None:
        """An entry for each chunk that adds to a label, and one for what is left of each label."""
        lists = [[] if case.failed else case.readable(ids) for ids in (scored_ranking(case), case.retrieved)]
        self.unknown += [len(self.counts)] * (lists[0] is None)
        self.first_stage_unknown += [len(self.counts)] * (lists[1] is None)
        final = _credits(case.labels, lists[0])
        first = final if case.reranked is None else _credits(case.labels, lists[1])
        entries = dict.fromkeys([*final, *first])
        for place, key in enumerate(entries, len(self.ranks)):
            self.credits[place] = final.get(key, _NO_CREDIT), first.get(key, _NO_CREDIT)
        self.counts.append(len(entries))
        self.ranks += [math.inf] * len(entries)
        self.grades += [0.0] * len(entries)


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
        self.weight, self.is_hit = np.ones(len(self.rank)), self.relevant.copy()
        if places := list(found.credits):
            rank, grade, weight, required, hit = np.array([pair[first_stage] for pair in found.credits.values()]).T
            self.rank[places], self.grade[places], self.weight[places] = rank, grade.clip(min=0), weight
            self.relevant[places], self.is_hit[places] = required, hit
        self._is_weighted = bool(places)
        self._ideal_rank: Column | None = None
        self._empty = np.full(self.size, 0.0 if zero_when_unlabelled else math.nan)
        self._empty[found.unlabelled] = math.nan
        self._empty[found.lost] = UNKNOWN

    def total(self, values: NDArray[np.generic]) -> Column:
        return np.bincount(self.case, values.astype(float), self.size).astype(float, copy=False)

    def found(self, k: float) -> Column:
        return self.total(self.is_hit & (self.rank <= k))

    def recalled(self, k: float) -> Column:
        return self.total(self.weight * (self.relevant & (self.rank <= k)))

    @cached_property
    def wanted(self) -> Column:
        return self.total(self.weight * self.relevant)

    @cached_property
    def first(self) -> Column:
        first = np.full(self.size, math.inf)
        np.minimum.at(first, self.case[self.is_hit], self.rank[self.is_hit])
        return first

    def place_by(self, key: Column) -> Column:
        """Each label's place within its case, from 1, when sorted by a key."""
        order = np.lexsort((key, self.case))
        places = np.empty(len(order))
        places[order] = np.arange(len(order)) - np.searchsorted(self.case, self.case) + 1
        return places

    def ideal_rank(self, gain: Column) -> Column:
        if self._ideal_rank is None or self._is_weighted:  # unweighted, every kind of gain gives one order
            self._ideal_rank = self.place_by(-gain)
        return self._ideal_rank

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
        places = ranks_of(ranking)
        return [places.get(label, math.inf) for label in labels]
    ranks: list[float] = []
    for label in labels:
        # Hashing a whole ranking costs more than looking through it, since hits are mostly near the top.
        ranks.append(len(set(ranking[: ranking.index(label)])) + 1 if label in ranking else math.inf)
    return ranks


def _ndcg(hits: Hits, gain: Column, k: float) -> Column:
    def discounted(rank: Column) -> Column:
        return hits.total(np.where(rank <= k, gain / np.log2(rank + 1), 0))

    gain = gain * hits.weight
    ideal = discounted(hits.ideal_rank(gain))
    return hits.share(discounted(hits.rank), ideal, ideal)


def _average_precision(hits: Hits, k: float) -> Column:
    rank = np.where(hits.relevant & (hits.rank <= k), hits.rank, math.inf)
    return hits.share(hits.total(hits.weight * hits.place_by(rank) / rank), hits.wanted)


class _Family(NamedTuple):
    meaning: str
    compute: Callable[[Hits, float], Column]


_FAMILIES = {
    "hit": _Family("Whether a relevant chunk is in the top {k}.", lambda h, k: h.share(h.found(k).clip(max=1), 1)),
    "recall": _Family(
        "Share of the required evidence that is in the top {k}.", lambda h, k: h.share(h.recalled(k), h.wanted)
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
    return Metric(name, meaning, "chunk, document or quote labels; retrieved_chunks", "ranking")


def columns(positions: Positions, metrics: Sequence[Metric], zero_when_unlabelled: bool) -> dict[str, Column]:
    if len(positions.unlabelled) == len(positions.counts):
        return {}
    final = Hits(positions, False, zero_when_unlabelled)
    first = Hits(positions, True, zero_when_unlabelled) if positions.first_stage_ranks or positions.credits else final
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
