"""The labels file: one row for each question that a person answered about a request, as `calibrate` reads it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.golden import rowfile
from ragtrace_evaluator.golden.rowfile import Change
from ragtrace_evaluator.judge.calibrate import is_good, is_picked
from ragtrace_evaluator.read.rows import parse_object
from ragtrace_evaluator.read.sources import is_url


class Label(NamedTuple):
    good: bool
    is_picked: bool
    fields: dict[str, Any]
    row: bytes

    @property
    def version(self) -> str:
        return rowfile.version_of(self.row)


class LabelsFile:
    def __init__(self, given: str | None, golden: Path) -> None:
        beside = golden.with_name("answer-labels.jsonl" if golden.name == "labels.jsonl" else "labels.jsonl")
        self.path = beside if given is None else Path(given)
        if given is not None and (is_url(given) or self.path.suffix != ".jsonl"):
            raise InputError(f"--labels {given}: must be a local .jsonl file")
        if self.path.resolve() == golden.resolve():
            raise InputError(f"--labels {self.path}: is the golden set; choose another")

    def labels(self) -> dict[tuple[str, str], Label]:
        """By request and metric. Rows from elsewhere are kept in the file, and left out here."""
        return self._parsed(rowfile.content_of(self.path) or b"")

    def put(
        self, request: str, metric: str, version: str, good: bool, picked: bool, shown: Mapping[str, Any]
    ) -> Change:
        """`shown` is what the judge is to be shown."""

        def decide(content: bytes) -> Change:
            old = self._parsed(content).get((request, metric))
            rowfile.require_version(self.path, before := old.row if old else None, version)
            # What chance once drew stays in the sample. Taking out those that look bad would bias it too.
            marks = {"human_label": int(good), "picked": picked and (old is None or old.is_picked)}
            row = rowfile.with_keys(before, {"request": request, "metric": metric, **marks, **shown})
            return Change(self.path, before, row)

        return rowfile.edit(self.path, decide)

    def _parsed(self, content: bytes) -> dict[tuple[str, str], Label]:
        found = {}
        for number, row in rowfile.rows_in(content):
            fields = parse_object(row, place := f"{self.path}, line {number}")
            if {"request", "metric", "human_label"} <= fields.keys():
                label = Label(is_good(fields["human_label"], place), is_picked(fields.get("picked")), fields, row)
                found[str(fields["request"]), str(fields["metric"])] = label
        return found
