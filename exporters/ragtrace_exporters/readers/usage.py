"""Read token counts, which apps and gateways also pass on without the reply that they came in."""

from typing import Any

from ragtrace_exporters.contract import Tokens
from ragtrace_exporters.readers.values import finite, get, get_either_case


def read_usage(usage: Any) -> Tokens | None:
    """Token counts in any provider's form, as the contract counts them: cached tokens inside the prompt."""
    if usage is None or isinstance(usage, Tokens):
        return usage
    prompt = _count(usage, "prompt", "prompt_tokens", "input_tokens", "inputTokens", "input")
    if prompt is None and (tokens := _read_gemini(usage)) is not None:
        return tokens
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


def _read_gemini(usage: Any) -> Tokens | None:
    """Gemini counts thinking beside the answer, and tools' results beside the prompt. Both are billed."""
    names = ("prompt", "tool_use_prompt", "cached_content", "candidates", "thoughts")
    counts = {name: get_either_case(usage, f"{name}_token_count") for name in names}
    prompt, tools, cached, answer, thoughts = (_count(counts, name) for name in names)
    if prompt is None:
        return None
    completion = None if answer is None and thoughts is None else (answer or 0) + (thoughts or 0)
    return Tokens(prompt + (tools or 0), completion, cached, None, thoughts)


def _details(usage: Any, *names: str) -> Any:
    return next((found for name in names if (found := get(usage, name)) is not None), usage)


def _count(holder: Any, *names: str) -> int | None:
    for name in names:
        if (value := get(holder, name)) is not None and (number := finite(value)) is not None and 0 <= number < 2**62:
            return int(number)
    return None
