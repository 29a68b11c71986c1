"""Recognise a file's columns under their usual names."""

import difflib
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from ragtrace_evaluator.errors import InputError, nearest
from ragtrace_evaluator.read import cells
from ragtrace_evaluator.read.lines import Reading


class Field(NamedTuple):
    parse: Callable[[Any], Any]
    aliases: str = ""
    """Other names, the likeliest first."""


Layout = Mapping[str, Field]

_ID = "query_id question_id validation_question_id case_id test_id qid"
_QUESTION = Field(cells.text, "query user_input validation_question input query_text question_text prompt")
_REFERENCE = (
    "reference reference_answer ground_truth ground_truths expected_output correct_answer gold_answer ideal_answer"
)
_ANSWER = Field(cells.text, "response actual_output model_answer generated_answer prediction output")
_CONTEXTS = Field(cells.texts, "retrieved_contexts retrieval_context retrieved_context passages")
_USER = {
    "user_context": Field(cells.structured),
    "tenant_id": Field(cells.identifier, "tenant"),
    "roles": Field(cells.identifiers),
}

LABELS_OF_RESULTS: Layout = {
    "id": Field(cells.identifier, _ID),
    "question": _QUESTION,
    "expected_answer": Field(cells.answers, _REFERENCE),
    "expected_behavior": Field(cells.text, "expected_behaviour"),
    "expected_chunk_ids": Field(
        cells.identifiers,
        "correct_chunks relevant_ids relevant_chunk_ids relevant_chunks expected_chunks expected_ids gold_ids "
        "reference_context_ids expected_chunk_id relevant_doc_ids relevant_docs required_source_ids",
    ),
    "expected_documents": Field(cells.identifiers, "expected_sources"),
    "reference_texts": Field(cells.texts, "reference_contexts reference_context ground_truth_contexts"),
    "relevance": Field(cells.structured),
    "must_cite": Field(cells.identifiers),
    "forbidden_chunk_ids": Field(cells.identifiers),
    "required_points": Field(cells.identifiers),
    "must_not_contain": Field(cells.identifiers),
    "tags": Field(cells.identifiers, "tag category categories"),
    "difficulty": Field(cells.text),
    "intent": Field(cells.text),
    "notes": Field(cells.text, "note comments"),
    "metadata": Field(cells.structured, "additional_metadata"),
    "source": Field(cells.text),
    "human_validated": Field(cells.flag),
    **_USER,
}
"""In a table of results, `answer` and `context` are what the app gave. In a golden set they are what it should."""
GOLDEN: Layout = {
    **LABELS_OF_RESULTS,
    "expected_answer": Field(cells.answers, f"{_REFERENCE} answer answers"),
    "reference_texts": Field(cells.texts, f"{LABELS_OF_RESULTS['reference_texts'].aliases} context"),
}
RESULTS: Layout = {
    "query_id": Field(cells.identifier, f"id {_ID}"),
    "question": _QUESTION,
    "answer": _ANSWER,
    "contexts": Field(cells.texts, f"{_CONTEXTS.aliases} context"),
    "retrieved_chunks": Field(
        cells.identifiers, "retrieved_ids retrieved_chunk_ids retrieved_context_ids retrieved_docs"
    ),
    "reranked_chunks": Field(cells.identifiers, "reranked_ids"),
    "context_chunks": Field(cells.identifiers, "context_ids"),
    "citations": Field(cells.identifiers, "cited_ids"),
    "config_id": Field(cells.identifier, "config experiment"),
    "latency_ms": Field(lambda value: cells.structured(value) if str(value)[0] == "{" else cells.number(value)),
    "cost_usd": Field(cells.number, "cost"),
    "confidence": Field(cells.number),
    "tags": Field(cells.identifiers),
    **dict.fromkeys(("trace_id", "replay_of"), Field(cells.identifier)),
    **dict.fromkeys(("timestamp", "status", "error", "behavior", "expected_behavior_observed"), Field(cells.text)),
    **dict.fromkeys(("claims", "lanes", "tokens", "versions", "attributes", "altered"), Field(cells.structured)),
    **_USER,
}
CORPUS: Layout = {
    "chunk_id": Field(cells.identifier, "id passage_id node_id doc_id docid"),
    "text": Field(cells.text, "content page_content contents passage body chunk_text"),
    "document_id": Field(cells.identifier, "doc_id document"),
    "version": Field(cells.text, "document_version"),
    "current": Field(cells.flag, "is_current"),
    "permitted": Field(cells.flag),
    "tenant_id": Field(cells.identifier, "tenant"),
    "acl_roles": Field(cells.identifiers, "roles allowed_roles"),
}
JUDGED: Layout = {
    "id": Field(cells.identifier, f"{_ID} trace_id"),
    "question": _QUESTION,
    "answer": _ANSWER,
    "expected_answer": Field(cells.answers, _REFERENCE),
    "contexts": RESULTS["contexts"],
    "label": Field(cells.text, "human_label faithful correct is_correct is_faithful verdict"),
}
_ALL_FIELDS = {*GOLDEN, *RESULTS, *CORPUS, *JUDGED}


