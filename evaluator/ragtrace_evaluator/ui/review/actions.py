"""What a key on the review page writes. The reply is sent only once the change is on disk."""

from typing import Any, Literal

import msgspec
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, Response

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.golden import editing, rowfile
from ragtrace_evaluator.golden.editing import Edit
from ragtrace_evaluator.read.golden import GoldenCase, is_rejected
from ragtrace_evaluator.ui.review import passages
from ragtrace_evaluator.ui.review.desk import Desk
from ragtrace_evaluator.ui.review.subject import QUESTIONS, Subject, find_subject, for_the_judge
from ragtrace_evaluator.ui.workbench import workbench_of
from ragtrace_exporters.contract import BEHAVIORS


class Action(msgspec.Struct, forbid_unknown_fields=True):
    action: Literal["good", "bad", "quote", "unquote", "answer", "unanswerable", "accept", "reject", "undo"]
    request: str = ""
    case: str = ""
    version: str = ""
    """Of the row as the page showed it, and empty if there was none. To undo, the name that the save gave."""
    queue: str = ""
    metric: str = "faithfulness"
    texts: list[str] = []
    """The accepted answers."""
    place: int = 0
    """Of the quote to remove."""
    selected: list[tuple[str, str]] = []
    """Each chunk's id, with the text that was selected in it."""


async def save(request: Request) -> Response:
    try:
        action = msgspec.json.decode(await request.body(), type=Action)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise InputError(f"Nothing was saved: {error}") from None
    try:
        return JSONResponse(await run_in_threadpool(_perform, workbench_of(request).desk, action))
    except rowfile.ConflictError as error:
        raise HTTPException(409, str(error)) from None


def _perform(desk: Desk, action: Action) -> dict[str, str]:
    if action.action == "undo":
        if (change := desk.undoable.get(action.version)) is None:
            raise HTTPException(410, "That was saved before the workbench last started, and cannot be undone here.")
        rowfile.undo(change)
        desk.undoable.pop(action.version, None)
        desk.rescore()
        return {"told": f"Undone in {change.path}."}
    try:
        subject = find_subject(desk.index, desk.golden.cases(), action.request, action.case)
    except HTTPException as error:
        raise HTTPException(409, f"{error.detail} Nothing was saved.") from None
    if action.action in ("good", "bad"):
        change, told = _label(desk, subject, action)
    else:
        rowfile.require_version(desk.golden.path, subject.entry.row if subject.entry else None, action.version)
        edit, told = _edit(desk, subject, action)
        target = action.case if action.case or subject.scored is None else subject.scored.trace
        change = desk.golden.change(target, action.version, lambda case: {**edit(case), **_revived(case)})
    return {"told": f"Saved to {change.path}: {told}.", "undo": desk.saved(change)}


def _label(desk: Desk, subject: Subject, action: Action) -> tuple[rowfile.Change, str]:
    if (question := QUESTIONS.get(action.metric)) is None:
        raise InputError(f"The metric must be one of {', '.join(QUESTIONS)}.")
    if subject.scored is None or (key := subject.key) is None:
        raise InputError("There is no request to label.")
    shown = for_the_judge(desk.index, subject.scored.trace, subject.entry, action.metric)[0]
    good = action.action == "good"
    picked = action.queue != "random" or (key, action.metric) not in desk.drawn
    change = desk.labels.put(key, action.metric, action.version, good, picked, shown)
    return change, question.good if good else question.bad


def _edit(desk: Desk, subject: Subject, action: Action) -> tuple[Edit, str]:
    case = subject.entry.case if subject.entry else None
    if action.action == "quote":
        corpus = desk.corpus()
        quotes = [passages.quote_from(subject, corpus, *selection) for selection in action.selected]
        if not quotes:
            raise InputError("Select text in a chunk first.")
        return lambda old: {
            "reference_texts": list(dict.fromkeys([*old.reference_texts, *quotes])),
            **_answerable(old),
        }, "the quote" + "s" * (len(quotes) > 1)
    if action.action == "unquote":
        left = [text for place, text in enumerate(case.reference_texts if case else ()) if place != action.place]
        return lambda _: {"reference_texts": left}, "the quote is removed"
    if action.action == "answer":
        answers = [text.strip() for text in action.texts if text.strip()]
        expected = answers if len(answers) > 1 else next(iter(answers), None)
        return lambda old: {"expected_answer": expected, **(_answerable(old) if answers else {})}, "the expected answer"
    if action.action == "unanswerable":
        if case is not None and _answerable(case):
            return _answerable, "the question can be answered"
        if case is not None and BEHAVIORS[case.expected_behavior] != "answer":
            raise InputError(f"This case expects {case.expected_behavior}; change that in the file itself.")
        cleared = case is not None and len(editing.unanswerable(case)) > 1
        return editing.unanswerable, "unanswerable" + ", without its expected answer and evidence" * cleared
    if case is None:
        raise InputError("This request has no draft.")
    return (editing.accepted, "accepted") if action.action == "accept" else (editing.rejected, "rejected")


def _answerable(case: GoldenCase) -> dict[str, Any]:
    return {"expected_behavior": "answer"} if BEHAVIORS[case.expected_behavior] == "abstain" else {}


def _revived(case: GoldenCase) -> dict[str, Any]:
    """Whoever labels a rejected case wants it scored."""
    return editing.accepted(case) if is_rejected(case) else {}
