"""The golden set as a reviewer changes it: one row at a time, in the team's own column names."""

import os
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from ragtrace_evaluator.errors import InputError, public_name
from ragtrace_evaluator.golden import rowfile
from ragtrace_evaluator.golden.appending import key_of_question
from ragtrace_evaluator.golden.rowfile import Change
from ragtrace_evaluator.read import trec
from ragtrace_evaluator.read.columns import Columns
from ragtrace_evaluator.read.golden import REJECTED, GoldenCase, GoldenSet, is_unreviewed
from ragtrace_evaluator.read.golden_files import reviewed_copy
from ragtrace_evaluator.read.history import as_messages, history_of
from ragtrace_evaluator.read.inputs import Inputs
from ragtrace_evaluator.read.labels import tidied
from ragtrace_evaluator.read.layouts import GOLDEN
from ragtrace_evaluator.read.lines import Reading, head
from ragtrace_evaluator.read.ranges import can_split
from ragtrace_evaluator.read.rows import convert, parse_object
from ragtrace_evaluator.read.sources import Source, is_url
from ragtrace_evaluator.read.tables import format_of
from ragtrace_exporters.contract import Trace

Edit = Callable[[GoldenCase], Mapping[str, Any]]
"""Gives the fields to set."""


class Entry(NamedTuple):
    case: GoldenCase
    row: bytes

    @property
    def version(self) -> str:
        return rowfile.version_of(self.row)


class Cases:
    """One reading of the file."""

    def __init__(self, content: bytes, path: Path, reading: Reading) -> None:
        self.content, self._golden = content, GoldenSet()
        self._golden.begin(path)
        columns, rows = Columns(GOLDEN, path, reading.fresh()), dict[str, bytes]()
        for number, row in rowfile.rows_in(content):
            size = len(self._golden)
            name = self._golden.add_row(parse_object(row, f"{path}, line {number}"), f"line {number}", columns)
            if len(self._golden) > size or name not in rows:  # a rejected row may share a case's id
                rows[name] = row
        self.entries = {case.id: Entry(case, rows[case.id]) for case in (*self._golden.rejected, *self._golden)}
        self.drafts = [entry for entry in self.entries.values() if is_unreviewed(entry.case)]

    def of(self, trace: Trace) -> Entry | None:
        """Its case, or one that asks the same: a second would leave traces without an id fitting both."""
        if (position := self._golden.find(trace)) >= 0:
            return self.entries[self._golden[position].id]
        if trace.query_id not in (None, "") and not self._golden.ids_are_rows and str(trace.query_id) in self.entries:
            return self.entries[str(trace.query_id)]
        key = key_of_question(trace.question or "", trace.user_context, history_of(trace) or ())
        return self._by_question.get(key) or self.entries.get(f"case-{key}")

    @cached_property
    def _by_question(self) -> dict[str, Entry]:
        asked = (entry for entry in self.entries.values() if entry.case.question)
        return {key_of_question(e.case.question or "", e.case.user_context, e.case.history): e for e in asked}


