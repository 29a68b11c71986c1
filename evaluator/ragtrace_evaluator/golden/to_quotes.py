"""Rewrite a golden set's chunk ids as quotes, which survive re-chunking."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import replace

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.golden.check import Problem
from ragtrace_evaluator.measure.labelling import CorpusDocuments, is_quote, may_name_document
from ragtrace_evaluator.read.columns import Columns
from ragtrace_evaluator.read.corpus import Corpus
from ragtrace_evaluator.read.golden import REJECTED, GoldenCase, GoldenSet
from ragtrace_evaluator.read.layouts import GOLDEN
from ragtrace_evaluator.read.lines import Reading
from ragtrace_evaluator.read.sources import Source
from ragtrace_evaluator.read.tables import read_rows
from ragtrace_evaluator.read.text import counted
from ragtrace_evaluator.report.files import replacing
from ragtrace_exporters.contract import BEHAVIORS

_LABELS = ("expected_chunk_ids", "relevance", "reference_texts", "must_cite")


class Converted(NamedTuple):
    quotes: int
    problems: list[Problem]


def write_as_quotes(golden: GoldenSet, source: Source, corpus: Corpus, out: Path, reading: Reading) -> Converted:
    if out.suffix != ".jsonl":
        raise InputError(f"--to-quotes {out}: must be a .jsonl file")
    if not any(chunk.text for chunk in corpus.chunks.values()):
        raise InputError("--to-quotes needs the chunks' text, and the corpus has none; add a text column")
    columns = Columns(GOLDEN, source, quiet := reading.fresh())
    try:
        rows = [row for _, row in read_rows(source, columns, quiet)]
    except InputError:
        rows = []
    rejected = [row for row in rows if row.get("reviewed") == REJECTED]
    rows = [row for row in rows if row.get("reviewed") != REJECTED]
    converter, lines = _Converter(corpus), []
    for position, case in enumerate(golden):
        new = converter.convert(case, f"{golden.place(position)} ({case.id})")
        line = _in_own_words(rows[position], columns, new) if len(rows) == len(golden) else None
        lines.append(line or _encoded(msgspec.to_builtins(new)))
    with replacing(out) as file:
        file.writelines(f"{line}\n" for line in (*lines, *map(_encoded, rejected)))
    problems = converter.problems
    if graded := converter.graded:
        problems.append(Problem(False, f"{counted(graded, 'case')} lost their grades: every quote counts the same"))
    if barred := converter.barred:
        told = f"{counted(barred, 'case')} still forbid chunks by id; name their documents instead"
        problems.append(Problem(False, told))
    return Converted(converter.quotes, problems)


class _Converter:
    def __init__(self, corpus: Corpus) -> None:
        self._chunks, self._documents = corpus.chunks, CorpusDocuments(corpus)
        self.problems: list[Problem] = []
        self.quotes = self.graded = self.barred = 0

    def convert(self, case: GoldenCase, place: str) -> GoldenCase:
        grades = case.relevance or {}
        required = case.expected_chunk_ids or tuple(name for name, grade in grades.items() if grade >= 1)
        behavior = BEHAVIORS[case.expected_behavior]
        forbidden = (*case.forbidden_chunk_ids, *(required if behavior == "permission_denied" else ()))
        self.barred += any(name in self._chunks for name in forbidden)
        if behavior != "answer":
            return case
        cited = [name for name in case.must_cite if name in self._chunks or not is_quote(name)]
        texts = {name: self._text(name, place) for name in dict.fromkeys([*required, *cited])}
        must_cite = []
        for name in case.must_cite:
            if (text := texts.get(name)) and not is_quote(text):
                self.problems.append(Problem(True, f"{place}: {name} is too short to quote in must_cite; it stays"))
            must_cite.append(text if text and is_quote(text) else name)
        case = replace(case, must_cite=tuple(dict.fromkeys(must_cite)))
        if not (quotes := [text for name in required if (text := texts[name])]):
            return case
        self.quotes += len(quotes)
        self.graded += len({grades.get(name, 1) for name in required}) > 1 or any(
            grade > 0 and name not in required for name, grade in grades.items()
        )
        return replace(
            case,
            expected_chunk_ids=tuple(name for name in required if not texts[name]),
            relevance=None,
            reference_texts=tuple(dict.fromkeys([*case.reference_texts, *quotes])),
        )

    def _text(self, name: str, place: str) -> str | None:
        chunk = self._chunks.get(name)
        if chunk and chunk.current and (text := (chunk.text or "").strip()):
            return text
        if chunk or not (may_name_document(name) and self._documents.find(name)):
            fault = "is not in the corpus" if not chunk else "has no text" if chunk.current else "is no longer current"
            self.problems.append(Problem(True, f"{place}: {name} {fault}, so it stays an id; quote its passage"))
        return None


def _in_own_words(row: Mapping[str, Any], columns: Columns, case: GoldenCase) -> str | None:
    """The row with its own keys and the new labels, if that reads back as the case with no flags."""
    names = columns.names(row)
    kept = {key: value for key, value in row.items() if names.get(key) not in _LABELS}
    line = _encoded(kept | {name: value for name in _LABELS if (value := getattr(case, name))})
    again = GoldenSet()
    again.begin("")
    try:
        again.add_row(json.loads(line), "", Columns(GOLDEN, "", Reading()))
    except InputError:
        return None
    same_id = again.ids_are_rows == ("id" not in names.values())
    return line if same_id and replace(again[0], id=case.id) == case else None


def _encoded(row: Mapping[str, Any]) -> str:
    return json.dumps(row, ensure_ascii=False, default=str)
