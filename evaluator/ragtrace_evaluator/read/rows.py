"""Rows of any input, and errors that say which row and field is wrong."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read.sources import blocks
from ragtrace_exporters.jsontext import dumps
from ragtrace_exporters.sink import TORN

T = TypeVar("T")

_TYPE_WORDS = {
    "str": "text",
    "int": "a whole number",
    "float": "a number",
    "bool": "true or false",
    "array": "a list",
    "object": "an object",
}
_PLACE = re.compile(r" - at `(?:key` in `)?\$\.?(.*)`$")


def numbered_lines(path: Path) -> Iterator[tuple[int, bytes]]:
    """The lines that are not blank."""
    for first, block in blocks(path):
        for number, line in enumerate(block.split(b"\n"), first):
            if line and not line.isspace():
                yield number, line


def objects_in(block: bytes, path: Path, first: int, warnings: list[str]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each line of a file that an app appends to, with its place. A half-written line is skipped with a warning."""
    lines = block.split(b"\n")
    for number, line in enumerate(lines, first):
        if line and not line.isspace():
            place = f"{path}, line {number}"
            try:
                yield place, parse_object(line, place)
            except InputError:
                being_written = number == first + len(lines) - 1 and line.startswith(b"{")
                if not being_written and not line.endswith(TORN.rstrip()):
                    raise
                warnings.append(f"{place}: skipped a half-written line; its app is still writing, or was stopped")


def parse_object(line: bytes, place: str) -> dict[str, Any]:
    try:
        row = msgspec.json.decode(line)
    except msgspec.DecodeError:
        row = _parse_leniently(line, place)
    except UnicodeDecodeError:
        raise InputError(f"{place}: not UTF-8 text; save the file as UTF-8") from None
    except RecursionError:
        raise InputError(f"{place}: nested too deeply to be a real record") from None
    if not isinstance(row, dict):
        raise InputError(f"{place}: expected a JSON object, {{...}}, on each line")
    return row


def _parse_leniently(line: bytes, place: str) -> Any:
    """Python's own `json` writes NaN and lone surrogates. Read those as unknown and as U+FFFD."""
    try:
        return msgspec.json.decode(dumps(json.loads(line.decode())))
    except json.JSONDecodeError as error:
        reason = f"{error.msg.lower().removesuffix(' at')} at column {error.colno}"
    except (ValueError, RecursionError):
        reason = "not UTF-8 text, or a value out of range"
    raise InputError(f"{place}: broken JSON: {reason}; each line must be one whole JSON object")


def convert(row: object, kind: type[T], place: str) -> T:
    try:
        return msgspec.convert(row, kind)
    except msgspec.ValidationError as error:
        raise InputError(f"{place}: {_explained(str(error))}") from None


def _explained(message: str) -> str:
    field = _PLACE.search(message)
    message = _PLACE.sub("", message).replace(" | null", "").replace("Invalid enum value", "unknown value")

    def in_words(types: re.Match[str]) -> str:
        return " or ".join(_TYPE_WORDS.get(name, name) for name in types[1].split(" | "))

    message = re.sub(r"`([^`]*)`", in_words, message)
    message = message[0].lower() + message[1:]
    return f"field {field[1]!r}: {message}" if field and field[1] else message


def as_id(value: Any) -> Any:
    """7 and "7" are one id. Anything else is left for the type check to name."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return str(value) if type(value) is int else value
