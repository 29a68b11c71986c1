"""What a provider's reader returns, and the parts that replies of all providers share."""

from typing import Any, NamedTuple

from ragtrace_exporters.contract import Tokens
from ragtrace_exporters.readers.usage import read_usage
from ragtrace_exporters.readers.values import get


class Reply(NamedTuple):
    text: str | None = None
    tokens: Tokens | None = None
    model: str | None = None
    provider: str | None = None


def reply_with_usage(text: str | None, holder: Any, provider: str | None) -> Reply:
    return Reply(text, read_usage(get(holder, "usage")), text_in(get(holder, "model")) or None, provider)


def text_in(content: Any) -> str | None:
    """Text, or the text blocks of a list. Reasoning and tool blocks are not the answer."""
    if isinstance(content, str):
        return str.__str__(content)
    if not isinstance(content, list):
        return None
    blocks = (b for b in content if get(b, "type") in (None, "text", "output_text", "refusal"))
    texts = [b if isinstance(b, str) else get(b, "text") or get(b, "refusal") for b in blocks]
    return "".join(text for text in texts if isinstance(text, str)) or None
