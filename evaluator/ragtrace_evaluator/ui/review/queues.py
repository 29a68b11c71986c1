"""What to review next."""

from collections.abc import Iterator, Mapping
from itertools import islice

from ragtrace_evaluator.golden.labelling import Label
from ragtrace_evaluator.index import search
from ragtrace_evaluator.index.scores import Index
from ragtrace_evaluator.index.search import Filter, Order, Row

QUEUES = {"worst": "Worst first", "random": "Random", "drafts": "Drafts"}


def next_request(
    index: Index, labels: Mapping[tuple[str, str], Label], queue: str, metric: str, skip: int
) -> str | None:
    def is_due(row: Row) -> bool:
        label = labels.get((row.key, metric))
        if queue == "worst":
            return label is None
        # One that was picked before comes again: passing over it would leave the sample without its worst.
        return (label is None or label.is_picked) and _is_judged(index, row, metric)

    due = filter(is_due, _rows(index, "worst" if queue == "worst" else "random", len(labels) + skip + 50))
    return next((row.key for row in islice(due, skip, None)), None)


def _is_judged(index: Index, row: Row, metric: str) -> bool:
    """Whether it is among those whose rate is corrected. What the judge said plays no part."""
    if metric == "context_sufficiency":
        return bool(row.question)
    if metric == "answer_correctness":
        return bool(row.answer and row.case_id)
    return bool(row.answer) and (row.risk is not None or not (index.plan and index.plan.judging))


def _rows(index: Index, order: Order, size: int) -> Iterator[Row]:
    offset = 0
    while rows := search.page(index, Filter(), order, size, offset):
        yield from rows
        offset, size = offset + size, size * 8
