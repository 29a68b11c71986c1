"""Readers of what a model provider or a framework returns.

A reader takes a whole reply or one piece of a stream, and returns None unless the value is of its kind. Otherwise it
returns a `Reply`, which is empty for a piece that holds nothing to record.
"""

from collections.abc import Callable
from typing import Any

from ragtrace_exporters.readers.providers import anthropic, bedrock, cohere, gemini, langchain, openai
from ragtrace_exporters.readers.reply_parts import Reply

# The first reader that answers wins. Each piece of a stream passes through here, so the commonest come first.
PROVIDER_READERS: tuple[Callable[[Any], Reply | None], ...] = (
    openai.read_completion,
    openai.read_response_event,
    anthropic.read_event,
    langchain.read_message,
    bedrock.read_converse,
    openai.read_response,
    anthropic.read_message,
    gemini.read_response,
    cohere.read_event,
    cohere.read_chat,
    bedrock.read_generated,
)
