"""What is under review: a request, a golden case, or both."""

from typing import Any, NamedTuple

from starlette.exceptions import HTTPException

from ragtrace_evaluator.golden.editing import Cases, Entry
from ragtrace_evaluator.index import search
from ragtrace_evaluator.index.database import as_name
from ragtrace_evaluator.index.locator import question_key
from ragtrace_evaluator.index.scores import Index, Scored
from ragtrace_evaluator.judge.judging import whole_context
from ragtrace_evaluator.judge.sufficiency import question_of
from ragtrace_evaluator.measure.joining import Joiner
from ragtrace_evaluator.read.golden import accepted_answers
from ragtrace_exporters.contract import Trace


class Question(NamedTuple):
    """What "good" means."""

    title: str
    text: str
    good: str
    bad: str


QUESTIONS = {
    "faithfulness": Question(
        "Faithfulness", "Does the context support all that the answer says?", "supported", "not supported"
    ),
    "answer_correctness": Question("Correctness", "Is the answer correct?", "correct", "wrong"),
    "context_sufficiency": Question(
        "Sufficiency", "Is the context enough to answer the question?", "enough", "not enough"
    ),
}


class Subject(NamedTuple):
    key: str | None
    scored: Scored | None
    entry: Entry | None


def find_subject(index: Index, cases: Cases, key: str | None, case_id: str | None) -> Subject:
    entry = cases.entries.get(case_id) if case_id else None
    if entry is not None and not key:
        key = _request_of(index, entry)
    request = search.request_named(index.locator, key) if key else None
    scored = None if request is None else index.scored(request)
    if scored is None and entry is None:
        what = "case is no longer in the golden set" if case_id else "request is not in the traces, or not read yet"
        raise HTTPException(404, f"This {what}.")
    return Subject(scored and key, scored, entry or (cases.of(scored.trace) if scored else None))


def _request_of(index: Index, entry: Entry) -> str | None:
    """The one that it was drafted from, or else its latest run."""
    case, rows = entry.case, index.locator.database.rows
    drafted_from = (case.metadata or {}).get("trace_ids")
    tests: list[tuple[str, object]] = [("query_id", case.id)]
    if isinstance(drafted_from, list):
        tests[:0] = [("trace_id", str(name)) for name in drafted_from[:5]]
    if not case.history and not case.user_context:
        tests.append(("question", question_key(case.question)))
    for column, value in tests:
        if found := rows(f"SELECT key FROM requests WHERE {column} = ? ORDER BY time DESC LIMIT 1", [value]):
            return as_name(found[0][0])
    return None


def for_the_judge(index: Index, trace: Trace, entry: Entry | None, metric: str) -> tuple[dict[str, Any], str | None]:
    """The columns of its label, and why the judge could not be held against that label."""
    if (plan := index.plan) is None:
        raise HTTPException(409, "The traces cannot be read just now.")
    joiner, golden = Joiner(plan.corpus, plan.rules), entry.case if entry else None
    joiner.examine(case := joiner.join(trace, golden))
    context, lack = whole_context(case)
    references = accepted_answers(golden) if case.expected == "answer" else []
    if metric == "answer_correctness":
        lack = None if references else "the case has no expected answer"
    if metric != "context_sufficiency" and (case.failed or case.refused or case.empty or not case.answer_is_whole):
        lack = "the judge is shown no refusal or error, and no answer that is empty, masked or cut"
    is_answer = case.answer_is_whole and not (case.failed or case.refused)
    columns = {
        "id": trace.trace_id,
        "question": question_of(case),
        # `calibrate` would judge a masked answer, an error or a declared refusal as if it were an answer.
        "answer": trace.answer if is_answer else None,
        "expected_answer": references or None,
        "contexts": None if context is None else [{"chunk_id": name, "text": text} for name, text in context.items()],
    }
    return columns | ({} if is_answer else {"not_judged": trace.answer}), lack
