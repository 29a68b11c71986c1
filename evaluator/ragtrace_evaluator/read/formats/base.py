"""What a format is, and what it works with."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read import cells
from ragtrace_evaluator.read.columns import key_of, pick
from ragtrace_evaluator.read.lines import Reading
from ragtrace_evaluator.read.sources import Source

Record = dict[Any, Any]
Rows = Iterator[tuple[str, Record]]
"""Each with its place in the file, such as "line 3"."""


@dataclass
class File:
    source: Source
    reading: Reading
    role: Literal["golden", "results", "corpus"]
    _left: dict[str, list[str]] = field(default_factory=dict)

    def each(self, records: Rows, convert: Callable[[str, Record, "File"], Rows]) -> Rows:
        """`convert` raises ValueError with the fix, and the record is then a bad row like any other."""
        for where, record in records:
            try:
                rows = list(convert(where, record, self))
            except ValueError as error:
                self.reject(where, str(error))
                continue
            mapped = {key: value for key, value in record.items() if self.is_mapped(key)}
            yield from ((place, mapped | row) for place, row in rows)

    def row(self, labels: Record, outcome: Record) -> Record:
        """What an app once did is no label, so a golden set does not get it."""
        return labels if self.role == "golden" else labels | outcome

    def is_mapped(self, key: object) -> bool:
        """Whether a `--column` names this key, or a path that starts with it."""
        wanted = self.reading.columns.values()
        return any(key_of(key) in (key_of(name), key_of(name.partition(".")[0])) for name in wanted)

    def reject(self, where: str, reason: str) -> None:
        self.reading.reject(InputError(f"{self.source}, {where}: {reason}"))

    def leave(self, where: str, reason: str) -> None:
        self._left.setdefault(reason, []).append(where)

    def tell_what_was_left(self) -> None:
        for reason, places in self._left.items():
            more = f" and {len(places) - 1:,} more" if len(places) > 1 else ""
            self.reading.warn(f"{self.source}, {places[0]}{more}: {reason}")


class Format(Protocol):
    """A module of this folder."""

    def recognises(self, record: Record, keys: set[str]) -> bool: ...

    def rows(self, records: Rows, file: File) -> Rows: ...


def keys_of(record: Mapping[Any, Any]) -> set[str]:
    return set(map(key_of, record))


def at(value: Any, *paths: str) -> Any:
    """What the first of these dotted paths leads to, in any letter case, and through JSON that is stored as text."""
    return next((found for path in paths if (found := pick(value, path.split("."))) is not None), None)


def objects(record: Any, name: str) -> list[Record]:
    found = cells.nested(at(record, name) or [])
    if not isinstance(found, list) or not all(isinstance(item, dict) for item in found):
        raise ValueError(f"field {name!r}: expected a list of objects; export the file again")
    return found


def without(record: Record, *keys: str) -> Record:
    return {key: value for key, value in record.items() if key_of(key) not in keys}


def number(value: Any) -> Any:
    """Exports write decimals as text, to keep their digits."""
    return cells.number(cells.Cell(value) if type(value) is str and value else value)


def milliseconds(seconds: Any) -> float | None:
    found = number(seconds)
    return found * 1000 if isinstance(found, int | float) else None
