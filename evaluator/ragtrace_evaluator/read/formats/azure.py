"""Azure AI Evaluation: conversations, document retrieval rows, and what `evaluate` returns.

Its rows of `query`, `response`, `context` and `ground_truth` are an ordinary table.
"""

from typing import Any

from ragtrace_evaluator.read import cells
from ragtrace_evaluator.read.formats.base import File, Record, Rows, at, keys_of, objects, without
from ragtrace_evaluator.read.formats.chat import exchanges

_OF_A_TABLE = {"question", "query", "input", "user_input", "answer", "response", "trace_id"}


def recognises(record: Record, keys: set[str]) -> bool:
    prefixed = any(str(key).lower().startswith("inputs.") for key in record)
    return prefixed or "retrieval_ground_truth" in keys or _is_conversation(record)


def rows(records: Rows, file: File) -> Rows:
    return file.each(records, _row)


def _is_conversation(record: Record) -> bool:
    keys = keys_of(record)
    if keys & _OF_A_TABLE or not keys & {"conversation", "messages"}:
        return False
    return at(record, "conversation.messages", "messages.role") is not None


def _row(where: str, record: Record, file: File) -> Rows:
    record = _unprefixed(record, file)
    if "retrieval_ground_truth" in keys_of(record):
        yield where, _retrieval(record, file)
    elif not _is_conversation(record):
        yield where, record
    else:
        conversation = at(record, "conversation") or record
        others = without(record, "conversation", "messages", "context", "id")
        name = cells.scalar(at(record, "id"))
        turns = list(exchanges(where, objects(conversation, "messages"), file))
        for number, turn in enumerate(turns, 1):
            given = [at(part, "context") for part in (conversation, turn.asked, *turn.replies)]
            contexts = [passage for context in given for passage in _passages(context)]
            labels = {
                "question": turn.question,
                "history": turn.history,
                "expected_answer": at(turn.replies[::-1], "ground_truth"),
            }
            labels |= {"id": f"{name}-{number}" if len(turns) > 1 else name} if name else {}
            known = any(context is not None for context in given)
            yield (
                turn.where,
                others | file.row(labels, {"answer": turn.answer, "contexts": contexts if known else None}),
            )


def _unprefixed(record: Record, file: File) -> Record:
    """`inputs.X` is the dataset's and `outputs.X` the app's, which wins. `outputs.EVALUATOR.X` is a score."""
    plain = {}
    for key, value in sorted(record.items(), key=lambda item: str(item[0]).lower().startswith("outputs.")):
        prefix, _, name = str(key).partition(".")
        if prefix.lower() not in ("inputs", "outputs") or not name or "." in name or file.is_mapped(key):
            plain[key] = value
        elif prefix.lower() == "inputs" or file.role != "golden":
            plain[name] = value
    return plain


def _passages(context: Any) -> list[Any]:
    if isinstance(found := cells.nested(context), dict) and "citations" in found:
        # A citation's `id` is often its file's, which several passages share.
        cited = objects(found, "citations")
        return [{"text": at(one, "content"), "source": at(one, "filepath", "url", "id")} for one in cited]
    return [] if not context else context if isinstance(context, list) else [context]


def _retrieval(record: Record, file: File) -> Record:
    judged, found = objects(record, "retrieval_ground_truth"), objects(record, "retrieved_documents")
    grades = {cells.identifier(at(one, "document_id")): at(one, "query_relevance_label") for one in judged}
    if not all(isinstance(at(one, "relevance_score"), int | float) for one in found):
        raise ValueError("field 'retrieved_documents': give each a number as its relevance_score")
    ranked = [at(one, "document_id") for one in sorted(found, key=lambda one: -at(one, "relevance_score"))]
    outcome = {"retrieved_chunks": None if at(record, "retrieved_documents") is None else ranked}
    return without(record, "retrieval_ground_truth", "retrieved_documents") | file.row({"relevance": grades}, outcome)
