"""Which columns of each file were read, and which were not."""

from collections.abc import Mapping, Sequence

from ragtrace_evaluator.read.columns import key_of
from ragtrace_evaluator.read.text import shortened

_LONGEST_PATH = 40


def column_notes(
    used: Mapping[str, Mapping[str, str]], unused: Mapping[str, Sequence[str]], most: int | None = None
) -> list[str]:
    """A line for each file, those with unread columns first. `most` bounds each list of names."""
    notes = []
    for name in dict.fromkeys([*unused, *used]):
        fields = used.get(name, {})
        renamed = [f"{header!r} as {field}" for header, field in fields.items() if key_of(header) != field]
        read = [*renamed, *(field for header, field in fields.items() if key_of(header) == field)]
        left = [repr(shortened(header, 60 if most is None else 30)) for header in unused.get(name, ())]
        parts = [f"{verb} {_listed(names, most)}" for verb, names in (("read", read), ("not read:", left)) if names]
        shown = name if most is None or len(name) <= _LONGEST_PATH else f"…{name[1 - _LONGEST_PATH :]}"
        notes.append(f"{shown}: {'; '.join(parts)}")
    return notes


def _listed(names: Sequence[str], most: int | None) -> str:
    if most is None or len(names) <= most + 1:
        return ", ".join(names)
    return f"{', '.join(names[:most])} and {len(names) - most} more"
