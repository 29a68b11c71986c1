"""A table of results, as Ragas, DeepEval and spreadsheets keep them, read as traces."""

from collections.abc import Iterator, Mapping
from typing import Any

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read.columns import LABELS_OF_RESULTS, RESULTS, Columns, key_of
from ragtrace_evaluator.read.lines import Reading
from ragtrace_evaluator.read.sources import Source
from ragtrace_evaluator.read.tables import read_rows
from ragtrace_exporters.contract import text_hash

_OUTCOMES = {"answer", "contexts", "retrieved_chunks", "context_chunks", "reranked_chunks", "status", "latency_ms"}
_LABELS = {"expected_answer", "expected_chunk_ids", "reference_texts", "relevance", "expected_behavior"}


def is_results_row(row: Mapping[str, Any], reading: Reading) -> bool:
    """Whether a JSON row needs its columns recognised, unlike a line of the contract."""
    found = Columns(RESULTS, "", reading).recognise(row)
    if "schema_version" in row or not _OUTCOMES & set(found.values()):
        return False
    renamed = any(header != name or name == "contexts" for header, name in found.items())
    return renamed or has_labels(row, reading)


def has_labels(row: Mapping[str, Any], reading: Reading) -> bool:
    return not _LABELS.isdisjoint(labels_layout(row, "", reading).recognise(row).values())


def labels_layout(row: Mapping[str, Any], source: object, reading: Reading) -> Columns:
    layout = dict(LABELS_OF_RESULTS)
    if "retrieval_context" in map(key_of, row):  # DeepEval's `context` is then the ideal one
        layout["reference_texts"] = layout["reference_texts"]._replace(aliases="reference_contexts context")
    return Columns(layout, source, reading)


def result_rows(source: Source, reading: Reading) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each row in the contract's shape, with its place."""
    columns, labels = Columns(RESULTS, source, reading), Columns(LABELS_OF_RESULTS, "", reading)
    label_columns = None
    for where, row in read_rows(source, columns, reading):
        place = f"{source}, {where}"
        if label_columns is None:
            label_columns = set(labels.recognise(row)) - {"intent", "difficulty"}
            if not _OUTCOMES & set(columns.recognise(row).values()):
                raise InputError(
                    f"{place}: has no column of answers or retrieved chunks; a golden set needs --golden, "
                    "and other names need --column answer=NAME"
                )
        try:
            fields, others = columns.read(row, place)
            yield place, as_trace(fields, {k: v for k, v in others.items() if k not in label_columns}, place)
        except InputError as error:
            reading.reject(error)


def as_trace(fields: dict[str, Any], others: dict[str, Any], place: str) -> dict[str, Any]:
    if (passages := fields.pop("contexts", None)) is not None:
        chunks = _chunks(passages, fields.get("context_chunks") or fields.get("retrieved_chunks"), place)
        fields["context_chunks"] = chunks
        fields.setdefault("retrieved_chunks", chunks)
    if isinstance(fields.get("latency_ms"), int | float):
        fields["latency_ms"] = {"end_to_end": fields["latency_ms"]}
    if others and isinstance(fields.get("attributes", {}), dict):
        fields["attributes"] = others | fields.get("attributes", {})
    return fields


def _chunks(passages: Any, ids: Any, place: str) -> list[dict[str, Any]]:
    if not isinstance(passages, list):
        raise InputError(f"{place}: field 'contexts': expected a list of passages")
    named = ids if isinstance(ids, list) and len(ids) == len(passages) else [None] * len(passages)
    chunks: dict[str, dict[str, Any]] = {}
    for passage, name in zip(passages, named, strict=True):
        item = passage if isinstance(passage, dict) else {"text": passage}
        text = next((item[key] for key in ("text", "page_content", "content", "snippet") if key in item), None)
        name = name.get("chunk_id") if isinstance(name, dict) else name
        chunk_id = next((found for found in (name, item.get("chunk_id"), item.get("id")) if found is not None), None)
        if not isinstance(text, str) and chunk_id is None:
            raise InputError(f"{place}: field 'contexts': each passage must be text, or have text or an id")
        chunk_id = text_hash(str(text))[:19] if chunk_id is None else chunk_id
        chunks.setdefault(str(chunk_id), {"chunk_id": chunk_id, "text": text, "score": item.get("score")})
    return list(chunks.values())