def key_of(header: object) -> str:
    return re.sub(r"[\W_]+", "_", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", str(header))).strip("_").lower()


class Columns:
    """Turns one file's rows into a layout's fields."""

    def __init__(self, layout: Layout, source: object, reading: Reading) -> None:
        for name in reading.columns:
            if name not in _ALL_FIELDS:
                raise InputError(f"--column {name}=...: there is no such field{nearest(name, _ALL_FIELDS)}")
        self._layout, self._source, self._reading = layout, str(source), reading
        self._known: dict[tuple[Any, ...], dict[Any, str]] = {}

    def recognise(self, headers: Iterable[Any]) -> dict[Any, str]:
        """Header to field."""
        free = {key_of(header): header for header in headers}
        found = {}
        for name, wanted in self._reading.columns.items():
            if name in self._layout and key_of(wanted) in free:
                found[free.pop(key_of(wanted))] = name
        for name, field in self._layout.items():
            if name not in found.values():
                options = [key for key in (name, *field.aliases.split()) if key == name or key not in self._layout]
                if (key := next((key for key in options if key in free), None)) is not None:
                    found[free.pop(key)] = name
        return found

    def read(self, row: Mapping[Any, Any], place: str) -> tuple[dict[str, Any], dict[str, Any]]:
        """The fields that have a value, and the other columns."""
        if (names := self._known.get(headers := tuple(row))) is None:
            names = self._known[headers] = self.recognise(headers)
            if renamed := {name: str(header) for header, name in names.items() if key_of(header) != name}:
                self._reading.chosen.setdefault(self._source, {}).update(renamed)
            self._warn_of_typos(headers, names)
        fields, others = {}, {}
        for header, value in row.items():
            if value is None:
                continue
            if (name := names.get(header)) is None:
                others[str(header).strip()] = cells.text(value) if isinstance(value, cells.Cell) else value
                continue
            barred = key_of(header) in ("retrieval_context", "context") and "actual_output" in map(key_of, headers)
            try:
                parsed = (cells.barred_texts if barred else self._layout[name].parse)(value)
            except ValueError as error:
                raise InputError(f"{place}: field {str(header)!r}: {error}") from None
            if parsed is not None:
                fields[name] = parsed
        if user := {
            key: fields.pop(key) for key in ("tenant_id", "roles") if key in fields and "roles" in self._layout
        }:
            given = fields.get("user_context", {})
            fields["user_context"] = user | given if isinstance(given, dict) else given
        return fields, others

    def _warn_of_typos(self, headers: Iterable[Any], names: Mapping[Any, str]) -> None:
        """A misspelt label would turn its check off without a word."""
        unused = [name for name in self._layout if name not in names.values()]
        for header in headers:
            if header not in names and key_of(header) not in _ALL_FIELDS:
                for name in difflib.get_close_matches(key_of(header), unused, n=1, cutoff=0.88):
                    advice = f"if it means {name}, give --column {name}={header}"
                    self._reading.warn(f"{self._source}: {str(header)!r} is not read; {advice}")
