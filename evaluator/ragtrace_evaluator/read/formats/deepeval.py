"""DeepEval: a test run, and conversations. A dataset of single turns is an ordinary table."""

from ragtrace_evaluator.read.formats.base import File, Record, Rows, at, keys_of, milliseconds, objects, without
from ragtrace_evaluator.read.formats.chat import exchanges

_OF_THE_RUN = ("metrics_data", "trace", "order", "run_duration", "evaluation_cost", "token_cost", "completion_time")
_TEXTS = ("input", "actual_output", "expected_output", "retrieval_context", "context")


def recognises(record: Record, keys: set[str]) -> bool:
    if keys >= {"test_cases", "conversational_test_cases"} or keys >= {"turns", "scenario"}:
        return True
    return "test_run_data" in keys or ("test_cases" in keys and at(record, "testCases.actualOutput") is not None)


def rows(records: Rows, file: File) -> Rows:
    return file.each(records, _run)


def _run(where: str, record: Record, file: File) -> Rows:
    if "turns" in keys_of(record):
        yield from _conversation(where, record, file)
        return
    run = at(record, "testRunData") or record
    cases, conversations = objects(run, "testCases"), objects(run, "conversationalTestCases")
    if not cases and not conversations:
        raise ValueError("the DeepEval run has no test cases; run it again")
    for number, case in enumerate(cases, 1):
        labels = {
            "question": at(case, "input"),
            "expected_answer": at(case, "expectedOutput"),
            "reference_texts": at(case, "context"),
        }
        outcome = {
            "answer": at(case, "actualOutput"),
            "contexts": at(case, "retrievalContext"),
            "cost_usd": at(case, "tokenCost"),
            # `runDuration` is how long DeepEval's metrics took.
            "latency_ms": milliseconds(at(case, "completionTime")),
        }
        yield f"test case {number}", without(case, *_TEXTS, *_OF_THE_RUN) | file.row(labels, outcome)
    for number, case in enumerate(conversations, 1):
        yield from _conversation(f"conversation {number}", case, file)


def _conversation(where: str, case: Record, file: File) -> Rows:
    if at(case, "expectedOutcome"):
        file.leave(where, "the expected outcome is of a whole conversation, and is not checked")
    for turn in exchanges(where, objects(case, "turns"), file):
        outcome = {"answer": turn.answer, "contexts": at(turn.replies, "retrievalContext")}
        yield (
            turn.where,
            file.row({"question": turn.question, "history": turn.history, "name": at(case, "name")}, outcome),
        )
