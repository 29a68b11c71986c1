"""A line counts cached tokens inside the prompt, as most instrumentors do. Mend the count of those that do not."""

from msgspec.structs import replace

from ragtrace_exporters import attributes as names
from ragtrace_exporters.dialects.attribute_values import count
from ragtrace_exporters.step import SpanData, Step

# OpenLLMetry's two that pass on Bedrock's and Anthropic's input count as it is.
_BESIDE = ("opentelemetry.instrumentation.bedrock", "opentelemetry.instrumentation.llamaindex")
_PROMPT = ("llm.token_count.prompt", names.INPUT_TOKENS, "gen_ai.usage.prompt_tokens")
_TOTAL = ("llm.token_count.total", "gen_ai.usage.total_tokens", "llm.usage.total_tokens")


def count_cache_in_prompt(span: SpanData, step: Step) -> None:
    tokens = step.tokens
    if tokens is None or tokens.prompt is None or tokens.prompt != count(span.attributes, *_PROMPT):
        return
    if in_cache := (tokens.cached or 0) + (tokens.cache_write or 0):
        total_says_so = count(span.attributes, *_TOTAL) == tokens.prompt + in_cache + (tokens.completion or 0)
        # OpenInference adds them up for all of Bedrock but a Nova model under InvokeModel.
        is_nova = span.name.startswith("bedrock.invoke_model") and "nova" in (step.response_model or step.model or "")
        if total_says_so or is_nova or span.scope.startswith(_BESIDE):
            step.tokens = replace(tokens, prompt=tokens.prompt + in_cache)
