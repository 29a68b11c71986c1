"""A table of results, as Ragas, DeepEval and spreadsheets keep them, read as traces."""

from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read import cells
from ragtrace_evaluator.read.columns import Columns, key_of
from ragtrace_evaluator.read.history import as_messages, asked_before, turns_in
from ragtrace_evaluator.read.labels import DOCUMENT_OF_RESULTS, nests_labels
from ragtrace_evaluator.read.layouts import LABELS_OF_RESULTS, NESTS, RESULTS, Field
from ragtrace_evaluator.read.lines import Reading
from ragtrace_evaluator.read.passages import as_chunk, passages_as_chunks
from ragtrace_evaluator.read.sources import Source
from ragtrace_evaluator.read.tables import Rows, format_of, read_rows
from ragtrace_evaluator.read.text import counted, normalised

_RANKINGS = ("retrieved_chunks", "reranked_chunks", "context_chunks")
_RETRIEVAL = {"contexts", "retrieved_sources", *_RANKINGS}
_OUTCOMES = {"answer", "status", "latency_ms", *_RETRIEVAL}
_LABELS = {"expected_answer", "expected_chunk_ids", "expected_documents", "reference_texts", "relevance"}
_LABELS |= {"expected_behavior", "answerable", "unanswerable"}
_OF_A_CASE = _LABELS | {"must_cite", "forbidden_chunk_ids", "required_points", "must_not_contain"}
_ASKER = {"user_context", "tenant_id", "roles"}
_NO_ATTRIBUTES = LABELS_OF_RESULTS.keys() - {"intent", "difficulty", "answerable", "unanswerable"}
_RETURNED = ("sources", "source_documents", "source_docs")


def is_results_row(row: Mapping[str, Any], reading: Reading) -> bool:
    """Whether a JSON row needs its columns recognised, unlike a line of the contract."""
    found = Columns(RESULTS, "", reading).recognise(row)
    if "schema_version" in row or not _OUTCOMES & set(found.values()):
        return False
    renamed = any(header != name or name == "contexts" for header, name in found.items())
    return renamed or has_labels(row, reading)


def has_labels(row: Mapping[str, Any], reading: Reading) -> bool:
    if not _LABELS.isdisjoint(labels_layout(row, "", reading).recognise(row).values()):
        return True
    keys = {key_of(key): value for key, value in row.items()}
    return any(keys.get(key) for key in DOCUMENT_OF_RESULTS) or any(nests_labels(keys.get(key)) for key in NESTS)


def _returned_sources(row: Mapping[str, Any], reading: Reading) -> str | None:
    """A column such as `sources` is what the app returned if no other is, or if the labels are elsewhere."""
    keys = {key_of(key) for key in row} - {key_of(wanted) for wanted in reading.columns.values()}
    if (key := next((key for key in _RETURNED if key in keys), None)) is None:
        return None
    rest = [header for header in row if key_of(header) != key]
    retrieved = not _RETRIEVAL.isdisjoint(Columns(RESULTS, "", reading).recognise(rest).values())
    labelled = "expected_documents" in Columns(LABELS_OF_RESULTS, "", reading).recognise(rest).values()
    return key if labelled or not retrieved else None


def _with_alias(field: Field, alias: str) -> Field:
    return field._replace(aliases=f"{field.aliases} {alias}")


def results_layout(row: Mapping[str, Any], source: object, reading: Reading) -> Columns:
    layout = dict(RESULTS)
    if returned := _returned_sources(row, reading):
        layout["retrieved_sources"] = _with_alias(layout["retrieved_sources"], returned)
    return Columns(layout, source, reading)


def labels_layout(row: Mapping[str, Any], source: object, reading: Reading) -> Columns:
    layout = dict(LABELS_OF_RESULTS)
    if "retrieval_context" in map(key_of, row):  # DeepEval's `context` is then the ideal one
        layout["reference_texts"] = _with_alias(layout["reference_texts"], "context")
    if returned := _returned_sources(row, reading):
        kept = [name for name in layout["expected_documents"].aliases.split() if name != returned]
        layout["expected_documents"] = layout["expected_documents"]._replace(aliases=" ".join(kept))
    return Columns(layout, source, reading, of_results=True)


