"""Add drafts to a golden set without touching what it holds."""

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.golden import rowfile
from ragtrace_evaluator.read.golden import GoldenCase
from ragtrace_evaluator.read.history import wording
from ragtrace_evaluator.read.inputs import Inputs
from ragtrace_evaluator.read.text import normalised
from ragtrace_exporters.contract import Turn


def known_cases(out: Path, golden: str | None, inputs: Inputs) -> list[GoldenCase]:
    """Those of `golden` and `out`, rejected ones too. An `out` that cannot be added to is refused before any work."""
    if out.suffix != ".jsonl":
        raise InputError(f"--out {out}: must be a .jsonl file")
    names = [golden, str(out) if _earlier(out).strip("\ufeff \t\r\n") else None]
    sets = [inputs.golden(name, may_be_empty=True) for name in names if name]
    return [case for found in sets for case in (*found, *found.rejected)]


def key_of_question(question: str, user: dict[str, Any] | None, history: Sequence[Turn]) -> str:
    """The same words, after the same turns, from a user with the same rights."""
    rights = [(user or {}).get("tenant_id"), sorted(map(str, (user or {}).get("roles") or ()))]
    asked = [normalised(question).rstrip("?.!。 "), rights, *wording(history)]
    return hashlib.sha256(json.dumps(asked).encode()).hexdigest()[:10]


def taken_keys(known: Iterable[GoldenCase]) -> set[str]:
    """A draft keeps its key in its id, so it does not come back once a reviewer has reworded it."""
    keys = set()
    for case in known:
        keys.add(case.id.removeprefix("draft-"))
        if case.question:
            keys.add(key_of_question(case.question, case.user_context, case.history))
    return keys


def append_cases(out: Path, cases: Sequence[Mapping[str, Any]]) -> None:
    if cases:
        _earlier(out)
        rowfile.append(out, cases)


def _earlier(out: Path) -> str:
    try:
        text = out.read_bytes().decode() if out.exists() else ""
    except OSError as error:
        raise InputError(f"--out {out}: cannot be read: {error.strerror}; choose another") from None
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text or text.lstrip("\ufeff \t\r\n")[:1] not in ("", "{"):
        raise InputError(f"--out {out}: is not JSON lines in UTF-8, so nothing can be added; choose another")
    return text
