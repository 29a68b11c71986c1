"""Read text, usage and model from a provider's reply or from one piece of its stream, by duck typing."""

import contextlib
from typing import Any, NamedTuple

from msgspec.structs import astuple

from ragtrace._plain import finite, get
from ragtrace_exporters.contract import Tokens


class Reply(NamedTuple):
    text: str | None = None
    tokens: Tokens | None = None
    model: str | None = None
    provider: str | None = None


def read_reply(value: Any) -> Reply:
    if isinstance(value, str):
        return Reply(str.__str__(value))
    if isinstance(choices := get(value, "choices"), list):
        first = next((choice for choice in choices if not get(choice, "index")), None)
        message = get(first, "message") or get(first, "delta")
        text = _text(get(message, "content")) or _text(get(message, "refusal")) or _text(get(first, "text"))
        return _reply(text, value, "openai")
    if isinstance(kind := get(value, "type"), str) and (event := _stream_event(kind, value)) is not None:
        return event
    if isinstance(about := get(value, "response_metadata"), dict):
        usage = read_usage(get(value, "usage_metadata") or about.get("token_usage") or about.get("usage"))
        model = _text(about.get("model_name") or about.get("model") or about.get("model_id"))
        return Reply(_text(get(value, "content")), usage, model, _text(about.get("model_provider")))
    if (message := get(get(value, "output"), "message")) is not None:
        return _reply(_text(get(message, "content")), value, "aws.bedrock")
    if isinstance(value, dict) and ("contentBlockDelta" in value or get(value.get("metadata"), "usage")):
        text = _text(get(get(value.get("contentBlockDelta"), "delta"), "text"))
        return _reply(text, value.get("metadata"), "aws.bedrock")
    if get(value, "object") == "response":
        parts = [part for item in get(value, "output") or () for part in get(item, "content") or ()]
        return _reply(_text(parts), value, "openai")
    for name in ("answer", "content", "text", "output_text", "response", "result"):
        if (text := _text(get(value, name))) is not None:
            return _reply(text, value, "anthropic" if kind == "message" else None)
    return _reply(_text(get(get(value, "message"), "content")), value, None)


def read_usage(usage: Any) -> Tokens | None:
    """Token counts in any provider's form, as the contract counts them: cached tokens inside the prompt."""
    if usage is None or isinstance(usage, Tokens):
        return usage
    prompt = _count(usage, "prompt", "prompt_tokens", "input_tokens", "inputTokens", "input", "prompt_token_count")
    completion = _count(usage, "completion", "completion_tokens", "output_tokens", "outputTokens", "output")
    # Anthropic and Bedrock count the cache beside the input.
    cached = _count(usage, "cache_read_input_tokens", "cacheReadInputTokens")
    written = _count(usage, "cache_creation_input_tokens", "cacheWriteInputTokens")
    if cached is not None or written is not None:
        # Gateways add these names to OpenAI's form, whose prompt holds the cache already.
        if prompt is not None and get(usage, "prompt_tokens") is None and get(usage, "prompt") is None:
            prompt += (cached or 0) + (written or 0)
    else:
        details = _details(usage, "prompt_tokens_details", "input_tokens_details", "input_token_details")
        cached = _count(details, "cached_tokens", "cache_read", "cached")
        written = _count(details, "cache_write_tokens", "cache_creation", "cache_write")
    details = _details(usage, "completion_tokens_details", "output_tokens_details", "output_token_details")
    reasoning = _count(details, "reasoning_tokens", "reasoning")
    if prompt is None and completion is None:
        return None
    return Tokens(prompt, completion, cached, written, reasoning)


class StreamedReply:
    """A reply that arrives in pieces."""

    def __init__(self) -> None:
        self._texts: list[str] = []
        self._last = Reply()

    def add(self, piece: Any) -> bool:
        """Take in one piece. True when it held text."""
        if isinstance(piece, bytes):
            piece = piece.decode(errors="surrogateescape")
        if type(piece) is str:
            self._texts.append(piece)
            return bool(piece)
        reply, last = read_reply(piece), self._last
        if reply.text:
            self._texts.append(reply.text)
        tokens = reply.tokens or last.tokens
        if reply.tokens and last.tokens:
            # LangChain's pieces add up. The providers' own are running totals.
            additive = get(piece, "usage_metadata") is not None
            pairs = zip(astuple(last.tokens), astuple(reply.tokens), strict=True)
            tokens = Tokens(*(a if b is None else b + (a or 0) if additive else max(b, a or 0) for a, b in pairs))
        self._last = Reply(None, tokens, reply.model or last.model, reply.provider or last.provider)
        return bool(reply.text)

    def so_far(self) -> Reply:
        if not self._texts:
            return self._last
        text = "".join(self._texts)
        with contextlib.suppress(UnicodeEncodeError):  # a body's pieces may have been split inside a character
            text = text.encode(errors="surrogateescape").decode(errors="replace")
        return self._last._replace(text=text)


def _stream_event(kind: str, event: Any) -> Reply | None:
    if kind == "response.output_text.delta":
        return Reply(_text(get(event, "delta")))
    if kind.startswith("response."):
        return _reply(None, get(event, "response"), "openai")
    if kind == "content_block_delta":
        return Reply(_text(get(get(event, "delta"), "text")))
    if kind in ("message_start", "message_delta"):
        return _reply(None, get(event, "message") or event, "anthropic")
    # Anthropic's stream helper repeats each delta as a `text` event, which has a snapshot.
    return Reply() if kind.endswith(("_start", "_stop")) or get(event, "snapshot") is not None else None


def _reply(text: str | None, holder: Any, provider: str | None) -> Reply:
    return Reply(text, read_usage(get(holder, "usage")), _text(get(holder, "model")) or None, provider)


def _text(content: Any) -> str | None:
    """Text, or the text blocks of a list. Reasoning and tool blocks are not the answer."""
    if isinstance(content, str):
        return str.__str__(content)
    if not isinstance(content, list):
        return None
    blocks = (b for b in content if get(b, "type") in (None, "text", "output_text", "refusal"))
    texts = [b if isinstance(b, str) else get(b, "text") or get(b, "refusal") for b in blocks]
    return "".join(text for text in texts if isinstance(text, str)) or None


def _details(usage: Any, *names: str) -> Any:
    return next((found for name in names if (found := get(usage, name)) is not None), usage)


def _count(holder: Any, *names: str) -> int | None:
    for name in names:
        if (value := get(holder, name)) is not None and (number := finite(value)) is not None and 0 <= number < 2**62:
            return int(number)
    return None
