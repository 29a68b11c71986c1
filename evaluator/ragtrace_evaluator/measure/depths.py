"""How deep each case's evidence lies in the recorded order, and in the orders that other settings would give."""

import math
from array import array
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from ragtrace_evaluator.measure.case import Case
from ragtrace_evaluator.measure.label import ranks_of
from ragtrace_evaluator.measure.ranking import ranks_in
from ragtrace_exporters.contract import Trace, chunk_ids

_MOST_ORDERS = 24
_RRF_K = 60


class Order(NamedTuple):
    kind: Literal["as_is", "without_reranker", "lane_alone", "without_lane", "context"]
    lane: str | None = None


AS_IS, WITHOUT_RERANKER, CONTEXT = Order("as_is"), Order("without_reranker"), Order("context")


class Finds(NamedTuple):
    """One entry per piece of evidence. A share is of all the evidence that the row needs."""

    rows: "array[int]"
    depths: "array[float]"
    shares: "array[float]"
    enough_at: dict[int, float]
    """For rows with quotes, which need not arrive whole: the depth at which all their evidence counts as there."""


class EvidenceDepths:
    def __init__(self) -> None:
        self.finds: dict[Order, Finds] = {}
        self.context_rows, self.context_sizes = array("i"), array("i")
        self.unreadable: set[Order] = set()
        """The orders in which some row's labels could not be looked for."""

    def add(self, cases: Sequence[Case], first_row: int) -> None:
        for row, case in enumerate(cases, first_row):
            if not case.relevant or case.failed or case.expected != "answer":
                continue
            count = len(case.relevant)
            rows, shares = [row] * count, [1 / count] * count
            for order, ids in _orders(case):
                if (finds := self.finds.get(order) or self._start(order)) and case.labels:
                    if case.readable(ids) is None:
                        self.unreadable.add(order)
                    else:
                        _add_pieces(finds, row, case, ids)
                elif finds:
                    finds.rows.fromlist(rows)
                    finds.depths.fromlist(ranks_in(ids, case.relevant))
                    finds.shares.fromlist(shares)
            if case.context is not None:
                self.context_rows.append(row)
                self.context_sizes.append(len(case.context))

    def join(self, other: "EvidenceDepths", first_row: int) -> None:
        for order, theirs in other.finds.items():
            if finds := self.finds.get(order) or self._start(order):
                finds.rows.fromlist([first_row + row for row in theirs.rows])
                finds.depths.extend(theirs.depths)
                finds.shares.extend(theirs.shares)
                finds.enough_at.update((first_row + row, depth) for row, depth in theirs.enough_at.items())
        self.context_rows.fromlist([first_row + row for row in other.context_rows])
        self.context_sizes.extend(other.context_sizes)
        self.unreadable.update(other.unreadable.intersection(self.finds))

    def _start(self, order: Order) -> Finds | None:
        """An app that names each lane after its query must not fill the memory."""
        if order.lane is not None and len(self.finds) >= _MOST_ORDERS:
            return None
        return self.finds.setdefault(order, Finds(array("i"), array("f"), array("d"), {}))


def _add_pieces(finds: Finds, row: int, case: Case, ids: list[str]) -> None:
    ranks, labels = ranks_of(ids), case.required
    pieces: list[tuple[float, float]] = [
        (ranks[name], bits / label.size / len(labels)) for label in labels for name, bits in label.gains(ranks)
    ]
    for depth, share in pieces or [(math.inf, 1.0)]:
        finds.rows.append(row)
        finds.depths.append(depth)
        finds.shares.append(share)
    finds.enough_at[row] = max(label.depth(ranks) for label in labels)


def named_lanes(trace: Trace, stage: str | None = None) -> dict[str, list[str]]:
    """Each lane's ids. A name that comes twice is numbered."""
    lanes: dict[str, list[str]] = {}
    for lane in trace.lanes or ():
        if stage in (None, lane.stage):
            lanes[lane.name if lane.name not in lanes else f"{lane.name} {len(lanes) + 1}"] = chunk_ids(lane.chunks)
    return lanes


def _orders(case: Case) -> Iterator[tuple[Order, list[str]]]:
    if case.context is not None:
        yield CONTEXT, case.context
    if (ranked := case.retrieved if case.reranked is None else case.reranked) is None:
        return
    yield AS_IS, ranked
    if case.reranked is not None and case.retrieved is not None:
        yield WITHOUT_RERANKER, case.retrieved
    if case.trace.lanes and len(lanes := named_lanes(case.trace, "retrieve")) > 1:
        for name, ids in lanes.items():
            yield Order("lane_alone", name), ids
            yield (
                Order("without_lane", name),
                _merged([lanes[other] for other in lanes if other != name], case.reranked),
            )


def _merged(lanes: list[list[str]], reranked: list[str] | None) -> list[str]:
    """These lanes' chunks in the reranker's order. Those that it did not rank follow, by reciprocal rank fusion."""
    votes: dict[str, float] = {}
    for ids in lanes:
        for rank, name in enumerate(ids, _RRF_K + 1):
            votes[name] = votes.get(name, 0) + 1 / rank
    ranked = [name for name in reranked or () if name in votes]
    return list(dict.fromkeys([*ranked, *sorted(votes, key=votes.__getitem__, reverse=True)]))
