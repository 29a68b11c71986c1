"""JSON rows, and errors that say which row and field is wrong."""

import json
import re
import unicodedata
from collections.abc import Iterator
from typing import Any, TypeVar

import msgspec

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read.limits import MAX_DEPTH, MAX_LINE_BYTES, TOO_DEEP, beyond_limits
from ragtrace_evaluator.read.lines import Reading, blocks
from ragtrace_evaluator.read.sources import Source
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


def numbered_lines(source: Source, reading: Reading) -> Iterator[tuple[int, bytes]]:
    """The lines that are not blank."""
    for first, block in blocks(source, reading):
        for number, line in enumerate(block.split(b"\n"), first):
            if line and not line.isspace():
                yield number, line


def objects_in(block: bytes, source: object, first: int, reading: Reading) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each line of a file that an app appends to, with its place. A half-written line is skipped with a warning."""
    lines = block.split(b"\n")
    for number, line in enumerate(lines, first):
        if line and not line.isspace():
            place = f"{source}, line {number}"
            try:
                row = parse_object(line, place)
            except InputError as error:
                being_written = number == first + len(lines) - 1 and line.startswith(b"{")
                if being_written or line.endswith(TORN.rstrip()):
                    reading.warn(f"{place}: skipped a half-written line; its app is still writing, or was stopped")
                else:
                    reading.reject(error)
            else:
                yield place, row


def may_be_decomposed(data: bytes) -> bool:
    """Whether JSON text may hold combining accents, raw or escaped."""
    return b"\xcc" in data or (b"\\" in data and b"\\u03" in data)


def parse_object(line: bytes, place: str) -> dict[str, Any]:
    row = parse_json(line.removeprefix(b"\xef\xbb\xbf"), place)
    if not isinstance(row, dict):
        raise InputError(f"{place}: expected a JSON object, {{...}}, on each line")
    return row


def parse_json(data: bytes, place: str) -> Any:
    try:
        try:
            value = msgspec.json.decode(data)
        except msgspec.DecodeError:
            # Python's own `json` writes NaN and lone surrogates. Read those as unknown and as U+FFFD.
            value = msgspec.json.decode(dumps(json.loads(data.decode())))
        is_large = len(data) > MAX_LINE_BYTES or data.count(b"[") + data.count(b"{") > MAX_DEPTH
        if not (reason := beyond_limits(value) if is_large else None):
            return composed(value) if may_be_decomposed(data) else value
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column" if error.lineno > 1 else "column"
        reason = (
            f"broken JSON: {error.msg.lower().removesuffix(' at')} at {where} {error.colno}; mend or remove the record"
        )
    except RecursionError:
        reason = TOO_DEEP
    except UnicodeDecodeError:
        reason = "not UTF-8 text; save the file as UTF-8"
    except ValueError:
        reason = "a number is out of range; write it as text"
    raise InputError(f"{place}: {reason}")


def composed(value: Any) -> Any:
    """With every text in Unicode's composed form, so that ids which look alike are equal."""
    if isinstance(value, str):
        return value if value.isascii() else unicodedata.normalize("NFC", value)
    if isinstance(value, dict):
        return {composed(key): composed(item) for key, item in value.items()}
    return [composed(item) for item in value] if isinstance(value, list) else value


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
