"""Take a field, a number or an id from an object of any type."""

import math
import numbers
import os
import re
import uuid
from collections.abc import Mapping
from functools import cache
from typing import Any

_SENTENCE_SIGNS = re.compile("[\n\u3002\uff01\uff0c\uff1b\uff1f]")  # a line break, or Chinese punctuation


def get(value: Any, name: str) -> Any:
    """A dict's key or an object's attribute. None when there is no such thing, or asking for it fails."""
    if value is None or type(value) is dict:
        return value.get(name) if value else None
    try:
        return value.get(name) if isinstance(value, Mapping) else getattr(value, name, None)
    except Exception:
        return None


def get_either_case(value: Any, name: str) -> Any:
    """As `get`, for a field that JSON spells in camel case."""
    if type(value) is not dict or name in value:
        return get(value, name)
    return value.get(_camel_case(name))


@cache
def _camel_case(name: str) -> str:
    return name[0] + name.title().replace("_", "")[1:]


def first_field(value: Any, names: tuple[str, ...]) -> Any:
    for name in names:
        if (found := get(value, name)) is not None:
            return found
    return None


def get_stored(value: Any, name: str) -> Any:
    """As `get`, but runs none of the object's code: for arguments, which may be clients or lazy proxies."""
    if type(value) is dict:
        return value.get(name)
    try:
        return object.__getattribute__(value, "__dict__").get(name)
    except AttributeError:
        return None


def finite(value: Any) -> float | None:
    """Any real number as a float, NumPy's and PyTorch's too. None for NaN, infinity and everything else."""
    if type(value) is not float:
        if value is None or isinstance(value, bool | str | bytes) or not hasattr(type(value), "__float__"):
            return None
        try:
            value = float(value)
        except Exception:
            return None
    return value if math.isfinite(value) else None


def identifier(value: Any) -> str | None:
    """An id as text. None for what cannot be an id."""
    if type(value) is str:
        return value or None
    if isinstance(value, bool):
        return None
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, numbers.Integral | uuid.UUID | os.PathLike) or type(value).__name__ == "ObjectId":
        return str(value)
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    number = finite(value)
    return str(int(number)) if number is not None and number.is_integer() else None


def is_prose(text: str) -> bool:
    """Whether a bare string is a chunk's text. As an id it would get past `capture` and `mask`."""
    spaces = text.count(" ")
    return spaces > 5 or (spaces > 1 and text[-1] in ".!?") or len(text) > 512 or bool(_SENTENCE_SIGNS.search(text))
