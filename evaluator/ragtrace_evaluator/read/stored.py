"""The versioned JSON files that ragtrace itself writes."""

import json
from typing import TypeVar

import msgspec

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read.limits import read_whole
from ragtrace_evaluator.read.sources import Location, Source, expand

T = TypeVar("T")


class _Versioned(msgspec.Struct):
    schema_version: int


def stored_text(content: msgspec.Struct) -> str:
    return msgspec.json.format(msgspec.json.encode(content)).decode() + "\n"


def read_stored(place: Location | Source, kind: type[T], newest: int, remedy: str) -> T:
    what = kind.__name__.lower()
    source, *others = [place] if isinstance(place, Source) else expand([place], what, (f"{what}.json",))
    if others:
        raise InputError(f"{place}: holds more than one {what}; name the file")
    with source.unpacked() as file:
        content = read_whole(file, source)
    try:
        # A shell on Windows that saves CI's output may add a byte-order mark, or write UTF-16.
        if (encoding := json.detect_encoding(content)) != "utf-8":
            content = content.decode(encoding).encode()
        if (version := msgspec.json.decode(content, type=_Versioned).schema_version) > newest:
            raise InputError(f"{source}: is a {what} of version {version}; upgrade ragtrace")
        return msgspec.json.decode(content, type=kind)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"{source}: is damaged, or not a {what} ({error}); {remedy}") from None
