"""Readers of the result objects of frameworks and stream helpers. None of them reads from a stream."""

from typing import Any

from ragtrace_exporters.readers.reply_parts import Reply
from ragtrace_exporters.readers.results import agents, haystack, llamaindex, stream_helpers
from ragtrace_exporters.readers.results.outcome import Outcome
from ragtrace_exporters.readers.values import get

_READERS = (
    agents.read_pydantic_ai,
    agents.read_openai_agents,
    llamaindex.read_engine_response,
    llamaindex.read_model_response,
    llamaindex.read_agent_output,
    haystack.read_object,
    stream_helpers.read_snapshot,
    stream_helpers.read_cached_stream,
)
_PIECE_READERS = (stream_helpers.read_chat_event, agents.read_openai_agents_event, llamaindex.read_piece)


def read_outcome(value: Any) -> Outcome | None:
    """What a result object holds so far. None for any other value, such as a provider's reply."""
    if type(value) is dict:
        return None if "answer" in value or "choices" in value else haystack.read_outputs(value)
    if isinstance(value, str) or get(value, "choices") is not None:
        return None
    return next((outcome for read in _READERS if (outcome := read(value)) is not None), None)


def read_piece(piece: Any) -> Reply | None:
    """What is new in one piece of a framework's stream. None for any other piece."""
    if type(piece) in (str, bytes, dict) or get(piece, "choices") is not None:
        return None
    return next((reply for read in _PIECE_READERS if (reply := read(piece)) is not None), None)
