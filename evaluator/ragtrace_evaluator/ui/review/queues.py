"""What to review next."""

from collections.abc import Iterator, Mapping
from itertools import islice

from ragtrace_evaluator.golden.editing import Cases
from ragtrace_evaluator.golden.labelling import Label
from ragtrace_evaluator.index import search
from ragtrace_evaluator.index.scores import Index
from ragtrace_evaluator.index.search import Filter, Order, Row
from ragtrace_evaluator.ui.review.subject import for_the_judge

QUEUES = {"worst": "Worst first", "random": "Random", "drafts": "Drafts"}
_MOST_LOOKED_AT = 5000
"""Where no request can be judged, the page is not kept waiting to find that out."""


def next_request(
    index: Index, cases: Cases, labels: Mapping[tuple[str, str], Label], queue: str, metric: str, skip: int
) -> str | None:
    rows = _rows(index, "worst" if queue == "worst" else "random", len(labels) + skip + 50)
    if queue == "worst":
        due = (row for row in rows if (row.key, metric) not in labels)
    else:
        # One that was picked before comes again: passing over it would leave the sample without its worst.
        undrawn = (row for row in rows if (label := labels.get((row.key, metric))) is None or label.is_picked)
        likely = (row for row in undrawn if row.case_id or metric != "answer_correctness")
        due = (row for row in islice(likely, _MOST_LOOKED_AT) if _can_be_judged(index, cases, row, metric))
    return next((row.key for row in islice(due, skip, None)), None)


def _can_be_judged(index: Index, cases: Cases, row: Row, metric: str) -> bool:
    """What the judge said of it plays no part. `score` shows no judge a request with inadmissible evidence."""
    if row.stage == "admissibility":
        return False
    trace = index.locator.traces([row.request]).get(row.request)
    return trace is not None and for_the_judge(index, trace, cases.of(trace), metric)[1] is None


def _rows(index: Index, order: Order, size: int) -> Iterator[Row]:
    offset = 0
    while rows := search.page(index, Filter(), order, size, offset):
        yield from rows
        offset, size = offset + size, size * 8
