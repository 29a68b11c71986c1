"""The files that review writes, and what it remembers while the workbench runs."""

import os
import secrets
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from ragtrace_evaluator.golden.editing import GoldenFile
from ragtrace_evaluator.golden.labelling import LabelsFile
from ragtrace_evaluator.golden.rowfile import Change
from ragtrace_evaluator.index.scores import Index
from ragtrace_evaluator.read.corpus import Corpus
from ragtrace_evaluator.read.inputs import Inputs, TraceInput
from ragtrace_evaluator.read.sources import Location
from ragtrace_evaluator.score.options import Options


class Desk:
    def __init__(self, traces: Sequence[Location], options: Options, labels: str | None) -> None:
        given = os.fspath(options.golden) if isinstance(options.golden, str | os.PathLike) else None
        self._options = options
        self.golden = GoldenFile(given, options.new_reading())
        self.labels = LabelsFile(labels, self.golden.path)
        self.index = Index(traces, replace(options, golden=self.golden.scored))
        # With the traces in the working folder, these two would be read as tables of results.
        self.index.locator.ignored = {self.labels.path.resolve(), self.golden.path.resolve()} - {
            Path(place).resolve() for place in traces
        }
        self.golden.own_labels = lambda: Inputs(options.new_reading()).labels_of(
            TraceInput("", self.index.locator.files)
        )
        self.drawn: set[tuple[str, str]] = set()
        """The requests that the random queue has offered, each with its metric. A label of any other is picked."""
        self.undoable: dict[str, Change] = {}
        self.opinions: dict[tuple[str, str], float | None] = {}
        """By judge and the version of a label's row."""

    def corpus(self) -> Corpus | None:
        """Drafts from documents are reviewed before there is a trace, and so before the index has a plan."""
        return plan.corpus if (plan := self.index.plan) else self._corpus_alone

    @cached_property
    def _corpus_alone(self) -> Corpus | None:
        given = self._options.corpus
        return None if given is None else Inputs(self._options.new_reading()).corpus(given)

    def saved(self, change: Change) -> str:
        """Have it scored. Gives the name by which to undo it."""
        self.undoable[name := secrets.token_hex(8)] = change
        self.rescore()
        return name

    def rescore(self) -> None:
        self.index.use_golden(self.golden.scored)
        self.index.look()
