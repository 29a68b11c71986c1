"""Recognise a file's columns under their usual names."""

import difflib
import re
from collections.abc import Container, Iterable, Iterator, Mapping
from functools import lru_cache
from itertools import islice
from typing import Any, Literal

from ragtrace_evaluator.errors import InputError, nearest
from ragtrace_evaluator.read import cells
from ragtrace_evaluator.read.layouts import CORPUS, GOLDEN, JUDGED, NESTS, RESULTS, Layout
from ragtrace_evaluator.read.lines import Reading

_ALL_FIELDS = {*GOLDEN, *RESULTS, *CORPUS, *JUDGED}
_OF_ONE = (cells.text, cells.identifier, cells.scalar, cells.flag, cells.answerable, cells.unanswerable)
_MOST_PATHS = 100


def key_of(header: object) -> str:
    return _key(str(header))


@lru_cache(maxsize=4096)
def _key(header: str) -> str:
    return re.sub(r"[\W_]+", "_", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", header)).strip("_").lower()


def pick(value: Any, steps: list[str]) -> Any:
    """What a dotted path leads to. Through a list it leads to a list, unless the step is a position."""
    if not steps or value is None:
        return value
    value = cells.nested(value)
    if isinstance(value, Mapping):
        return pick(next((item for key, item in value.items() if key_of(key) == key_of(steps[0])), None), steps[1:])
    if not isinstance(value, list):
        return None
    if steps[0].isdecimal():
        return pick(value[int(steps[0])], steps[1:]) if int(steps[0]) < len(value) else None
    found = [picked for item in value if (picked := pick(item, steps)) is not None]
    return [one for item in found for one in (item if isinstance(item, list) else [item])] if found else None


def leaves(value: Any, path: str, depth: int = 4) -> Iterator[tuple[str, Any]]:
    """Each plain value inside a column, with its dotted path."""
    value = cells.nested(value)
    if not isinstance(value, dict | list | tuple):
        yield path, value
    elif depth:
        steps = (
            ((f"{path}.{k}", v) for k, v in value.items()) if isinstance(value, dict) else ((path, v) for v in value)
        )
        for inner, item in islice(steps, 50):
            yield from leaves(item, inner, depth - 1)


def absent_columns(reading: Reading, fields: Container[str]) -> list[str]:
    """What is wrong with each `--column` for one of these fields that names a column which no file had."""
    headers = {header for columns in reading.seen.values() for header in columns}
    keys, known = set(map(key_of, headers)), headers | reading.paths
    keys |= {key_of(inner) for nest, _, inner in (header.partition(".") for header in headers) if key_of(nest) in NESTS}
    return [
        f"--column {name}={wanted}: no input has such a column"
        + (nearest(wanted, known) or f"; there are {', '.join(map(repr, sorted(headers)[:12])) or 'none to map'}")
        for name, wanted in reading.columns.items()
        if wanted and name in fields and key_of(wanted) not in keys
    ]


class SharedName(str):
    """From settings that several commands share, and so perhaps the column of a file that this one does not read."""


def require_columns(reading: Reading) -> None:
    _require_fields(reading)
    typed = {name for name, wanted in reading.columns.items() if not isinstance(wanted, SharedName)}
    if absent := absent_columns(reading, reading.fields | typed):
        raise InputError(absent[0])


def _require_fields(reading: Reading) -> None:
    for name in reading.columns:
        if name not in _ALL_FIELDS:
            raise InputError(f"--column {name}=...: there is no such field{nearest(name, _ALL_FIELDS)}")


class Columns:
    """Turns one file's rows into a layout's fields."""

    def __init__(self, layout: Layout, source: object, reading: Reading, of_results: bool = False) -> None:
        _require_fields(reading)
        self._layout, self.source, self.reading = layout, str(source), reading
        self.of_results = of_results
        self._known: dict[tuple[Any, ...], dict[Any, str]] = {}
        self._paths = {wanted: wanted.split(".") for wanted in reading.columns.values() if "." in wanted}

    @property
    def role(self) -> Literal["golden", "results", "corpus"]:
        return "results" if "answer" in self._layout else "corpus" if "text" in self._layout else "golden"

    def recognise(self, headers: Iterable[Any]) -> dict[Any, str]:
        """Header to field. A dotted path stands as a header of its own."""
        free = {key_of(header): header for header in headers}
        free = {key_of(path): path for path, steps in self._paths.items() if key_of(steps[0]) in free} | free
        found = {}
        for name, wanted in self.reading.columns.items():
            if name in self._layout and wanted and key_of(wanted) in free:
                found[free.pop(key_of(wanted))] = name
        for name, field in self._layout.items():
            if name not in found.values() and self.reading.columns.get(name) != "":
                options = (key for key in _options(name, field.aliases) if key in free)
                if (key := next((key for key in options if key == name or key not in self._layout), None)) is not None:
                    found[free.pop(key)] = name
        return found

    def names(self, row: Mapping[Any, Any]) -> dict[Any, str]:
        """As `recognise`, remembered."""
        if (names := self._known.get(headers := tuple(row))) is None:
            names = self._known[headers] = self.recognise(headers)
            self.reading.fields.update(self._layout)
            for header in headers:
                self.reading.note(self.source, str(header), None)
            for header, name in names.items():
                # `context` may turn out to be no quote, which the case's other labels decide.
                if header in row and not self.is_vague(header, name):
                    self.use(header, name)
            self._warn_of_typos(headers, names)
        return names

    def is_vague(self, header: object, name: str) -> bool:
        return name == "reference_texts" and key_of(header) == "context" and name not in self.reading.columns

    def use(self, header: object, name: str) -> None:
        """Record that a column was read as a field."""
        self.reading.seen.setdefault(self.source, {})[str(header)] = name
        if key_of(header) != name:
            self.reading.chosen.setdefault(self.source, {})[name] = str(header)

    def widened(self, row: Mapping[Any, Any]) -> Mapping[Any, Any]:
        """With a column for each dotted path that leads to something."""
        for path, steps in self._paths.items():
            if key_of(path) in map(key_of, row):
                continue
            if (found := pick(row, steps)) is not None:
                row = {**row, path: found}
            elif len(self.reading.paths) < _MOST_PATHS:
                self.reading.paths.update(inner for key, value in row.items() for inner, _ in leaves(value, str(key)))
        return row

    def read(self, row: Mapping[Any, Any], place: str) -> tuple[dict[str, Any], dict[str, Any]]:
        """The fields that have a value, and the other columns."""
        names = self.names(row := self.widened(row))
        fields, others = {}, {}
        for header, value in row.items():
            if value is None:
                continue
            if (name := names.get(header)) is None:
                others[str(header).strip()] = cells.text(value) if isinstance(value, cells.Cell) else value
                continue
            parse = self._layout[name].parse
            if parse is cells.texts and _joins_with_bars(header, row):
                parse = cells.barred_texts
            elif header in self._paths and parse in _OF_ONE and isinstance(value, list) and len(value) == 1:
                value = value[0]
            try:
                parsed = parse(value)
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

    def misnamed(self) -> str | None:
        """A mistyped `--column`, which explains a missing field better than general advice does."""
        return next(iter(absent_columns(self.reading, self._layout)), None)

    def _warn_of_typos(self, headers: Iterable[Any], names: Mapping[Any, str]) -> None:
        """A misspelt label would turn its check off without a word."""
        unused = [name for name in self._layout if name not in (*names.values(), "source")]
        for header in headers:
            if header not in names and key_of(header) not in _ALL_FIELDS:
                for name in difflib.get_close_matches(key_of(header), unused, n=1, cutoff=0.88):
                    advice = f"if it means {name}, give --column {name}={header}"
                    self.reading.warn(f"{self.source}: {str(header)!r} is not read; {advice}")


@lru_cache(maxsize=256)
def _options(name: str, aliases: str) -> tuple[str, ...]:
    return (name, *aliases.split())


def _joins_with_bars(header: object, row: Mapping[Any, Any]) -> bool:
    """Whether this is one of DeepEval's lists."""
    if key_of(header) != "context":
        return key_of(header) == "retrieval_context"
    return not {"actual_output", "expected_output", "retrieval_context"}.isdisjoint(map(key_of, row))
