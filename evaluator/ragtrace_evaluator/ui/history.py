"""The runs in the history folder. A summary can be a megabyte, so only what the list and the plot need is kept."""

import contextlib
import hashlib
import os
import stat
import threading
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import msgspec
from msgspec import Struct

from ragtrace_evaluator.decide.summary import SUMMARY_VERSION, Decision, Estimate, Run
from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read.sources import Source
from ragtrace_evaluator.read.stored import read_stored
from ragtrace_evaluator.score.history import FOLDER

# A CI job's whole report folder may be dropped in.
_OTHER_FILES = (".jsonl", ".csv", ".md", ".html", ".xml", ".sqlite", ".yaml", ".png", ".log")
_READING_S = 3.0


class _Value(Estimate, gc=False):
    """There are hundreds of thousands, which the garbage collector need not visit."""


class _Judge(Struct):
    name: str
    binding: dict[str, float]


class _Rater(Struct):
    model: str


class _Comparison(Struct):
    baseline: str


class Config(Struct):
    cases: int
    unlabelled_traces: int
    decision: Decision | None
    metrics: dict[str, _Value]
    versions: dict[str, list[str]]
    judge: _Judge | None = None
    evidence_groups: _Rater | None = None


class Summary(Struct):
    """Some of the fields of `summary.json`."""

    decision: Decision | None
    configs: dict[str, Config]
    baseline: Config | None
    comparison: _Comparison | None
    run: Run


class Entry(NamedTuple):
    key: str
    """The same for every copy of a summary, however it is named or spaced."""
    source: Source
    time: datetime
    run: Run
    decision: Decision | None
    configs: dict[str, Config]
    """With the baseline last, if there is one."""
    baseline: str | None
    golden: str | None
    """What tells this golden set from another. None when the labels came from no file of their own."""
    judge: str

    @property
    def commit(self) -> str:
        return (self.run.git_commit or "")[:7]

    @property
    def candidates(self) -> list[str]:
        return [name for name in self.configs if name != self.baseline]


class Listing(NamedTuple):
    entries: list[Entry]
    """The oldest first."""
    faults: list[str]
    unread: int


class History:
    def __init__(self, folder: Path = FOLDER) -> None:
        self.folder = folder
        self._known: dict[str, tuple[tuple[int, ...], Entry | str]] = {}
        self._lock = threading.Lock()

    def read(self) -> Listing:
        """Reads the files that are new or changed, the latest first. After a few seconds it leaves the rest unread."""
        with self._lock:
            faults: list[str] = []
            known, unread, deadline = {}, 0, time.monotonic() + _READING_S
            for stamp, path in sorted(self._files(faults), reverse=True):
                if (before := self._known.get(path)) and before[0] == stamp:
                    known[path] = before
                elif time.monotonic() < deadline:
                    known[path] = stamp, _entry_or_fault(Source(path, os.path.abspath(path)))
                else:
                    unread += 1
            self._known = known
        entries: dict[str, Entry] = {}
        # A run's time is in whole seconds. Within one, the file that was written first comes first.
        for _, found in reversed(known.values()):
            if isinstance(found, str):
                faults.append(found)
            else:
                entries.setdefault(found.key, found)
        return Listing(sorted(entries.values(), key=lambda entry: entry.time), sorted(faults), unread)

    def _files(self, faults: list[str]) -> Iterator[tuple[tuple[int, ...], str]]:
        def note(error: OSError) -> None:
            if not isinstance(error, FileNotFoundError):
                faults.append(f"{error.filename}: cannot be read: {error.strerror}")

        for folder, _, names in os.walk(self.folder, onerror=note):
            for name in names:
                if not name.startswith(".") and not name.lower().removesuffix(".gz").endswith(_OTHER_FILES):
                    with contextlib.suppress(OSError):
                        found = os.stat(path := os.path.join(folder, name))
                        if stat.S_ISREG(found.st_mode):
                            yield (found.st_mtime_ns, found.st_ctime_ns, found.st_size), path


def _entry_or_fault(source: Source) -> Entry | str:
    try:
        summary = read_stored(source, Summary, SUMMARY_VERSION, "remove it, or copy it again")
    except InputError as error:
        return str(error)
    try:
        when = datetime.fromisoformat(summary.run.time)
        when = when.astimezone(UTC) if when.tzinfo else when.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        return f"{source}: run.time is {summary.run.time!r}; write it as 2026-01-31T12:00:00Z"
    if not summary.configs:
        return f"{source}: holds no config; remove it, or copy it again"
    configs, baseline = dict(summary.configs), None
    if summary.baseline is not None:
        baseline = summary.comparison.baseline if summary.comparison else "baseline"
        while baseline in configs:
            baseline += " (baseline)"
        configs[baseline] = summary.baseline
    key = hashlib.sha256(msgspec.json.encode(summary, order="deterministic")).hexdigest()[:16]
    return Entry(key, source, when, summary.run, summary.decision, configs, baseline, _golden(summary), _judge(summary))


def checksum_of(run: Run, role: str) -> str | None:
    """Of the contents of an input's files, wherever they lay."""
    found = sorted(item.checksum.partition(":")[2] for item in run.inputs if item.role == role)
    return hashlib.sha256(" ".join(found).encode()).hexdigest()[:8] if found[1:] else found[0][:8] if found else None


def _golden(summary: Summary) -> str | None:
    if checksum := checksum_of(summary.run, "golden set"):
        return f"{checksum} {summary.run.selection or ''}".strip()
    return None if any(config.unlabelled_traces < config.cases for config in summary.configs.values()) else "none"


def _judge(summary: Summary) -> str:
    """With what it may fail, since that moves `pass_rate` as another judge would."""
    config = next(iter(summary.configs.values()))
    parts = [config.judge.name if config.judge else "none"]
    if config.judge:
        parts += [f"failing {stage} at {limit:.3g}" for stage, limit in sorted(config.judge.binding.items())]
    if config.evidence_groups and config.evidence_groups.model != parts[0]:
        parts.append(config.evidence_groups.model)
    return ", ".join(parts)
