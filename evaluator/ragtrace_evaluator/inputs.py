"""Resolve the arguments of `evaluate`, each a path or data in memory, and remember the files."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read.corpus import Corpus, read_corpus
from ragtrace_evaluator.read.golden import GoldenCase, GoldenSet, given_golden, read_golden
from ragtrace_evaluator.read.sources import Location, expand
from ragtrace_evaluator.read.traces import batched, given_traces, is_span_file, read_traces
from ragtrace_exporters.contract import Trace

Traces = Location | Iterable[Location] | Iterable[Trace | Mapping[str, Any]]
Golden = Location | Iterable[GoldenCase | Mapping[str, Any]]
Chunks = Location | Iterable[Mapping[str, Any]]


@dataclass
class Inputs:
    files: list[tuple[str, Path]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    progress: Callable[[int], object] | None = None

    def file(self, location: Location, role: str) -> Path:
        path = Path(location)
        if not path.is_file():
            raise InputError(f"{path}: no such file; check the path of the {role}")
        self.files.append((role, path))
        return path

    def golden(self, given: Golden) -> GoldenSet:
        if isinstance(given, str | os.PathLike):
            return read_golden(self.file(given, "golden set"))
        return given_golden(given)

    def corpus(self, given: Chunks) -> Corpus:
        if isinstance(given, str | os.PathLike):
            return read_corpus(self.file(given, "corpus"))
        return Corpus("corpus", enumerate(given, 1))

    def traces(self, given: Traces, role: str) -> Iterator[list[Trace]]:
        """Paths are checked at once. The traces are read as the batches are asked for."""
        items: Iterator[Any] = iter([given] if isinstance(given, str | os.PathLike) else given)
        first = next(items, None)
        if first is None:
            raise InputError(f"no {role} were given")
        if not isinstance(first, str | os.PathLike):
            return self._counted(given_traces(chain([first], items)), role)
        paths = expand([first, *items], role, (".jsonl", ".pb", ".binpb"))
        self.files += [(role, path) for path in paths]
        return self._counted(self._read(paths), ", ".join(map(str, paths[:3])))

    def _read(self, paths: list[Path]) -> Iterator[list[Trace]]:
        # One request's spans may lie in several files, so those are read together.
        span_files = [path for path in paths if is_span_file(path)]
        for path in paths:
            if path not in span_files:
                yield from read_traces(path, self.warnings)
        if span_files:
            from ragtrace_evaluator.read.spans import read_span_files

            yield from batched(read_span_files(span_files, self.warnings))

    def _counted(self, batches: Iterable[list[Trace]], name: str) -> Iterator[list[Trace]]:
        total = 0
        for batch in batches:
            yield batch
            total += len(batch)
            if self.progress is not None:
                self.progress(len(batch))
        if not total:
            raise InputError(f"{name}: no traces; run the app with ragtrace.configure(traces=...) first")
