"""Ragas: test sets of 0.1 and later, and conversations. Its results are an ordinary table."""

import re
from typing import Any

from ragtrace_evaluator.read import cells
from ragtrace_evaluator.read.columns import key_of
from ragtrace_evaluator.read.formats.base import File, Record, Rows, at, objects, without
from ragtrace_evaluator.read.formats.chat import exchanges, role_of
from ragtrace_evaluator.read.layouts import RESULTS

_OF_0_1 = ("ground_truth", "ground_truths", "evolution_type", "episode_done")
_OF_A_RUN = ("answer", *RESULTS["answer"].aliases.split(), "reference_contexts", "reference_texts")
_NO_REFERENCE = ("the answer to given question is not present in context", "nan")
_HOP = re.compile(r"\A<\d+-hop>\s*")


def recognises(record: Record, keys: set[str]) -> bool:
    return "user_input" in keys or (keys >= {"question", "contexts"} and not keys.isdisjoint(_OF_0_1))


def rows(records: Rows, file: File) -> Rows:
    return file.each(records, _sample)


def _sample(where: str, record: Record, file: File) -> Rows:
    headers = {key_of(key): key for key in record}
    asked = cells.nested(record.get(headers.get("user_input")))
    if isinstance(asked, list) and any(map(role_of, asked)):
        yield from _conversation(where, record, file)
        return
    row = dict(record)
    if "reference_contexts" in headers and "-hop>" in str(given := row[headers["reference_contexts"]]):
        row[headers["reference_contexts"]] = [_without_hop(quote) for quote in cells.texts(given)]
    if str(row.get(headers.get("ground_truth"))).lower().rstrip(".") in _NO_REFERENCE:
        row[headers["ground_truth"]] = None
        file.leave(where, "Ragas found no reference answer, so the case has none; write one")
    # In a test set of 0.1, `contexts` is what the question was made from. Beside an answer, it is what was retrieved.
    if "contexts" in headers and headers.keys().isdisjoint(_OF_A_RUN) and not file.is_mapped("contexts"):
        if file.role == "golden" and "reference_texts" not in file.reading.columns:
            row["reference_texts"] = row.pop(headers["contexts"])
        elif file.role == "results" and "evolution_type" in headers and "answer" not in file.reading.columns:
            raise ValueError("is a Ragas test set, which has no results; give it as --golden")
    yield where, row


def _without_hop(quote: Any) -> Any:
    """The marker that Ragas puts before each passage of a multi-hop question is in no document."""
    return _HOP.sub("", quote) if isinstance(quote, str) else quote


def _conversation(where: str, record: Record, file: File) -> Rows:
    if at(record, "reference"):
        file.leave(where, "the reference is of a whole conversation, and is not checked")
    others = without(record, "user_input", "reference", "id")
    for turn in exchanges(where, objects(record, "user_input"), file):
        yield (
            turn.where,
            others | file.row({"question": turn.question, "history": turn.history}, {"answer": turn.answer}),
        )
