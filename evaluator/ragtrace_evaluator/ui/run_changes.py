"""What differs between runs, as far as their summaries tell."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ragtrace_evaluator.ui.history import Config, Entry, checksum_of

GOLDEN, JUDGE = "golden set", "judge"


class Change(NamedTuple):
    what: str
    before: str
    after: str

    def __str__(self) -> str:
        return f"{self.what}: {self.before} → {self.after}"


class Step(NamedTuple):
    """A run, and what changed on the way to it."""

    entry: Entry
    previous: Entry | None
    yardstick: list[Change]
    """In what measures the app. Values from either side of such a change cannot be compared."""
    app: list[Change]


def steps(entries: Sequence[Entry], only: str | None = None) -> Iterator[Step]:
    """A config's versions are set against its own last run, and a new config's against the run before."""
    last: dict[str, Config] = {}
    previous = None
    for entry in entries:
        names = [only] if only else entry.candidates
        app = input_changes(previous, entry) if previous else []
        for name in names:
            before = last.get(name) or (previous.configs[previous.candidates[0]] if previous else None)
            for change in version_changes(before, entry.configs[name]) if before else ():
                app.append(change._replace(what=f"{name}: {change.what}") if names[1:] else change)
        yield Step(entry, previous, yardstick_changes(previous, entry) if previous else [], app)
        last |= entry.configs
        previous = entry


def yardstick_changes(old: Entry, new: Entry) -> list[Change]:
    pairs = (GOLDEN, old.golden or "not recorded", new.golden or "not recorded"), (JUDGE, old.judge, new.judge)
    return [Change(*pair) for pair in pairs if pair[1] != pair[2]]


def input_changes(old: Entry, new: Entry) -> list[Change]:
    pairs = [
        (role, checksum_of(old.run, role) or "none", checksum_of(new.run, role) or "none")
        for role in ("corpus", "gate", "calibration")
    ]
    pairs.append(("ragtrace", old.run.ragtrace_version, new.run.ragtrace_version))
    return [Change(*pair) for pair in pairs if pair[1] != pair[2]]


def version_changes(old: Config, new: Config) -> list[Change]:
    return [
        Change(key, ", ".join(before) or "none", ", ".join(after) or "none")
        for key in sorted({*old.versions, *new.versions})
        if (before := sorted(old.versions.get(key, ()))) != (after := sorted(new.versions.get(key, ())))
    ]
