"""Resolve the arguments of `evaluate`, each a path or data in memory, and remember the files."""

import contextlib
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read.copies import Copies
from ragtrace_evaluator.read.corpus import Corpus, given_corpus, read_corpus
from ragtrace_evaluator.read.feedback import files_beside, read_feedback
from ragtrace_evaluator.read.golden import GoldenCase, GoldenSet
from ragtrace_evaluator.read.golden_files import given_golden, labels_in_results, read_golden
from ragtrace_evaluator.read.lines import Reading
from ragtrace_evaluator.read.sources import Location, Source, expand
from ragtrace_evaluator.read.tables import SUFFIXES
from ragtrace_evaluator.read.traces import batched, given_traces, kind_of, read_traces
from ragtrace_exporters.contract import Feedback, Trace

Traces = Location | Iterable[Location] | Iterable[Trace | Mapping[str, Any]]
Golden = Location | Iterable[GoldenCase | Mapping[str, Any]]
Chunks = Location | Iterable[Location] | Iterable[Mapping[str, Any]]

TRACE_SUFFIXES = (".jsonl", ".ndjson", ".pb", ".binpb")
_SAMPLED, _SAMPLED_FILES = 500, 20


@dataclass
class TraceInput:
    """Files, each with its kind, or traces in memory."""

    name: str
    files: list[tuple[Source, str]]
    given: Iterable[Trace | Mapping[str, Any]] = ()

    def batches(self, reading: Reading) -> Iterator[list[Trace]]:
        yield from given_traces(self.given, reading)
        for source, kind in self.files:
            if kind != "spans":
                yield from read_traces(source, kind, reading)
        # One request's spans may lie in several files, so those are read together.
        if span_files := [source for source, kind in self.files if kind == "spans"]:
            from ragtrace_evaluator.read.spans import read_span_files

            yield from batched(read_span_files(span_files, reading.warnings))

    def distinct_batches(self, reading: Reading) -> Iterator[list[Trace]]:
        """Without the traces that are given a second time."""
        copies = Copies()
        yield from map(copies.without, self.batches(reading))
        for message in copies.warnings(self.name):
            reading.warn(message)

    def sample(self, reading: Reading) -> list[Trace]:
        """The first traces of each file, without using them up. Faults are left for the real reading to report."""
        quiet, given = replace(reading.fresh(), skip_bad_lines=True), iter(self.given)
        first = list(islice(given, _SAMPLED))
        self.given = chain(first, given)
        found = [trace for batch in given_traces(first, quiet) for trace in batch]
        for file in self.sampled_files():
            with contextlib.suppress(InputError):
                found += islice(chain.from_iterable(TraceInput(self.name, [file]).batches(quiet)), _SAMPLED)
        reading.absorb(Reading(seen=quiet.seen))
        reading.paths |= quiet.paths
        return found

    def sampled_files(self) -> list[tuple[Source, str]]:
        files = [file for file in self.files if file[1] != "trec"]
        return files[:: len(files) // _SAMPLED_FILES + 1]

    def nothing(self) -> InputError:
        return InputError(f"{self.name}: no traces; run the app with ragtrace.configure(traces=...) first")


@dataclass
class Inputs:
    reading: Reading = field(default_factory=Reading)
    files: list[tuple[str, Source]] = field(default_factory=list)

    feedback: dict[str, Feedback] = field(default_factory=dict)

    def sources(self, locations: Iterable[Location], role: str, suffixes: tuple[str, ...] = SUFFIXES) -> list[Source]:
        found = expand(locations, role, suffixes)
        self.files += [(role, source) for source in found]
        return found

    def spare(self, out: Path, flag: str = "--out") -> None:
        if any(not source.is_remote and source.resolve() == out.resolve() for _, source in self.files):
            raise InputError(f"{flag} {out}: is one of the inputs; choose another")

    def golden(self, given: Golden, lazily: bool = False, may_be_empty: bool = False) -> GoldenSet:
        if isinstance(given, GoldenSet):
            return given
        if isinstance(given, str | os.PathLike):
            lazily = lazily and not self.reading.skip_bad_lines
            return read_golden(self.sources([given], "golden set"), self.reading, lazily, may_be_empty)
        return given_golden(given, self.reading)

    def labels_of(self, traces: TraceInput) -> GoldenSet | None:
        """The labels that a table of results carries in columns of its own."""
        return labels_in_results([source for source, kind in traces.files if kind == "table"], self.reading)

    def corpus(self, given: Chunks, role: str = "corpus") -> Corpus:
        items: Iterator[Any] = iter([given] if isinstance(given, str | os.PathLike) else given)
        first = list(islice(items, 1))
        if first and isinstance(first[0], str | os.PathLike):
            return read_corpus(self.sources([*first, *items], role), self.reading)
        return given_corpus(chain(first, items), self.reading)

    def traces(self, given: Traces, role: str = "traces") -> TraceInput:
        items: Iterator[Any] = iter([given] if isinstance(given, str | os.PathLike) else given)
        first = next(items, None)
        if first is None:
            raise InputError(f"no {role} were given")
        if not isinstance(first, str | os.PathLike):
            return TraceInput(role, [], chain([first], items))
        sources = self.sources([first, *items], role, TRACE_SUFFIXES)
        files = [(source, kind_of(source, self.reading)) for source in sources]
        named = [source.location for source, kind in files if kind == "feedback"]
        beside = [path for path in files_beside(sources) if str(path) not in named]
        rated = [*(source for source, kind in files if kind == "feedback"), *self.sources(beside, "feedback")]
        self.feedback |= read_feedback(rated, self.reading)
        return TraceInput(", ".join(map(str, sources[:3])), [file for file in files if file[1] != "feedback"])
