"""Find the question, the session, the user and the earlier turns among a request's arguments."""

import re
from collections.abc import Callable
from typing import Any

from ragtrace._values.fields import record_fields
from ragtrace_exporters.dialects.conversation import NO_QUESTION
from ragtrace_exporters.jsontext import loads
from ragtrace_exporters.readers.turns import (
    HISTORY_NAMES,
    MESSAGES_NAMES,
    QUESTION_NAMES,
    SESSION_NAMES,
    USER_NAMES,
    content_text,
    last_question,
    read_turns,
    set_history,
)
from ragtrace_exporters.readers.values import get_stored
from ragtrace_exporters.step import Step

_NOT_A_QUESTION = re.compile(
    r"(?:^|_)(?:ids?|uid|sid|uuid|key|token|secret|password|authorization|session|thread|conversation|tenant|user"
    r"|username|email|role|model|lang|language|locale|index|collection|namespace|history|system_prompt)$|[a-z]I[dD]$"
)
_LOOKS_LIKE_ID = re.compile(r"[\da-fA-F-]{16,}|(?i:sess|session|conv|thread|chat|user|req)[-_:][\w-]*\d[\w-]*")
_OF_A_CHAT = frozenset((*SESSION_NAMES, *USER_NAMES, *HISTORY_NAMES, *MESSAGES_NAMES, "config"))
_PLAIN = (str, int, float, bool, type(None))
_Lookup = Callable[[str], Any]


def read_request(step: Step, named: dict[str, Any], unnamed: tuple[Any, ...]) -> None:
    """Fill in what the step does not have yet."""
    if step.user_context is None and "user_context" in named:
        record_fields(step, {"user_context": named["user_context"]})
    if _OF_A_CHAT.isdisjoint(named) and type(question := named.get("question", named.get("query"))) is str:
        if step.question is None:
            record_fields(step, {"question": question})
        return
    _read_ids(step, named.get)
    if (configurable := get_stored(named.get("config"), "configurable")) is not None:
        _read_ids(step, lambda name: get_stored(configurable, name))
    _read_fields(step, named.get)
    if step.history is None and any(named.get(name, 0) is None for name in HISTORY_NAMES):
        step.history = []
    if step.question is not None:
        return
    others = [(name, value) for name, value in named.items() if not _NOT_A_QUESTION.search(name)]
    values = [*(value for name, value in others if name not in ("self", "cls")), *unnamed]
    for value in values:
        if step.question is None and type(value) not in _PLAIN:
            _read_body(step, value)
    if step.question is None:
        _read_unnamed(step, [value for value in values if issubclass(type(value), str)], named)


def _read_ids(step: Step, lookup: _Lookup) -> None:
    for field, names in (("session_id", SESSION_NAMES), ("user_id", USER_NAMES)):
        if getattr(step, field) is None:
            record_fields(step, {field: next((found for n in names if (found := lookup(n)) not in (None, "")), None)})


def _read_fields(step: Step, lookup: _Lookup) -> None:
    """From arguments, or from the fields of a request body."""
    _read_ids(step, lookup)
    if step.history is None:
        record_fields(step, {"history": next((v for name in HISTORY_NAMES if (v := lookup(name)) is not None), None)})
    for name in QUESTION_NAMES[:-3]:
        _read_question(step, name, lookup(name))
    for name in MESSAGES_NAMES:
        _read_messages(step, lookup(name))
    for name in QUESTION_NAMES[-3:]:  # beside `messages`, a `prompt` is more likely the system's
        _read_question(step, name, lookup(name))


def _read_question(step: Step, name: str, value: Any) -> None:
    if value is None or step.question is not None:
        return
    if issubclass(type(value), str):
        record_fields(step, {"question": value})
    elif type(value) is list:
        _read_messages(step, value)
    elif name in ("message", "user_message", "msg"):
        _read_ids(step, lambda field: get_stored(value, field))
        record_fields(step, {"question": content_text(value) or None})


def _read_messages(step: Step, value: Any) -> None:
    if value is None or (turns := read_turns(value)) is None:
        return
    if step.question is None:
        if (place := last_question(turns)) is None:
            return
        record_fields(step, {"question": turns[place].content})
        turns = turns[:place]
    # One message with a session id may be the next of a thread that the app keeps itself.
    if step.history is None and (turns or step.session_id is None):
        set_history(step, turns)


def _read_body(step: Step, body: Any) -> None:
    if type(body) is list:
        # Pairs of texts could be anything. Messages say who speaks.
        if body and type(body[-1]) not in (list, tuple):
            _read_messages(step, body)
        return
    _read_fields(step, lambda name: get_stored(body, name))
    # API Gateway gives Lambda the body as JSON text.
    if step.question is None and type(body) is dict and type(inner := loads(body.get("body"))) is dict:
        _read_fields(step, inner.get)


def _read_unnamed(step: Step, texts: list[str], named: dict[str, Any]) -> None:
    """With no name to go by, the question is the one text that can be it."""
    likely = [text for text in texts if not _LOOKS_LIKE_ID.fullmatch(text)]
    if len(likely) > 1:
        likely = [text for text in likely if " " in text.strip() or not text.isascii() or text.endswith("?")]
    if not likely:
        likely = [text for name in QUESTION_NAMES[:2] if type(text := get_stored(named.get("self"), name)) is str][:1]
    if len(likely) == 1:
        record_fields(step, {"question": likely[0]})
    elif texts or any(issubclass(type(value), str) for value in named.values()):
        step.warn(NO_QUESTION)
