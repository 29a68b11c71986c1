"""LangChain's messages, whole or in pieces."""

from typing import Any

from ragtrace_exporters.readers.reply_parts import Reply, text_in, tier_of
from ragtrace_exporters.readers.usage import read_usage
from ragtrace_exporters.readers.values import get


def read_message(message: Any) -> Reply | None:
    if not isinstance(about := get(message, "response_metadata"), dict):
        return None
    usage = read_usage(get(message, "usage_metadata") or about.get("token_usage") or about.get("usage"))
    model = text_in(about.get("model_name") or about.get("model") or about.get("model_id"))
    # LangChain marks a hit in its cache by a cost of 0, and leaves the first call's counts in place.
    free = get(get(message, "usage_metadata"), "total_cost") == 0
    provider, tier = text_in(about.get("model_provider")), tier_of(about, about.get("usage"))
    return Reply(text_in(get(message, "content")), usage, model, provider, tier, free)


def usage_adds_up(piece: Any) -> bool:
    """LangChain's pieces each count their own tokens. The providers' own pieces give running totals."""
    return isinstance(get(piece, "response_metadata"), dict) and get(piece, "usage_metadata") is not None
