"""What each case's result rests on. These columns are no metrics: gates and comparisons read them."""

import math
import zlib
from collections.abc import Callable

from ragtrace_evaluator.measure.answer import point_status
from ragtrace_evaluator.measure.case import Case, has_hash
from ragtrace_exporters.contract import Chunk

LABEL_USE = "footing.label_use"
NO_LABEL, REFUSAL_CHECKED, LABEL_CHECKED, JUDGED_RIGHT, JUDGED_WRONG, ANSWER_UNUSED, LABEL_UNUSED = range(7)
PASSED_AND_RIGHT = "footing.passed_and_right"
STRANGERS, DENIED, OTHER_TEXT = "footing.strangers", "footing.denied", "footing.other_text"
OTHER_QUESTION, LIVE_LABELS = "footing.other_question", "footing.live_labels"
CHECKS = "footing.checks"


def label_use(case: Case) -> int | None:
    """Whether a label had a say in the case's passing, and if none had, why."""
    golden = case.golden
    if golden is None or case.failed:
        return None
    if case.expected != "answer":
        return LABEL_UNUSED if case.behavior is None else REFUSAL_CHECKED
    if (case.has_lists and (case.relevant or case.forbidden)) or checks_answer(case):
        return LABEL_CHECKED
    if (score := case.scores.get("answer_correctness")) is not None:
        return JUDGED_RIGHT if score >= 0.5 else JUDGED_WRONG
    if golden.expected_answer:
        return JUDGED_WRONG if case.refused or case.empty else ANSWER_UNUSED
    labels = (case.relevant, case.labels_lost, case.forbidden, golden.must_cite, golden.required_points)
    return LABEL_UNUSED if any(labels) or golden.must_not_contain else NO_LABEL


def checks_answer(case: Case) -> bool:
    """Whether the answer to an answerable case was held against a label that could have failed it."""
    golden = case.golden
    if golden is None:
        return False
    return bool(
        (case.citations is not None and (case.must_cite or golden.expected_behavior == "answer_with_citation"))
        or (case.answer_is_whole and any(map(str.strip, golden.must_not_contain)))
        or ("correctness" in case.binding and "answer_correctness" in case.scores)
        or (golden.required_points and set(point_status(case).values()) - {None})
    )


def _passed_and_right(case: Case) -> float | None:
    """`pass_rate`, had the judge been allowed to fail wrong answers."""
    if case.golden is None:
        return None
    return case.stage == "pass" and (not case.scores or case.scores.get("answer_correctness", 1) >= 0.5)


def _strangers(case: Case) -> int:
    """The chunks that the corpus does not have as the trace saw them."""
    return _mark_of(case, ("unknown_chunk", "stale", "wrong_version")) if case.violations else 0


def _denied(case: Case) -> int:
    return _mark_of(case, ("restricted", "other_tenant")) if case.violations else 0


def _other_question(case: Case) -> int:
    return _mark_of(case, ("mismatched_case",)) if case.violations else 0


def _mark_of(case: Case, kinds: tuple[str, ...]) -> int:
    """0 for none. Two cases have the same mark when the same chunks are at fault in the same way."""
    found = sorted({(fault.kind, fault.chunk_id or "") for fault in case.violations if fault.kind in kinds})
    return 1 + zlib.crc32(ascii(found).encode()) if found else 0


def _other_text(case: Case) -> bool:
    """Whether an id in the context stands for another text in the corpus, as after re-chunking."""
    for chunk in case.trace.context_chunks or () if case.corpus else ():
        stored = case.corpus.get(str(chunk.chunk_id)) if isinstance(chunk, Chunk) else None
        if isinstance(chunk, Chunk) and stored and stored.text is not None and not has_hash(stored.text, chunk):
            return True
    return False


def _live_labels(case: Case) -> float:
    """How many labels are left to meet."""
    if case.golden is None or case.missing or case.lacks_text:
        return math.nan
    return len(case.required) + sum(name not in case.label_problems for name in case.golden.must_cite)


def _checks(case: Case) -> int | None:
    """How many of the checks that its labels ask for the trace lets us make."""
    if case.golden is None or case.failed:
        return None
    evidence = (case.has_lists + (case.context is not None)) if case.relevant or case.forbidden else 0
    return evidence + bool(case.must_cite and case.citations is not None)


OF_LABELS: dict[str, Callable[[Case], float | None]] = {LABEL_USE: label_use, PASSED_AND_RIGHT: _passed_and_right}
OF_PAIRS: dict[str, Callable[[Case], float | None]] = {
    STRANGERS: _strangers,
    DENIED: _denied,
    OTHER_TEXT: _other_text,
    OTHER_QUESTION: _other_question,
    LIVE_LABELS: _live_labels,
    CHECKS: _checks,
}
