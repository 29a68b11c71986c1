"""What a reader of result objects returns."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import msgspec

from ragtrace_exporters.readers.reply_parts import Reply
from ragtrace_exporters.readers.values import get


class Outcome(NamedTuple):
    reply: Reply = Reply()
    sources: Any = None
    """The chunks that the answer was written from, as the framework holds them."""
    output: Any = None
    """A structured answer, which may have citations and a confidence."""
    doubt: str | None = None
    """What was left out, and why."""


def text_of_output(output: Any) -> str | None:
    """An agent's output: text, the `answer` of a structure, or else the structure as JSON. Never a repr."""
    for text in (output, get(output, "answer")):
        if isinstance(text, str):
            return str.__str__(text)
    if output is None:
        return None
    try:
        return msgspec.json.encode(output, enc_hook=lambda model: model.model_dump(mode="json")).decode()
    except Exception:
        return None


def of_run(output: Any, reply: Reply, models: Iterable[Any]) -> Outcome:
    """A run of several model calls, whose usage is one sum. That has a price only if one model made them all."""
    names = sorted({name for name in models if isinstance(name, str)})
    text, doubt = text_of_output(output), None
    if len(names) > 1:
        doubt = f"its usage is a sum over {' and '.join(names)}, so it has no model and no cost"
    elif text is None and output is not None:
        doubt = f"its output, a {type(output).__name__}, is not text or JSON; pass extract="
    structured = isinstance(output, dict) or dataclasses.is_dataclass(output) or hasattr(output, "model_dump")
    reply = reply._replace(text=text, model=names[0] if len(names) == 1 else None)
    return Outcome(reply, output=output if structured else None, doubt=doubt)
