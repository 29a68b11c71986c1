"""OpenTelemetry's GenAI semantic conventions, current and earlier names."""

from collections.abc import Mapping
from typing import Any

from ragtrace_exporters import attributes as names
from ragtrace_exporters.contract import Tokens
from ragtrace_exporters.dialects.attribute_values import (
    QUESTION_KEYS,
    count,
    document,
    indexed,
    items_of,
    message_text,
    named_text,
    number,
    text_of,
)
from ragtrace_exporters.jsontext import loads
from ragtrace_exporters.prices import special_tier
from ragtrace_exporters.step import Step

_STAGES = {
    "chat": "generate",
    "text_completion": "generate",
    "generate_content": "generate",
    "embeddings": "embed",
    "retrieval": "retrieve",
    "rerank": "rerank",
    "invoke_workflow": "workflow",
    "invoke_agent": "workflow",
}


def recognises(attributes: Mapping[str, Any]) -> bool:
    return names.OPERATION in attributes or names.REQUEST_MODEL in attributes or names.DOCUMENTS in attributes


def read(attributes: Mapping[str, Any], step: Step) -> None:
    implied = "retrieval" if names.DOCUMENTS in attributes else "chat" if names.REQUEST_MODEL in attributes else ""
    step.stage = step.stage or _STAGES.get(str(attributes.get(names.OPERATION, implied)))
    read_model_call(attributes, step)
    step.query = text_of(attributes.get(names.QUERY_TEXT))
    if (documents := items_of(attributes, names.DOCUMENTS, step)) is not None:
        step.chunks = [document(item) for item in documents]

    sent = items_of(attributes, names.INPUT_MESSAGES, step) or list(indexed(attributes, "gen_ai.prompt").values())
    replies = items_of(attributes, names.OUTPUT_MESSAGES, step)
    replies = replies or list(indexed(attributes, "gen_ai.completion").values())
    asked = [message for message in sent if isinstance(message, Mapping) and message.get("role") in ("user", "human")]
    variable = text_of(attributes.get("gen_ai.prompt.variable.question"))
    step.question = variable or (_question_of(message_text(asked[-1]), step) if asked else None)
    step.answer = message_text(replies[0]) if replies else None
    instructions = message_text({"parts": items_of(attributes, "gen_ai.system_instructions", step)})
    step.prompt = "\n".join([instructions, *map(message_text, sent)]) if sent else None


def _question_of(message: str, step: Step) -> str | None:
    """A chain's message can be its input as JSON, which for a streamed LangChain chain is `{"input": ""}`."""
    if step.stage == "workflow" and isinstance(given := loads(message), Mapping):
        return named_text(given, QUESTION_KEYS, ("user", "human"))
    return question_in(message)


def read_model_call(attributes: Mapping[str, Any], step: Step) -> None:
    step.model = text_of(attributes.get(names.REQUEST_MODEL))
    step.response_model = text_of(attributes.get(names.RESPONSE_MODEL))
    step.provider = text_of(attributes.get(names.PROVIDER) or attributes.get("gen_ai.system"))
    tier = attributes.get("openai.response.service_tier") or attributes.get("gen_ai.openai.response.service_tier")
    step.service_tier = step.service_tier or special_tier(text_of(tier))
    step.first_token_s = number(attributes.get(names.FIRST_CHUNK))
    prompt = count(attributes, names.INPUT_TOKENS, "gen_ai.usage.prompt_tokens")
    completion = count(attributes, names.OUTPUT_TOKENS, "gen_ai.usage.completion_tokens")
    if prompt is None and completion is None:
        return
    step.tokens = tokens_of(
        step.stage,
        prompt,
        completion,
        count(attributes, names.CACHE_READ_TOKENS, "gen_ai.usage.cache_read_input_tokens"),
        count(
            attributes,
            names.CACHE_WRITE_TOKENS,
            "gen_ai.usage.cache_creation.input_tokens",
            "gen_ai.usage.cache_creation_input_tokens",
        ),
        count(attributes, names.REASONING_TOKENS, "gen_ai.usage.reasoning_tokens"),
    )


def tokens_of(
    stage: str | None,
    prompt: int | None,
    completion: int | None,
    cached: int | None,
    cache_write: int | None,
    reasoning: int | None,
) -> Tokens:
    if stage == "embed":
        return Tokens(embedding=prompt)
    # The conventions count cached tokens inside the input. Where they cannot fit, they were counted beside it.
    if prompt is not None and (in_cache := (cached or 0) + (cache_write or 0)) > prompt:
        prompt += in_cache
    return Tokens(prompt, completion, cached, cache_write, reasoning)


def question_in(message: str) -> str | None:
    """The question in a user message, which in a RAG app usually holds the context too."""
    lines = message.strip().splitlines()
    for line in reversed(lines):
        label, colon, rest = line.partition(":")
        if colon and label.strip().lower() in ("question", "query", "q") and rest.strip():
            return rest.strip()
    return lines[0] if len(lines) == 1 else None
