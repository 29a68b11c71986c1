"""A conversation as its exchanges: each question, with the answer that it got."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from ragtrace_evaluator.read.formats.base import File, Record, at

_ROLES = {"user": "user", "human": "user", "assistant": "assistant", "ai": "assistant"}


class Exchange(NamedTuple):
    where: str
    asked: Record
    replies: list[Record]
    """Every message up to the next question."""
    history: list[Record] | None = None

    @property
    def question(self) -> str | None:
        return said(self.asked)

    @property
    def answer(self) -> str | None:
        """An assistant may speak before it calls a tool. Its last word is the answer."""
        spoken = [said(reply) for reply in self.replies if role_of(reply) == "assistant"]
        return next(filter(None, reversed(spoken)), "" if spoken else None)


def role_of(message: Any) -> str | None:
    return _ROLES.get(str(at(message, "role", "type")).lower()) if isinstance(message, dict) else None


def said(message: Any) -> str | None:
    """Content is text, or a list of parts."""
    content = at(message, "content")
    if not isinstance(content, list):
        return content if content is None else str(content)
    parts = [part if isinstance(part, str) else at(part, "text") for part in content]
    return "\n".join(part for part in parts if isinstance(part, str)) or None


def exchanges(where: str, messages: list[Record], file: File) -> Iterator[Exchange]:
    found: list[Exchange] = []
    for message in messages:
        if role_of(message) == "user":
            found.append(Exchange(f"{where}, turn {len(found) + 1}", message, []))
        elif found:
            found[-1].replies.append(message)
        elif role_of(message) == "assistant":
            file.leave(where, "the assistant speaks before any question, which is not scored")
    if not found:
        file.leave(where, "a conversation with no message from the user was left out")
    earlier: list[Record] = []
    for exchange in found:
        if not exchange.question:
            file.leave(exchange.where, "a turn with no text in its question was left out")
        elif exchange.answer is None and file.role != "golden":
            file.leave(exchange.where, "a turn with no answer was left out")
        else:
            yield exchange._replace(history=earlier or None)
        spoken = (("user", exchange.question), ("assistant", exchange.answer))
        earlier = [*earlier, *({"role": role, "content": text} for role, text in spoken if text)]