class GoldenFile:
    def __init__(self, given: str | None, reading: Reading) -> None:
        self.given, self._reading = given, reading
        self.is_copy = given is not None and not _can_be_edited(given, reading)
        self.path = reviewed_copy(given) if given and self.is_copy else Path(given or "golden.jsonl")
        self.own_labels: Callable[[], GoldenSet | None] = lambda: None
        """Those in a table of results. Without a golden set, the new one starts from them."""
        self._doubts: list[str] = []
        """Such as a guessed encoding, which the copy would make lasting."""
        self._read = Cases(b"", self.path, reading)

    @property
    def scored(self) -> str:
        """The golden set to score against."""
        return self.given if self.given and self.is_copy and not self.path.exists() else str(self.path)

    def notice(self) -> str:
        """Where edits go."""
        if not self.is_copy:
            return f"Cases are saved to {self.path}" + ("." if self.given else " in the working folder (no --golden).")
        told = f"{public_name(self.given)} is never rewritten. "
        if not self.path.exists():
            told += f"Your first edit copies its cases to {self.path}, which is scored from then on."
            return " ".join([told, *(f"Check first: {doubt}." for doubt in self._doubts[:3])])
        told += f"Cases are saved to {self.path} and scored from there: give that file as --golden from now on."
        is_newer = os.path.isfile(str(self.given)) and os.path.getmtime(str(self.given)) > self.path.stat().st_mtime
        return told + f" {self.given} has changed since, and those changes are not in the copy." * is_newer

    def cases(self) -> Cases:
        content = rowfile.content_of(self.path)
        return self._parsed(self._start() if content is None else content)

    def change(self, subject: str | Trace, version: str, edit: Edit) -> Change:
        """`subject` is a case's id, or a request, whose case is made if it has none."""

        def decide(content: bytes) -> Change:
            cases = self._parsed(content)
            entry = cases.entries.get(subject) if isinstance(subject, str) else cases.of(subject)
            rowfile.require_version(self.path, entry.row if entry else None, version)
            if entry is not None:
                return Change(self.path, entry.row, self._edited(entry.row, edit(entry.case)))
            if isinstance(subject, str):
                raise InputError(f"{self.path}: has no case {subject!r}")
            new = _new_case(subject, cases)
            return Change(self.path, None, self._edited(None, {**new, **edit(convert(new, GoldenCase, "the case"))}))

        return rowfile.edit(self.path, decide, self._start)

    def _parsed(self, content: bytes) -> Cases:
        if (read := self._read).content != content:
            read = self._read = Cases(content, self.path, self._reading)
        return read

    def _edited(self, row: bytes | None, fields: Mapping[str, Any]) -> bytes:
        columns, place = Columns(GOLDEN, self.path, self._reading.fresh()), str(self.path)
        old = parse_object(row, place) if row else {}
        own = {name: key for key, name in columns.recognise(old).items() if not columns.is_vague(key, name)}
        edited = rowfile.with_keys(row, {own.get(name) or self._header(name): v for name, v in fields.items()})
        read = self._fields(edited)
        for name, value in fields.items():
            if name in ("expected_answer", "reference_texts", "expected_behavior") and bool(read.get(name)) != bool(
                value
            ):
                raise InputError(f"{self.path}: another column of this case decides its {name}; edit the file itself")
        return edited

    def _fields(self, row: bytes) -> dict[str, Any]:
        columns = Columns(GOLDEN, self.path, self._reading.fresh())
        return tidied(parse_object(row, str(self.path)), columns, str(self.path))[0]

    def _header(self, name: str) -> str:
        return self._reading.columns.get(name) or name

    def _start(self) -> bytes:
        if self.given is None:
            golden = self.own_labels()
        else:
            reading = self._reading.fresh()
            golden = Inputs(reading).golden(self.given, may_be_empty=True) if self.is_copy else None
            self._doubts = list(reading.warnings)
        if golden is None:
            return b""
        if golden.is_trec:
            raise InputError(f"{self.given}: TREC judgements cannot be reviewed; give a golden set with questions")
        rows = [self._copied(case, golden.is_numbered(position)) for position, case in enumerate(golden)]
        return b"".join(row + b"\n" for row in (*rows, *(self._copied(case, False) for case in golden.rejected)))

    def _copied(self, case: GoldenCase, is_numbered: bool) -> bytes:
        """A case that had no id gets none, so that traces still find it by its question."""
        fields = {k: v for k, v in msgspec.to_builtins(case).items() if not (k == "id" and is_numbered)}
        metadata = fields.pop("metadata", {})
        named = {self._header(name): value for name, value in fields.items()}
        nested = rowfile.with_keys(None, named | ({"metadata": metadata} if metadata else {}))
        # Other columns stay columns, unless they would then be read as something else.
        flat = rowfile.with_keys(None, named | {key: value for key, value in metadata.items() if key not in named})
        try:
            return flat if self._fields(flat) == self._fields(nested) else nested
        except InputError:
            return nested


def _can_be_edited(given: str, reading: Reading) -> bool:
    if is_url(given) or "*" in given or given == "-":
        return False
    if not os.path.exists(given):
        if not given.endswith((".jsonl", ".ndjson")):
            raise InputError(f"--golden {given}: there is no such file; to start a golden set, name a .jsonl file")
        return True
    source, quiet = Source(given, given), reading.fresh()
    is_lines = os.path.isfile(given) and format_of(source, quiet) == "jsonl" and can_split(source, quiet)
    return is_lines and not trec.is_qrels(head(source, quiet))


def _new_case(trace: Trace, cases: Cases) -> dict[str, Any]:
    if not (trace.question or "").strip() or {"question", "history"} & set(trace.altered or ()):
        raise InputError("This request's question is missing, masked or cut, so it cannot become a golden case.")
    history, name = history_of(trace) or [], "" if trace.query_id is None else str(trace.query_id)
    if not name or name in cases.entries:
        name = f"case-{key_of_question(trace.question or '', trace.user_context, history)}"
    user = {key: value for key, value in (trace.user_context or {}).items() if key in ("tenant_id", "roles")}
    fields = {"id": name, "question": trace.question, "history": as_messages(history), "user_context": user}
    return {key: value for key, value in fields.items() if value}


def accepted(case: GoldenCase) -> dict[str, Any]:
    tags = [tag for tag in case.tags if tag != "unreviewed"]
    return {"reviewed": True} | ({"tags": tags} if len(tags) < len(case.tags) else {})


def rejected(case: GoldenCase) -> dict[str, Any]:
    """The row stays, which is what keeps `draft` and `promote` from bringing it back."""
    if not is_unreviewed(case):
        raise InputError("Only a draft can be rejected. To drop another case, delete its row.")
    return {"reviewed": REJECTED}


def unanswerable(case: GoldenCase) -> dict[str, Any]:
    """Without the labels that say otherwise, which would fail retrieval for missing what is not there."""
    labels = ("expected_chunk_ids", "reference_texts", "expected_documents", "must_cite", "required_points")
    emptied: dict[str, Any] = {name: [] for name in labels if getattr(case, name)}
    emptied |= {name: None for name in ("expected_answer", "relevance") if getattr(case, name)}
    return {"expected_behavior": "abstain", **emptied}
