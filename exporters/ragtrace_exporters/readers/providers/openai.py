"""OpenAI's Chat Completions and Responses, and the many servers that answer in the same form."""

from typing import Any

from ragtrace_exporters.readers.reply_parts import Reply, reply_with_usage, text_in
from ragtrace_exporters.readers.values import get


def read_completion(value: Any) -> Reply | None:
    if not isinstance(choices := get(value, "choices"), list):
        return None
    first = next((choice for choice in choices if not get(choice, "index")), None)
    message = get(first, "message") or get(first, "delta")
    text = text_in(get(message, "content")) or text_in(get(message, "refusal")) or text_in(get(first, "text"))
    return reply_with_usage(text, value, "openai")


def read_response(value: Any) -> Reply | None:
    if get(value, "object") == "response":
        parts = [part for item in get(value, "output") or () for part in get(item, "content") or ()]
        return reply_with_usage(text_in(parts), value, "openai")
    return None


def read_response_event(event: Any) -> Reply | None:
    if not isinstance(kind := get(event, "type"), str) or not kind.startswith("response."):
        return None
    if kind == "response.output_text.delta":
        return Reply(text_in(get(event, "delta")))
    return reply_with_usage(None, get(event, "response"), "openai")
