"""The chunk text of the cases that report.html shows. What several cases share stands once."""

from collections.abc import Iterable
from typing import Any

import msgspec

from ragtrace_evaluator.diagnose.result import CaseResult
from ragtrace_evaluator.read.recall import Recall
from ragtrace_evaluator.read.text import shortened
from ragtrace_evaluator.report.escape import printable
from ragtrace_evaluator.report.request_view import ChunkView, view_of
from ragtrace_exporters.contract import Trace

_MOST_CHARS, _MOST_CHUNKS = 3000, 60


def script_json(value: object) -> bytes:
    """Safe inside a script element, and as the text of any other."""
    return msgspec.json.encode(value).replace(b"<", b"\\u003c").replace(b"&", b"\\u0026")


class ShownTexts:
    def __init__(self, budget: int) -> None:
        self._budget = budget
        self._numbers: dict[bytes, int] = {}

    @property
    def encoded(self) -> str:
        return f"[{b','.join(self._numbers).decode()}]"

    def attach(self, entry: dict[str, Any], case: CaseResult, trace: Trace | None, recall: Recall | None) -> None:
        """Gives the entry `texts`, the number of each of its chunks' texts, for as long as the budget lasts."""
        if trace is None or recall is None or self._budget <= 0 or not _is_of(case, trace):
            return
        texts = [script_json(_shown(chunk)) for chunk in view_of(trace, case, recall.corpus).chunks[:_MOST_CHUNKS]]
        size = 12 + 6 * len(texts) + sum(len(text) + 1 for text in set(texts) - self._numbers.keys())
        if size <= self._budget:
            self._budget -= size
            entry["texts"] = [self._numbers.setdefault(text, len(self._numbers)) for text in texts]


def recalled(recall: Recall | None, wanted: Iterable[tuple[str, int]]) -> dict[tuple[str, int], Trace]:
    return dict(recall.traces(set(wanted))) if recall else {}


def _is_of(case: CaseResult, trace: Trace) -> bool:
    trace_id = None if trace.trace_id is None else str(trace.trace_id)
    same = (trace_id, trace.answer, trace.latency_ms) == (case.trace_id, case.answer, case.latency_ms)
    return same and (trace.question or case.question) == case.question


def _shown(chunk: ChunkView) -> object:
    pieces = [(printable(shortened(piece.text, _MOST_CHARS)), piece.claims) for piece in chunk.pieces]
    return pieces, printable(shortened(" · ".join(filter(None, (chunk.origin, chunk.note))), 300))
