"""LangChain's messages, whole or in pieces."""

from typing import Any

from ragtrace_exporters.readers.reply_parts import Reply, text_in
from ragtrace_exporters.readers.usage import read_usage
from ragtrace_exporters.readers.values import get


def read_message(message: Any) -> Reply | None:
    if not isinstance(about := get(message, "response_metadata"), dict):
        return None
    usage = read_usage(get(message, "usage_metadata") or about.get("token_usage") or about.get("usage"))
    model = text_in(about.get("model_name") or about.get("model") or about.get("model_id"))
    return Reply(text_in(get(message, "content")), usage, model, text_in(about.get("model_provider")))


def usage_adds_up(piece: Any) -> bool:
    """LangChain's pieces each count their own tokens. The providers' own pieces give running totals."""
    return get(piece, "usage_metadata") is not None
