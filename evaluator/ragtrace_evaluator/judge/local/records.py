"""Read a JSON context as short sentences, so that it can be searched like prose."""

import re
from collections.abc import Iterator

from msgspec import Struct

from ragtrace_evaluator.judge.claims import sentences

_WORD_JOINT = re.compile(r"_|(?<=[a-z]{2})(?=[A-Z][a-z])(?!Fi\b)")


class Field(Struct, gc=False):
    name: str
    """The keys that lead to the value, in words."""
    key: str
    value: str | bool | None

    @property
    def text(self) -> str:
        value = self.value if isinstance(self.value, str) else "yes" if self.value else "no"
        return f"{self.name}: {value}" if self.name else value


def fields_of(value: object, parent: str = "", key: str = "") -> Iterator[Field]:
    if isinstance(value, dict):
        for name, item in value.items():
            yield from fields_of(item, key, _WORD_JOINT.sub(" ", name))
    elif isinstance(value, list):
        for item in value:
            yield from fields_of(item, parent, key)
    else:
        name = f"{parent} {key}".strip()
        if value is None or isinstance(value, bool):
            yield Field(name, key, value)
        elif str(value).lower() in ("yes", "no", "true", "false"):
            yield Field(name, key, str(value).lower() in ("yes", "true"))
        else:
            for place, sentence in enumerate(sentences(str(value))):
                yield Field("" if place else name, key, sentence)
