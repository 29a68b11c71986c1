"""Call a Python function by its parameters' names."""

import inspect
import uuid
from typing import Any

from ragtrace_evaluator.read.history import as_messages
from ragtrace_evaluator.replay.exchange import Ask
from ragtrace_exporters.readers.turns import HISTORY_NAMES, MESSAGES_NAMES, SESSION_NAMES, USER_NAMES


def takes_history(signature: inspect.Signature) -> bool:
    """`**kwargs` does not count: it would swallow the turns unread."""
    return any(parameter.name in (*HISTORY_NAMES, *MESSAGES_NAMES) for parameter in _named(signature))


def arguments_for(signature: inspect.Signature, ask: Ask) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """The question goes to the first parameter that is for nothing else, or else at the end of `messages`."""
    known: dict[str, Any] = {
        "user_context": None if ask.user_context is None else dict(ask.user_context),
        **dict.fromkeys((*HISTORY_NAMES, *MESSAGES_NAMES), as_messages(ask.history) or None),
        **dict.fromkeys(USER_NAMES, ask.user_id),
        # Fresh, so that a replay neither reads nor writes a user's own thread, nor that of another case.
        **dict.fromkeys(SESSION_NAMES, str(uuid.uuid4())),
    }
    parameters = _named(signature)
    free = [p for p in parameters if p.name not in known]
    whole = next((p for p in parameters if p.name in MESSAGES_NAMES), None)
    if whole is not None and not any(p.default is p.empty or p.name in ("question", "query", "message") for p in free):
        known[whole.name] = ask.messages
    elif free and not any(p.kind is p.VAR_POSITIONAL for p in signature.parameters.values()):
        known[free[0].name] = ask.question
    else:
        return (ask.question,), _values([p for p in parameters if p.name in known], known)
    values = _values(parameters, known)
    # The first by position: a decorator may show a signature whose names its wrapper does not have.
    leading: list[Any] = []
    for parameter in parameters:
        if parameter.kind is parameter.KEYWORD_ONLY or parameter.name not in values:
            break
        if parameter.kind is parameter.POSITIONAL_ONLY or not leading:
            leading.append(values.pop(parameter.name))
    return tuple(leading), values


def _values(parameters: list[inspect.Parameter], known: dict[str, Any]) -> dict[str, Any]:
    """A parameter keeps its default when there is nothing to give it."""
    values = {}
    for parameter in parameters:
        name = parameter.name
        if known.get(name) is not None:
            values[name] = known[name]
        elif name in known and parameter.default is parameter.empty:
            values[name] = {} if name == "user_context" else None if name in USER_NAMES else []
    return values


def _named(signature: inspect.Signature) -> list[inspect.Parameter]:
    return [p for p in signature.parameters.values() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
