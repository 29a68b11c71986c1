"""What a provider's reader returns, and the parts that replies of all providers share."""

from typing import Any, NamedTuple

from ragtrace_exporters.contract import Tokens
from ragtrace_exporters.readers.usage import read_usage
from ragtrace_exporters.readers.values import get


class Cited(NamedTuple):
    """What a provider says of a source that it cites."""

    name: str | None = None
    """An id, a file's id or a URL."""
    quote: str | None = None
    title: str | None = None
    place: int | None = None
    """Its index in `Grounding.found`."""


class Grounding(NamedTuple):
    found: list[dict[str, Any]] | None
    """The results of the provider's own search, if it made one."""
    cited: list[Cited]


class Reply(NamedTuple):
    text: str | None = None
    tokens: Tokens | None = None
    model: str | None = None
    provider: str | None = None
    tier: str | None = None
    free: bool = False
    """It came out of the app's own cache, and no provider was called."""
    grounding: Grounding | None = None
    warning: str | None = None


def reply_with_usage(text: str | None, holder: Any, provider: str | None, grounding: Grounding | None = None) -> Reply:
    model = text_in(get(holder, "model")) or None
    if (usage := get(holder, "usage")) is None:
        return Reply(text, None, model, provider, grounding=grounding)
    return Reply(text, read_usage(usage), model, provider, tier_of(holder, usage), is_litellm_hit(holder), grounding)


def tier_of(holder: Any, usage: Any) -> str | None:
    """The service tier, where OpenAI, Anthropic or Bedrock names it."""
    if get(usage, "speed") == "fast":
        return "fast"
    return tier_in(get(usage, "service_tier") or get(holder, "service_tier") or get(get(holder, "serviceTier"), "type"))


def tier_in(value: Any) -> str | None:
    """In lower case. Vertex AI writes ON_DEMAND_FLEX for flex."""
    return str.lower(value).removeprefix("on_demand_") if isinstance(value, str) and value else None


def is_litellm_hit(reply: Any) -> bool:
    return get(get(reply, "_hidden_params"), "cache_hit") is True


def citing(cited: list[Cited]) -> Grounding | None:
    return Grounding(None, cited) if cited else None


def text_in(content: Any) -> str | None:
    """Text, or the text blocks of a list. Reasoning and tool blocks are not the answer."""
    if isinstance(content, str):
        return str.__str__(content)
    if not isinstance(content, list):
        return None
    blocks = (b for b in content if get(b, "type") in (None, "text", "output_text", "refusal"))
    texts = [b if isinstance(b, str) else get(b, "text") or get(b, "refusal") for b in blocks]
    return "".join(text for text in texts if isinstance(text, str)) or None
