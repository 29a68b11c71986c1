"""Values that several dialects share: numbers, messages and serialised documents."""

import math
from collections.abc import Mapping
from typing import Any

from ragtrace_exporters.contract import Chunk
from ragtrace_exporters.jsontext import loads, whole_items
from ragtrace_exporters.readers.origins import note_origin
from ragtrace_exporters.step import Step

QUESTION_KEYS = ("question", "query", "query_str", "input", "user_input", "user_msg", "message", "prompt")
ANSWER_KEYS = ("final_answer", "answer", "generation", "response", "result", "output", "output_text", "content", "text")


def text_of(value: object) -> str | None:
    return value if isinstance(value, str) else None


def number(value: object) -> float | None:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    try:
        result = float(value)
    except (ValueError, OverflowError):
        return None
    return result if math.isfinite(result) else None


def count(attributes: Mapping[str, Any], *keys: str) -> int | None:
    for key in keys:
        if (value := attributes.get(key)) is not None and (found := number(value)) is not None and found >= 0:
            return int(found)
    return None


def items_of(attributes: Mapping[str, Any], key: str, step: Step) -> list[Any] | None:
    """An attribute that holds an array. Of one that was cut, the whole items, with a warning."""
    raw = attributes.get(key)
    if raw is None:
        return None
    value = loads(raw)
    if isinstance(value, list | tuple):
        return list(value)
    items = whole_items(raw) if isinstance(raw, str) else []
    step.warn(f"{step.name}: {key} was cut by a length limit or is malformed; {len(items)} whole items were kept")
    return items or None


def message_text(message: object) -> str:
    """The text of a chat message, in the GenAI `parts` form or the older `content` form."""
    if not isinstance(message, Mapping):
        return text_of(message) or ""
    parts = message.get("parts", message.get("content"))
    if not isinstance(parts, list | tuple):
        return text_of(parts) or ""
    texts = (part for part in parts if isinstance(part, Mapping) and part.get("type", "text") == "text")
    return "".join(text_of(part.get("content", part.get("text"))) or "" for part in texts)


def named_text(value: object, keys: tuple[str, ...], last_role: tuple[str, ...]) -> str | None:
    """A chain's input or output as text: itself, one of the usual keys, or its last message in a role."""
    for _ in range(4):
        messages = value.get("messages") if isinstance(value, Mapping) else value
        if isinstance(messages, list):
            # A graph's state may hold its answer beside the messages.
            named = [value.get(key) for key in keys[:3]] if isinstance(value, Mapping) and "ai" in last_role else []
            spoken = [text for role, text in map(_spoken, messages) if role in last_role]
            return next((text for text in named if text and isinstance(text, str)), spoken[-1] if spoken else None)
        if not isinstance(value, Mapping):
            break
        if "user" in last_role and isinstance(messages, str):
            return messages
        value = next((value[key] for key in (*keys, "kwargs", "data") if value.get(key)), None)
    return text_of(value)


def _spoken(message: object) -> tuple[object, str]:
    """The role and text of a message, which LangChain also takes as a pair, or as bare text from the user."""
    if isinstance(message, list) and len(message) == 2:
        return message[0], message_text({"content": message[1]})
    if not isinstance(message, Mapping):
        return "user" if isinstance(message, str) else None, message_text(message)
    fields = message.get("kwargs") or message.get("data") or message
    return (fields.get("role", fields.get("type")), message_text(fields)) if isinstance(fields, Mapping) else (None, "")


def document(item: object) -> Chunk:
    """A serialised document. Its id is empty when the span has none: another span may know it."""
    if not isinstance(item, Mapping):
        return Chunk(str(item) if isinstance(item, str | int) else "")
    fields = item["kwargs"] if isinstance(item.get("kwargs"), Mapping) else item
    metadata = loads(fields.get("metadata") or fields.get("meta"))
    metadata = metadata if isinstance(metadata, Mapping) else {}
    ids = (fields.get("chunk_id"), metadata.get("chunk_id"), fields.get("id"), fields.get("id_"), metadata.get("id"))
    version = metadata.get("version")
    chunk = Chunk(
        next((str(name) for name in ids if isinstance(name, str | int) and name != ""), ""),
        score=number(fields.get("score", metadata.get("relevance_score", metadata.get("score")))),
        version=version if type(version) in (str, int) else None,
        text=text_of(fields.get("content") or fields.get("page_content") or fields.get("text")),
    )
    return note_origin(chunk, fields, metadata)


def indexed(attributes: Mapping[str, Any], prefix: str) -> dict[int, dict[str, Any]]:
    """Attributes named `prefix.N.rest`, gathered by N in order."""
    found: dict[int, dict[str, Any]] = {}
    prefix += "."
    for key, value in attributes.items():
        if key.startswith(prefix):
            index, _, rest = key[len(prefix) :].partition(".")
            if index.isdecimal() and len(index) < 9:
                found.setdefault(int(index), {})[rest] = value
    return dict(sorted(found.items()))
