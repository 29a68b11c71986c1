"""The session, the user and the earlier turns, from the spans of any dialect."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from ragtrace_exporters import attributes as names
from ragtrace_exporters.contract import Trace, Turn
from ragtrace_exporters.dialects.attribute_values import indexed
from ragtrace_exporters.dialects.genai import question_in
from ragtrace_exporters.jsontext import loads
from ragtrace_exporters.readers.turns import (
    HISTORY_NAMES,
    SESSION_NAMES,
    USER_NAMES,
    last_question,
    read_turns,
    set_history,
)
from ragtrace_exporters.readers.values import identifier
from ragtrace_exporters.step import Step

NO_QUESTION = "no argument is plainly the question, so it was left out; call record(question=...)"
_MAYBE_EXAMPLES = "the prompt has turns before the question, which may be examples"
_ONE_TEXT = "the prompt has earlier turns as one text, so history was left out; call record(history=...)"
_SPEAKER = r"(?m)^(user|assistant|system|tool|Human|Assistant|AI): "
_UNREADABLE: list[Turn] = []

_ASSOCIATED = "traceloop.association.properties."
_SESSION_KEYS = (names.SESSION_ID, *(_ASSOCIATED + name for name in SESSION_NAMES), names.CONVERSATION_ID)
_USER_KEYS = (names.USER_ID, *(_ASSOCIATED + name for name in USER_NAMES), "enduser.id")
_ID_KEYS = frozenset((*_SESSION_KEYS, *_USER_KEYS))
_WRAPPERS = ("inputs", "input", "kwargs", "args")


def read(attributes: Mapping[str, Any], step: Step) -> None:
    """After the span's own dialect, which says what kind of step it is."""
    if not _ID_KEYS.isdisjoint(attributes):
        step.session_id, step.user_id = _id_in(attributes, _SESSION_KEYS), _id_in(attributes, _USER_KEYS)
    if step.native:
        return
    if isinstance(metadata := loads(attributes.get("metadata")), Mapping):
        step.session_id = step.session_id or _id_in(metadata, SESSION_NAMES)
        step.user_id = step.user_id or _id_in(metadata, USER_NAMES)
    if step.stage == "generate":
        step.turns = _sent(attributes)
        if isinstance(variables := attributes.get("llm.prompt_template.variables"), str) and "istory" in variables:
            _read_template(loads(variables), step)
    elif step.stage == "workflow" or "traceloop.entity.input" in attributes:
        given = attributes.get("input.value") or attributes.get("traceloop.entity.input")
        if isinstance(given, str) and ("istory" in given or '"messages"' in given):
            _read_input(loads(given), step)
        if step.turns is None:
            step.turns = _sent(attributes)


def _id_in(values: Mapping[str, Any], keys: Sequence[str]) -> str | None:
    return next((found for key in keys if key in values and (found := identifier(values[key]))), None)


def _sent(attributes: Mapping[str, Any]) -> list[Turn] | None:
    if names.INPUT_MESSAGES in attributes:
        return read_turns(loads(attributes[names.INPUT_MESSAGES]))
    messages = [
        {
            "role": message.get("message.role"),
            "tool_calls": any(key.startswith("message.tool_calls") for key in message),
            "content": message.get("message.content")
            or [{"text": part.get("message_content.text")} for part in indexed(message, "message.contents").values()],
        }
        for message in indexed(attributes, "llm.input_messages").values()
    ]
    return read_turns(messages or list(indexed(attributes, "gen_ai.prompt").values())) or None


