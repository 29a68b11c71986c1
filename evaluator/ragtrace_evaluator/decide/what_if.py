"""What another context size, no reranker or other lanes would do to evidence recall, with no rerun."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ragtrace_evaluator.decide.compare import Pairing
from ragtrace_evaluator.decide.summary import RecallCurve, WhatIf
from ragtrace_evaluator.decide.table import Mask, Table
from ragtrace_evaluator.measure.depths import AS_IS, CONTEXT, Order
from ragtrace_evaluator.measure.ranking import Column
from ragtrace_evaluator.read.text import counted

_WHOLE = 1 - 1e-9
_SIZES = (10, 50)
"""A curve is at least and at most this long."""
_WORDS = {
    "as_is": ("as it is", ""),
    "without_reranker": ("without the reranker", "Leaving out the reranker"),
    "lane_alone": ("lane {} alone", "Lane {} alone, in its own order,"),
    "without_lane": ("without lane {}", "Leaving out lane {}"),
}
"""A curve's label, and the start of a sentence about it."""


class _Choice(NamedTuple):
    order: Order
    size: int
    gained: int
    """Of the cases in question, those that would get all their evidence."""
    lost: int


class _Coverage:
    def __init__(self, table: Table) -> None:
        self._size = table.size
        self._finds = {
            order: [np.asarray(part) for part in finds[:3]] for order, finds in table.depths.finds.items() if finds.rows
        }
        self._enough_at = {order: finds.enough_at for order, finds in table.depths.finds.items()}
        self.orders = [order for order in self._finds if order != CONTEXT]

    def rows(self, order: Order) -> Mask:
        return np.bincount(self._finds[order][0] if order in self._finds else [], minlength=self._size) > 0

    def deepest(self) -> int:
        depths = (self._finds[order][1] for order in self.orders)
        return int(max(found[np.isfinite(found)].max(initial=1) for found in depths))

    def at(self, order: Order, size: float) -> Column:
        """Each row's evidence recall in the first `size` places."""
        rows, depths, shares = self._finds[order]
        found = np.bincount(rows, shares * (depths <= size), self._size).astype(float)
        if order.kind in ("without_reranker", "without_lane"):  # a request that never used it stays as it is
            return np.where(self.rows(order), found, self.at(AS_IS, size))
        return found

    def arrives(self, order: Order, size: float) -> Mask:
        """The rows that would have all their evidence."""
        whole = self.at(order, size) >= _WHOLE
        if quoted := self._enough_at[order]:
            whole[list(quoted)] = np.array(list(quoted.values())) <= size
        return whole


def what_if(table: Table, pairing: Pairing | None) -> WhatIf | None:
    coverage = _Coverage(table)
    if AS_IS not in coverage.orders:
        return None
    ranked = coverage.rows(AS_IS) & ~np.isin(np.arange(table.size), table.void)
    if not ranked.any():
        return None
    # Each golden case counts once, however often it ran.
    weights = ranked / np.bincount(table.cases + 1, ranked).clip(min=1)[table.cases + 1]
    usual = _usual_size(table, np.ones(table.size, dtype=bool))
    longest = min(max(coverage.deepest(), usual or 0, _SIZES[0]), _SIZES[1])

    curves = [
        RecallCurve(
            order.kind,
            order.lane,
            _WORDS[order.kind][0].format(order.lane),
            [float(np.average(coverage.at(order, size), weights=weights)) for size in range(1, longest + 1)],
        )
        for order in coverage.orders
        if order.kind != "context"
    ]
    found = WhatIf(round(weights.sum()), usual, None, curves, None)
    if usual is not None and (known := ranked & coverage.rows(CONTEXT)).any():
        now, served = coverage.at(CONTEXT, 1e9), coverage.arrives(CONTEXT, 1e9)
        found.recall = float(np.average(now, weights=weights * known))
        found.best = _best(table, pairing, coverage, known & served, known & ~served)
    return found


def _usual_size(table: Table, rows: Mask) -> int | None:
    """The commonest size of these rows' contexts, and the larger of two that are as common."""
    counts = np.bincount(np.asarray(table.depths.context_sizes)[rows[np.asarray(table.depths.context_rows)]])
    return int(np.flatnonzero(counts == counts.max())[-1]) if len(counts) else None


def _best(table: Table, pairing: Pairing | None, coverage: _Coverage, served: Mask, lacking: Mask) -> str | None:
    def cases(rows: Mask) -> int:
        return len(np.unique(table.cases[rows]))

    if not lacking.any():
        return None
    wanted, among = lacking, f"the {counted(cases(lacking), 'case')} that lack{'s' * (cases(lacking) == 1)} it"
    if pairing is not None and (lacking & pairing.regressed_rows).any():
        wanted, among = (
            lacking & pairing.regressed_rows,
            f"the {counted(cases(pairing.regressed_rows), 'regressed case')}",
        )
    # Under a token budget or a score cut-off, the cases in question may have had a smaller context than most.
    usual = _usual_size(table, wanted) or 0
    before = max(pairing.baseline.depths.context_sizes, default=0) if pairing else 0
    larger = range(usual + 1, max(2 * usual, usual + 4, before) + 1)

    def helpful(orders: list[Order], sizes: range) -> Iterator[_Choice]:
        for order in orders:
            for size in sizes:
                whole = coverage.arrives(order, size)
                choice = _Choice(order, size, cases(wanted & whole), cases(served & ~whole))
                if choice.gained > choice.lost:
                    yield choice

    others = [order for order in coverage.orders if order != AS_IS]
    single = [*helpful(others, range(usual, usual + 1)), *helpful([AS_IS], larger)]
    # Of equally good choices the first is kept: it has the smallest context.
    best = max(single or helpful(others, larger), key=lambda choice: choice.gained - choice.lost, default=None)
    if best is None:
        tried = f"A context of up to {larger[-1]} chunks would not help"
        if table.depths.unreadable - {AS_IS, CONTEXT}:
            return f"{tried}; other orders could not be checked, since their chunks lack text or source: give --corpus"
        tried += ", nor would another order" * bool(others)
        return f"{tried}; retrieval must find the missing evidence, or rank it higher"
    change = _WORDS[best.order.kind][1].format(best.order.lane)
    if best.size != usual:
        more = f"{counted(best.size, 'chunk')} instead of {usual}"
        change = f"{change.rstrip(',')}, with {more}," if change else more
    loss = f", and lose it for {counted(best.lost, 'other')}" * bool(best.lost)
    return f"{change} would bring the evidence for {best.gained:,} of {among}{loss}"
