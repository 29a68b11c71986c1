"""Amazon Bedrock's Converse and ConverseStream."""

from typing import Any

from ragtrace_exporters.readers.reply_parts import Reply, reply_with_usage, text_in
from ragtrace_exporters.readers.values import get


def read_converse(value: Any) -> Reply | None:
    if (message := get(get(value, "output"), "message")) is not None:
        return reply_with_usage(text_in(get(message, "content")), value, "aws.bedrock")
    if isinstance(value, dict) and ("contentBlockDelta" in value or get(value.get("metadata"), "usage")):
        text = text_in(get(get(value.get("contentBlockDelta"), "delta"), "text"))
        return reply_with_usage(text, value.get("metadata"), "aws.bedrock")
    return None
