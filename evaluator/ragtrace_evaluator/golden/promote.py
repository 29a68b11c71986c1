"""Turn failed, flagged and down-voted requests into draft golden cases."""

import hashlib
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ragtrace_evaluator.decide.evaluation import Evaluation
from ragtrace_evaluator.diagnose.result import CaseResult
from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read.golden import GoldenCase
from ragtrace_evaluator.read.history import as_messages, wording
from ragtrace_evaluator.read.text import normalised
from ragtrace_evaluator.report.files import replacing
from ragtrace_exporters.contract import Turn

_MOST_TRACE_IDS = 5


class Promoted(NamedTuple):
    added: int
    repeated: int
    unusable: int
    """Requests whose question is missing, or whose question or history is masked or cut."""


def promote(evaluation: Evaluation, known: Iterable[GoldenCase], out: Path, limit: int | None) -> Promoted:
    """Add drafts to `out`, the most often asked first. Its lines stay as they are, edits and all."""
    if out.suffix != ".jsonl":
        raise InputError(f"--out {out}: must be a .jsonl file")
    taken = {_key(case.question, case.user_context, case.history) for case in known if case.question}
    drafts: dict[str, dict[str, Any]] = {}
    repeated = unusable = 0
    for case in evaluation.cases():
        judge = evaluation.summary.configs[case.config_id].judge
        if not (reasons := _reasons(case, judge.binding.get("faithfulness", 0.5) if judge else 0.5)):
            continue
        if not case.question or {"question", "history"} & set(case.altered or ()):
            unusable += 1
            continue
        key = _key(case.question, case.user_context, case.history)
        repeated += key in taken or key in drafts
        if key not in taken:
            draft = drafts.setdefault(key, _draft(key, case))
            draft["tags"] = list(dict.fromkeys([*draft["tags"], *reasons]))
            draft["times_seen"] += 1
            draft["trace_ids"] = [*draft["trace_ids"], *filter(None, [case.trace_id])][:_MOST_TRACE_IDS]
    chosen = sorted(drafts.values(), key=lambda draft: -draft["times_seen"])[:limit]
    if chosen:
        earlier = out.read_text(encoding="utf-8-sig").rstrip("\n") if out.exists() else ""
        with replacing(out, mode=0o600) as file:
            file.write(
                "".join(f"{line}\n" for line in [earlier, *(json.dumps(d, ensure_ascii=False) for d in chosen)] if line)
            )
    return Promoted(len(chosen), repeated, unusable)


def _reasons(case: CaseResult, threshold: float) -> list[str]:
    found = {
        "thumbs-down": case.feedback is not None and case.feedback.rating == "down",
        f"failed-{case.first_failed_stage}": case.first_failed_stage not in ("pass", "missing_trace"),
        "flagged": (case.metrics.get("hallucination_risk") or 0) >= threshold,
    }
    return [reason for reason, holds in found.items() if holds]


def _key(question: str, user: dict[str, Any] | None, history: Sequence[Turn]) -> str:
    """The same words, after the same turns, from a user with the same rights."""
    rights = [(user or {}).get("tenant_id"), sorted(map(str, (user or {}).get("roles") or ()))]
    asked = [normalised(question).rstrip("?.!。 "), rights, *wording(history)]
    return hashlib.sha256(json.dumps(asked).encode()).hexdigest()[:10]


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
        "observed_answer": case.answer,
        "observed_context": [chunk.chunk_id for chunk in case.chunks if chunk.context],
        "times_seen": 0,
        "trace_ids": [],
    }
