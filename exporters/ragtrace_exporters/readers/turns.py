"""Read a conversation, in any library's message types, as what the user and the assistant said."""

from collections import deque
from typing import Any

from ragtrace_exporters.contract import Turn
from ragtrace_exporters.readers.values import get_stored
from ragtrace_exporters.step import Step

SESSION_NAMES = ("session_id", "conversation_id", "thread_id", "chat_id", "sessionId", "conversationId", "threadId")
USER_NAMES = ("user_id", "userId")
HISTORY_NAMES = ("history", "chat_history", "message_history", "conversation_history", "chatHistory")
MESSAGES_NAMES = ("messages", "conversation")
"""Hold the question too, as their last message from the user."""
QUESTION_NAMES = (
    *("question", "query", "user_question", "user_query", "query_str", "message", "user_message", "user_input"),
    *("user_msg", "user_prompt", "msg", "q", "input", "prompt", "text"),
)

MAX_TURNS, MAX_HISTORY_CHARS = 100, 50_000
_ROLES = {
    **dict.fromkeys(("user", "human", "request"), "user"),
    **dict.fromkeys(("assistant", "ai", "aimessagechunk", "model", "bot", "chatbot", "response"), "assistant"),
    # Instructions and tool results are the app's own, and hold document text.
    **dict.fromkeys(("system", "developer", "tool", "function", "function_call", "function_call_output"), ""),
    **dict.fromkeys(("reasoning", "file_search_call", "web_search_call", "remove"), ""),
}
_EXCHANGES = (("user", "assistant"), ("question", "answer"), ("human", "ai"), ("user", "bot"), ("input", "output"))
_TEXT_PARTS = (None, "text", "input_text", "output_text", "user-prompt")


def read_turns(value: Any) -> list[Turn] | None:
    """None if the value is no conversation. Runs none of its code, and consumes no iterator."""
    if not issubclass(type(value), list | tuple | deque):
        value = get_stored(value, "messages")
        if type(value) is not list:
            return None
    turns: list[Turn] = []
    for item in list(value):
        if (found := _turns_in(item)) is None:
            return None
        turns += [Turn(role, text) for role, text in found if role and text]
    return turns


def last_question(turns: list[Turn]) -> int | None:
    return next((n for n in reversed(range(len(turns))) if turns[n].role == "user"), None)


def set_history(step: Step, turns: list[Turn]) -> None:
    """Keep the newest turns that fit, each whole: a mask may miss what a cut has halved."""
    kept, room = 0, MAX_HISTORY_CHARS
    while kept < min(len(turns), MAX_TURNS) and (room := room - len(turns[-1 - kept].content)) >= 0:
        kept += 1
    step.history = turns[len(turns) - kept :]
    if kept < len(turns):
        step.mark("history", "cut")
        step.warn(f"history was cut to the last {kept} of its {len(turns)} turns")


def content_text(message: Any) -> str | None:
    """A message's text, without its images, reasoning and tool calls."""
    content = _first(message, ("content", "parts", "blocks", "_content", "text", "message"))
    if issubclass(type(content), str):
        return str.__str__(content)
    if type(content) not in (list, tuple):
        return None
    texts = (
        part if type(part) is str else _first(part, ("text", "content"))
        for part in content
        if _first(part, ("type", "block_type", "part_kind")) in _TEXT_PARTS and not get_stored(part, "thought")
    )
    return "\n".join(text for text in texts if type(text) is str)


def _turns_in(item: Any) -> list[tuple[str, str | None]] | None:
    if issubclass(type(item), Turn):
        return [(item.role, item.content)]
    if type(item) in (list, tuple):
        if len(item) != 2 or not all(part is None or type(part) is str for part in item):
            return None
        role = _ROLES.get(item[0])
        return [("user", item[0]), ("assistant", item[1])] if role is None else [(role, item[1])]
    # LangChain serialises a message under one of these keys.
    inner = _first(item, ("kwargs", "data"))
    for message in (inner, item) if type(inner) is dict else (item,):
        if (role := _role_of(message)) is not None:
            text = content_text(message if type(inner) is not dict else inner)
            calls_tool = bool(get_stored(message, "tool_calls"))
            return [(role, None if calls_tool else text)]
    for asked, answered in _EXCHANGES:
        if type(question := get_stored(item, asked)) is str and type(answer := get_stored(item, answered)) is str:
            return [("user", question), ("assistant", answer)]
    return None


def _role_of(message: Any) -> str | None:
    role = _first(message, ("role", "_role", "type", "kind", "sender"))
    return _ROLES.get(str.lower(role)) if issubclass(type(role), str) else None


def _first(value: Any, names: tuple[str, ...]) -> Any:
    return next((found for name in names if (found := get_stored(value, name)) is not None), None)