def labels_text(row: Mapping[str, Any], names: Mapping[Any, str]) -> str:
    """What tells apart two rows that ask the same. Empty for a row without labels."""
    found = {name: row.get(key) for key, name in names.items() if name in _OF_A_CASE or name in _ASKER}
    found |= {key_of(key): value for key, value in row.items() if key_of(key) in DOCUMENT_OF_RESULTS}
    for key in (key for key, name in names.items() if name == "history"):
        found["history"] = asked_before(turns_in(row.get(key))) or None
    return "\n".join(
        f"{name} {normalised(str(found[name]))}" for name in sorted(found) if found[name] not in (None, "")
    )


def result_rows(source: Source, reading: Reading) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each row in the contract's shape, with its place."""
    rows = read_rows(source, Columns(RESULTS, source, reading), reading)
    if (first := next(rows, None)) is None:
        return
    columns, labels = results_layout(first[1], source, reading), labels_layout(first[1], "", reading.fresh())
    names = columns.names(first[1])
    if not _OUTCOMES & set(names.values()):
        advice = columns.misnamed() or "a golden set needs --golden, and other names need --column answer=NAME"
        raise InputError(f"{source}, {first[0]}: has no column of answers or retrieved chunks; {advice}")
    label_columns = {key for key, name in labels.recognise(first[1]).items() if name in _NO_ATTRIBUTES}
    rows = chain([first], rows)
    if format_of(source, reading) in ("csv", "xlsx"):
        rows = _blanks_as_nothing(rows, names, source, reading)
    for where, row in rows:
        place = f"{source}, {where}"
        try:
            fields, others = columns.read(row, place)
            if reading.repeats and (ids := reading.repeats.get(normalised(str(fields.get("question"))))):
                own = labels_text(wide := labels.widened(row), labels.names(wide))
                fields.setdefault("query_id", ids.get(own) if own else next(iter(ids.values())))
            yield place, as_trace(fields, {k: v for k, v in others.items() if k not in label_columns}, place)
        except InputError as error:
            reading.reject(error)


def _blanks_as_nothing(rows: Rows, names: Mapping[Any, str], source: Source, reading: Reading) -> Rows:
    """A table cannot write null. Where other rows have a value, a blank says that the app returned nothing."""
    groups = [[key for key, name in names.items() if name in group] for group in (_RETRIEVAL, {"answer"})]
    errors = [key for key, name in names.items() if name == "error"]
    unfilled, early = {key for group in groups for key in group}, []
    for entry in rows:
        early.append(entry)
        if not (unfilled := {key for key in unfilled if entry[1].get(key) is None}):
            break
    groups, blanks = [[key for key in group if key not in unfilled] for group in groups], [0, 0]
    for where, row in chain(early, rows):
        for kind, group in enumerate(groups):
            if group and all(row.get(key) is None for key in (*group, *errors)):
                row |= dict.fromkeys(group, "")
                blanks[kind] += 1
        yield where, row
    for group, count, meaning in zip(groups, blanks, ("nothing retrieved", "an empty answer"), strict=True):
        if count:
            reading.warn(f"{source}: {str(group[0])!r} is blank in {counted(count, 'row')}, which counts as {meaning}")


def as_trace(fields: dict[str, Any], others: dict[str, Any], place: str) -> dict[str, Any]:
    for name in _RANKINGS:
        if isinstance(fields.get(name), list):
            fields[name] = [as_chunk(item) or item if isinstance(item, dict) else item for item in fields[name]]
    if (history := fields.pop("history", None)) is not None:
        if (turns := turns_in(history)) is not None:
            fields["history"] = as_messages(turns)
        else:
            others = {**others, "history": str(history) if isinstance(history, cells.Cell) else history}
    sources = fields.pop("retrieved_sources", None)
    if (passages := fields.pop("contexts", None)) is not None:
        ids = fields.get("context_chunks") or fields.get("retrieved_chunks")
        chunks = fields["context_chunks"] = passages_as_chunks(passages, ids, sources, place)
        if (retrieved := fields.get("retrieved_chunks")) is None or (isinstance(retrieved, list) and "" in retrieved):
            fields["retrieved_chunks"] = chunks if len(retrieved or passages) == len(passages) else retrieved
    elif isinstance(sources, list):
        ids = fields.get("retrieved_chunks", sources)
        if isinstance(ids, list) and len(ids) == len(sources):
            given = [item if isinstance(item, dict) else {"source": item} for item in sources]
            fields["retrieved_chunks"] = passages_as_chunks(given, ids, None, place)
    if isinstance(fields.get("latency_ms"), int | float):
        fields["latency_ms"] = {"end_to_end": fields["latency_ms"]}
    if others and isinstance(fields.get("attributes", {}), dict):
        fields["attributes"] = others | fields.get("attributes", {})
    return fields
