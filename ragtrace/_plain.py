"""Reduce an app's values to plain data, without walking anything large or unknown."""

import datetime
import decimal
import enum
import itertools
import math
import numbers
import os
import uuid
from collections.abc import Mapping
from typing import Any

_MAX_DEPTH = 5
_MAX_VALUES = 1000
_MAX_CHARS = 4000


def get(value: Any, name: str) -> Any:
    """A dict's key or an object's attribute. None when there is no such thing, or asking for it fails."""
    if value is None or type(value) is dict:
        return value.get(name) if value else None
    try:
        return value.get(name) if isinstance(value, Mapping) else getattr(value, name, None)
    except Exception:
        return None


def stored(value: Any, name: str) -> Any:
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


class Reducer:
    """Copies a value within one budget. `cut` tells whether something did not fit."""

    def __init__(self) -> None:
        self.cut = False
        self._left = _MAX_VALUES

    def plain(self, value: Any, depth: int = 0) -> Any:
        self._left -= 1
        if value is None or type(value) is bool:
            return value
        if isinstance(value, enum.Enum):
            return self.plain(value.value, depth + 1)
        if isinstance(value, str):
            self.cut |= len(value) > _MAX_CHARS
            return str.__str__(value)[:_MAX_CHARS]
        if isinstance(value, numbers.Integral):
            return int(value) if abs(int(value)) < 2**63 else finite(value)
        if isinstance(value, numbers.Real | decimal.Decimal):
            return finite(value)
        if isinstance(value, datetime.date | datetime.time):
            return value.isoformat()
        if isinstance(value, uuid.UUID | os.PathLike):
            return str(value)
        is_array = type(value).__module__ == "numpy"
        if is_array and getattr(value, "ndim", None) == 0:
            return self.plain(value.item(), depth + 1)
        if not is_array and not isinstance(value, Mapping | list | tuple | set | frozenset):
            return f"<{type(value).__name__}>"
        if depth >= _MAX_DEPTH:
            self.cut = True
            return f"<{type(value).__name__}>"
        items = itertools.takewhile(self._fits, value.items() if isinstance(value, Mapping) else value)
        if isinstance(value, Mapping):
            return {str(self.plain(key, _MAX_DEPTH)): self.plain(item, depth + 1) for key, item in items}
        return [self.plain(item, depth + 1) for item in items]

    def _fits(self, _: object) -> bool:
        self.cut |= self._left <= 0
        return self._left > 0
