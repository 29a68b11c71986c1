"""Turn failed, flagged and down-voted requests into draft golden cases."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ragtrace_evaluator.decide.evaluation import Evaluation
from ragtrace_evaluator.diagnose.result import CaseResult
from ragtrace_evaluator.golden.appending import append_cases, key_of_question, taken_keys
from ragtrace_evaluator.read.golden import GoldenCase
from ragtrace_evaluator.read.history import as_messages

_MOST_TRACE_IDS = 5


class Promoted(NamedTuple):
    added: int
    repeated: int
    unusable: int
    """Requests whose question is missing, or whose question or history is masked or cut."""


class Request(NamedTuple):
    case: CaseResult
    key: str | None
    """The same for requests that ask the same. None without a usable question."""
    faults: list[str]


def promote(evaluation: Evaluation, known: Iterable[GoldenCase], out: Path, limit: int | None) -> Promoted:
    """Add drafts to `out`, the most often asked first. Its lines stay as they are, edits and all."""
    taken = taken_keys(known)
    drafts: dict[str, dict[str, Any]] = {}
    repeated = unusable = 0
    for request in requests_of(evaluation):
        if not request.faults:
            continue
        unusable += request.key is None
        repeated += request.key in taken or request.key in drafts
        if request.key and request.key not in taken:
            note_request(drafts, request.key, request)
    chosen = sorted(drafts.values(), key=lambda draft: -draft["times_seen"])[:limit]
    append_cases(out, chosen)
    return Promoted(len(chosen), repeated, unusable)


def requests_of(evaluation: Evaluation) -> Iterator[Request]:
    for case in evaluation.cases():
        judge, key = evaluation.summary.configs[case.config_id].judge, None
        if case.question and case.question.strip() and not {"question", "history"} & set(case.altered or ()):
            key = key_of_question(case.question, case.user_context, case.history)
        yield Request(case, key, _faults(case, judge.binding.get("faithfulness", 0.5) if judge else 0.5))


def note_request(drafts: dict[str, dict[str, Any]], key: str, request: Request) -> None:
    """Count it towards the draft of its question, which shows the first request that went wrong."""
    draft = drafts.get(key)
    if draft is None or (request.faults and draft["tags"] == ["unreviewed"]):
        seen = draft["times_seen"] if draft else 0
        draft = drafts[key] = _draft(key, request.case) | {"times_seen": seen}
    draft["tags"] = list(dict.fromkeys([*draft["tags"], *request.faults]))
    draft["times_seen"] += 1
    draft["trace_ids"] = [*draft["trace_ids"], *filter(None, [request.case.trace_id])][:_MOST_TRACE_IDS]


def _faults(case: CaseResult, threshold: float) -> list[str]:
    found = {
        "thumbs-down": case.feedback is not None and case.feedback.rating == "down",
        f"failed-{case.first_failed_stage}": case.first_failed_stage not in ("pass", "missing_trace"),
        "flagged": (case.metrics.get("hallucination_risk") or 0) >= threshold,
    }
    return [reason for reason, holds in found.items() if holds]


def _draft(key: str, case: CaseResult) -> dict[str, Any]:
    """What the app did is a hint for the reviewer, and never a label: it is what went wrong."""
    user = {name: value for name, value in (case.user_context or {}).items() if name in ("tenant_id", "roles")}
    said = (case.feedback.reason, case.feedback.comment) if case.feedback else ()
    return {
        "id": f"draft-{key}",
        "question": case.question,
        **({"history": as_messages(case.history)} if case.history else {}),
        "expected_answer": None,
        "expected_chunk_ids": [],
        "tags": ["unreviewed"],
        "user_context": user or None,
        "notes": "; ".join(filter(None, [case.evidence, *said])) or None,
        "reviewed": False,
        "drafted": {"from": "traces"},
        "observed_answer": case.answer,
        "observed_context": [chunk.chunk_id for chunk in case.chunks if chunk.context],
        "times_seen": 0,
        "trace_ids": [],
    }
