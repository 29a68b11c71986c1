"""LlamaIndex: `EmbeddingQAFinetuneDataset`, which is a golden set and its corpus in one, and `LabelledRagDataset`."""

from typing import Any

from ragtrace_evaluator.read.formats.base import File, Record, Rows, at, keys_of


def recognises(record: Record, keys: set[str]) -> bool:
    return keys >= {"queries", "corpus", "relevant_docs"} or keys >= {"query", "query_by", "reference_answer"}


def rows(records: Rows, file: File) -> Rows:
    for where, record in records:
        if "queries" in keys_of(record):
            yield from file.each(iter([(where, record)]), _pairs)
        else:
            # An example that nobody answered has "" as its reference.
            yield where, {key: None if value == "" else value for key, value in record.items()}


def _pairs(where: str, record: Record, file: File) -> Rows:
    if file.role == "results":
        raise ValueError("is a LlamaIndex dataset, which has no results; give it as --golden, and as --corpus")
    if file.role == "corpus":
        for name, text in _by_id(record, "corpus").items():
            yield f"chunk {name!r}", {"chunk_id": name, "text": text}
        return
    queries, relevant = _by_id(record, "queries"), _by_id(record, "relevant_docs")
    for name in queries | relevant:
        yield f"query {name!r}", {"id": name, "question": queries.get(name), "expected_chunk_ids": relevant.get(name)}


def _by_id(record: Record, name: str) -> dict[str, Any]:
    if not isinstance(found := at(record, name), dict):
        raise ValueError(f"field {name!r}: expected an object whose keys are ids; save it again with save_json")
    return found
