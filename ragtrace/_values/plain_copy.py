"""Copy an app's values as plain data, without walking anything large or unknown."""

import datetime
import decimal
import enum
import itertools
import numbers
import os
import uuid
from collections.abc import Mapping
from typing import Any

from ragtrace._values.lengths import MAX_VALUE_CHARS
from ragtrace_exporters.readers.values import finite

_MAX_DEPTH = 5
_MAX_VALUES = 1000


class PlainCopier:
    """Copies a value within one budget. `cut` tells whether something did not fit."""

    def __init__(self, whole_texts: bool = False) -> None:
        self._whole_texts = whole_texts
        """For values that are masked first, and cut afterwards."""
        self.cut = False
        self._left = _MAX_VALUES

    def copy(self, value: Any, depth: int = 0) -> Any:
        self._left -= 1
        if value is None or type(value) is bool:
            return value
        if isinstance(value, enum.Enum):
            return self.copy(value.value, depth + 1)
        if isinstance(value, str):
            if self._whole_texts:
                return str.__str__(value)
            self.cut |= len(value) > MAX_VALUE_CHARS
            return str.__str__(value)[:MAX_VALUE_CHARS]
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
            return self.copy(value.item(), depth + 1)
        if not is_array and not isinstance(value, Mapping | list | tuple | set | frozenset):
            return f"<{type(value).__name__}>"
        if depth >= _MAX_DEPTH:
            self.cut = True
            return f"<{type(value).__name__}>"
        items = itertools.takewhile(self._fits, value.items() if isinstance(value, Mapping) else value)
        if isinstance(value, Mapping):
            return {str(self.copy(key, _MAX_DEPTH)): self.copy(item, depth + 1) for key, item in items}
        return [self.copy(item, depth + 1) for item in items]

    def _fits(self, _: object) -> bool:
        self.cut |= self._left <= 0
        return self._left > 0
