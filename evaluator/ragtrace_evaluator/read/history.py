"""The turns before a question: reading them from a cell, and telling two conversations apart."""

import re
from collections.abc import Sequence
from typing import Any

from ragtrace_evaluator.read import cells
from ragtrace_evaluator.read.text import normalised
from ragtrace_exporters.contract import Trace, Turn
from ragtrace_exporters.readers.turns import read_turns

_SPEAKER = re.compile(r"^[ \t]*(user|human|assistant|ai|bot|system)[ \t]*:", re.IGNORECASE | re.MULTILINE)


def turns_in(value: Any) -> list[Turn] | None:
    """Messages, as a list, as JSON or as lines of `User: ...` and `Assistant: ...`. None for anything else."""
    value = cells.nested(value.strip()) if isinstance(value, str) else value
    if isinstance(value, str):
        before, *parts = _SPEAKER.split(value)
        value = None if before else list(zip(map(str.lower, parts[::2]), map(str.strip, parts[1::2]), strict=True))
    return read_turns(value)


def history_of(trace: Trace) -> list[Turn] | None:
    """None when the trace does not say."""
    return None if trace.history is None else turns_in(trace.history)


def is_follow_up(trace: Trace) -> bool:
    return bool(trace.history and history_of(trace)) or bool(trace.altered and "history" in trace.altered)


def as_messages(turns: Sequence[Turn]) -> list[dict[str, str]]:
    return [{"role": turn.role, "content": turn.content} for turn in turns]


def wording(turns: Sequence[Turn]) -> list[str]:
    return [normalised(turn.content) for turn in turns]


def asked_before(turns: Sequence[Turn] | None) -> list[str]:
    """What names a conversation across runs, in which the assistant's words differ."""
    return wording([turn for turn in turns or () if turn.role == "user"] or turns or ())


def may_be_same(ran: Sequence[Turn], labelled: Sequence[Turn]) -> bool:
    """An app may keep only the last turns."""
    ours, theirs = asked_before(ran), asked_before(labelled)
    if not ran or not labelled:
        return not ran and not labelled
    return ours == theirs[-len(ours) :] or wording(ran) == wording(labelled)[-len(ran) :]