def _read_template(variables: object, step: Step) -> None:
    """A prompt that condenses a follow-up is filled with the conversation as one text."""
    texts = (variables.get(name) for name in HISTORY_NAMES) if isinstance(variables, Mapping) else ()
    if (text := next((text for text in texts if isinstance(text, str) and text.strip()), None)) is None:
        return
    before, *parts = re.split(_SPEAKER, text)
    turns = read_turns([[role.lower(), said.strip()] for role, said in zip(parts[::2], parts[1::2], strict=True)]) or []
    # A message may itself have a line that starts like a turn.
    if not before.strip() and [turn.role for turn in turns] == ["user", "assistant"] * (len(turns) // 2):
        step.history = turns
    else:
        step.history = _UNREADABLE


def _read_input(given: object, step: Step, depth: int = 0) -> None:
    if isinstance(given, list) and given:
        given = given[0]
    if not isinstance(given, Mapping):
        return
    for name in HISTORY_NAMES:
        if given.get(name) is not None and (turns := read_turns(given[name])) is not None:
            step.history = turns
            return
    step.turns = read_turns(given.get("messages"))
    for key in _WRAPPERS if depth < 3 else ():
        if step.turns is None and step.history is None:
            _read_input(given.get(key), step, depth + 1)


def settle(steps: Sequence[Step]) -> None:
    """Leave one session, user and history among a request's steps: the app's own, or else the outermost span's."""
    foreign = sorted((step for step in steps if not step.native), key=lambda step: (step.start, -(step.end or 0)))
    for field in ("session_id", "user_id"):
        taken = any(step.native and getattr(step, field) for step in steps)
        for step in foreign:
            if taken:
                setattr(step, field, None)
            taken = taken or getattr(step, field) is not None
    told = [step.history for step in steps if step.native and step.history is not None]
    found = None if any(told) else _earlier_turns(steps, foreign, said_none=bool(told))
    for step in foreign:
        step.history = step.turns = None
    if found is not None:
        for step in steps:
            step.history = None
        set_history(*found)


def _earlier_turns(steps: Sequence[Step], foreign: list[Step], said_none: bool) -> tuple[Step, list[Turn]] | None:
    asker = next((step for step in reversed(steps) if step.question is not None), None)
    question = None if asker is None or "question" in (asker.altered or ()) else asker.question
    # A graph with a checkpointer is given just the new message, and its nodes the whole thread.
    given = [
        (step, turns)
        for step in foreign
        if step.stage != "generate"
        and (turns := _before(question, step.turns) if step.history is None else step.history) is not None
    ]
    if given or said_none:
        return next((pair for pair in given if pair[1]), given[0] if given else None)

    calls = [step for step in reversed(foreign) if step.stage == "generate"]
    if filled := next((call for call in reversed(calls) if call.history is _UNREADABLE or call.history), None):
        if filled.history:
            return filled, filled.history
        if not any(_before(question, call.turns) for call in calls):
            filled.mark("history", "cut")
            filled.warn(_ONE_TEXT)
            return None
    call, turns = next(((c, found) for c in calls if (found := _before(question, c.turns))), (None, None))
    if call is None or turns is None:
        if question and (call := next((c for c in calls if _ends_a_transcript(question, c.prompt or "")), None)):
            call.warn(_ONE_TEXT)
        return None
    if not any(step.session_id for step in steps):
        if any(step.stage in ("request", "workflow") for step in steps):
            call.warn(f"{_MAYBE_EXAMPLES}, so history was left out; record a session_id or the history")
            return None
        call.warn(f"{_MAYBE_EXAMPLES}; they were taken as the history")
    if (call.turns or turns)[len(turns)].content.strip() == (question or "").strip():
        return call, turns
    # The question was wrapped in a template with documents, and so may the earlier ones be.
    bare = [Turn(t.role, (question_in(t.content) or "") if t.role == "user" else t.content) for t in turns]
    if all(turn.content for turn in bare):
        return call, bare
    call.mark("history", "cut")
    call.warn("the prompt's earlier questions cannot be told from their context, so history was left out")
    return None


def _ends_a_transcript(question: str, prompt: str) -> bool:
    """As LlamaIndex lays out a chat for a model that takes only text."""
    earlier, asked, _ = prompt.rpartition(f"\nuser: {question}")
    return bool(asked) and "\nassistant: " in earlier


def _before(question: str | None, turns: list[Turn] | None) -> list[Turn] | None:
    """The turns before the question. An agent may have added messages of its own after it."""
    if not turns:
        return None
    if question is None:
        place = last_question(turns)
    else:
        asked = [(n, turn.content.strip()) for n, turn in enumerate(turns) if turn.role == "user"]
        same = [n for n, text in asked if text == question.strip()]
        place = same[-1] if same else asked[-1][0] if asked and question.strip() in asked[-1][1] else None
    return None if place is None else turns[:place]


def finish(trace: Trace, warnings: list[str]) -> None:
    """What shows only when the whole request is known."""
    if trace.question is None:
        return
    if NO_QUESTION in warnings:
        warnings[:] = [warning for warning in warnings if warning != NO_QUESTION]
    if trace.history and trace.history[-1] == Turn("user", trace.question):
        trace.history = trace.history[:-1]  # the app had appended the question already
