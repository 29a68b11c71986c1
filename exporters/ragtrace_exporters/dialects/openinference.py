"""OpenInference, the dialect of Arize Phoenix's instrumentors."""

import re
from collections.abc import Mapping
from typing import Any

from ragtrace_exporters.agents.verdicts import is_repr
from ragtrace_exporters.contract import Chunk
from ragtrace_exporters.dialects.attribute_values import (
    ANSWER_KEYS,
    QUESTION_KEYS,
    count,
    document,
    indexed,
    named_text,
    number,
    text_of,
)
from ragtrace_exporters.dialects.genai import question_in, tokens_of
from ragtrace_exporters.jsontext import loads
from ragtrace_exporters.prices import special_tier
from ragtrace_exporters.readers.reply_parts import tier_of
from ragtrace_exporters.readers.values import get
from ragtrace_exporters.step import Step

_KIND = "openinference.span.kind"
_HIDDEN = "__REDACTED__"
_NODE = re.compile(r"<NodeWithScore\(node=\w+\(id_=(.+)\), score=([^ ]+)\)>")
# LlamaIndex marks every method of a model as a call of it.
_NOT_CALLS = ("._prepare_chat_with_tools", "._prepare_chat_with_tools_compat")
_STAGES = {
    "LLM": "generate",
    "EMBEDDING": "embed",
    "RETRIEVER": "retrieve",
    "RERANKER": "rerank",
    "GUARDRAIL": "guardrail",
    "CHAIN": "workflow",
    "AGENT": "workflow",
}


def recognises(attributes: Mapping[str, Any]) -> bool:
    # The kind is written last, so it is the first casualty when many documents overflow the attribute limit.
    return _KIND in attributes or _implied_kind(attributes) is not None


def read(attributes: Mapping[str, Any], step: Step) -> None:
    attributes = {key: value for key, value in attributes.items() if value != _HIDDEN}
    step.stage = _STAGES.get(str(attributes.get(_KIND) or _implied_kind(attributes)).upper())
    given, result = _payload(attributes, "input"), _payload(attributes, "output")
    if step.stage == "retrieve":
        step.query = named_text(given, QUESTION_KEYS, ())
        step.chunks = _documents(attributes, "retrieval.documents", result, step)
    elif step.stage == "rerank":
        step.model = text_of(attributes.get("reranker.model_name"))
        step.chunks = _documents(attributes, "reranker.output_documents", result, step)
    elif step.name.endswith("postprocess_nodes") and (kept := _kept_nodes(given, result)) is not None:
        step.stage, step.chunks = "rerank", kept
    elif step.stage == "workflow":
        step.question = named_text(given, QUESTION_KEYS, ("user", "human"))
        step.answer = named_text(result, ANSWER_KEYS, ("assistant", "ai"))
        if isinstance(result, Mapping):
            step.state = [value for value in result.values() if isinstance(value, str)]
    elif step.name.endswith(_NOT_CALLS):
        step.stage = None
    elif step.stage in ("generate", "embed"):
        _read_model_call(attributes, step)
    if isinstance(tags := attributes.get("tag.tags"), list | tuple):
        step.tags = [str(tag) for tag in tags]


def _implied_kind(attributes: Mapping[str, Any]) -> str | None:
    if len(attributes) < 8:
        return None
    for prefix, kind in (("retrieval.documents.", "RETRIEVER"), ("reranker.", "RERANKER"), ("llm.input_mess", "LLM")):
        if any(key.startswith(prefix) for key in attributes):
            return kind
    return None


def _payload(attributes: Mapping[str, Any], side: str) -> object:
    value = attributes.get(f"{side}.value")
    # A chain that returned nothing, as a closed stream does, has `null` with no MIME type.
    return loads(value) if attributes.get(f"{side}.mime_type") == "application/json" or value == "null" else value


def _documents(attributes: Mapping[str, Any], prefix: str, result: object, step: Step) -> list[Chunk] | None:
    listed = indexed(attributes, prefix)
    whole = result.get("documents") if isinstance(result, Mapping) else result
    # LangChain's output holds every document in one value, which the attribute limit cannot thin out.
    if isinstance(whole, list) and len(whole) >= len(listed) and all(isinstance(item, Mapping) for item in whole):
        chunks = [document(item) for item in whole]
        for index, fields in listed.items():
            if index < len(chunks):
                flat = _flat_document(fields)
                chunks[index].chunk_id = chunks[index].chunk_id or flat.chunk_id
                chunks[index].score = chunks[index].score if flat.score is None else flat.score
        return chunks
    if not listed:
        return None
    size = max(max(listed) + 1, len(whole) if isinstance(whole, list) else 0)
    if len(listed) < size:
        step.warn(f"{step.name}: the ranking has gaps: {size - len(listed)} of {size} documents are missing")
    chunks = [_flat_document(fields) for fields in listed.values()]
    for index, chunk in zip(listed, chunks, strict=True):
        chunk.rank = index + 1
    return chunks


def _kept_nodes(given: object, result: object) -> list[Chunk] | None:
    """What a LlamaIndex postprocessor kept, which only its nodes' reprs tell. None if it added any: no reranker."""
    offered = given.get("nodes") if isinstance(given, Mapping) else None
    if not isinstance(offered, list) or not isinstance(result, list):
        return None
    known = {match[1] for node in offered if (match := _NODE.fullmatch(str(node)))}
    kept = [match for node in result if (match := _NODE.fullmatch(str(node))) and match[1] in known]
    return [Chunk(match[1], number(match[2])) for match in kept] if known and len(kept) == len(result) else None


def _flat_document(fields: Mapping[str, Any]) -> Chunk:
    return document({key.removeprefix("document."): value for key, value in fields.items()})


def _read_model_call(attributes: Mapping[str, Any], step: Step) -> None:
    parameters = loads(attributes.get("llm.invocation_parameters"))
    step.model = text_of(parameters.get("model")) if isinstance(parameters, Mapping) else None
    step.response_model = text_of(attributes.get("llm.model_name") or attributes.get("embedding.model_name"))
    step.provider = text_of(attributes.get("llm.provider") or attributes.get("llm.system"))
    reply = _payload(attributes, "output") if "service_tier" in str(attributes.get("output.value")) else None
    step.service_tier = special_tier(tier_of(reply, get(reply, "usage")) or tier_of(parameters, None))
    cost = number(attributes.get("llm.cost.total"))
    step.cost_usd = cost if cost is not None and cost >= 0 else None
    parts = ("prompt_details.cache_read", "prompt_details.cache_write", "completion_details.reasoning")
    counts = [count(attributes, f"llm.token_count.{key}") for key in ("prompt", "completion", *parts)]
    if counts[0] is not None or counts[1] is not None:
        step.tokens = tokens_of(step.stage, *counts)

    sent = list(indexed(attributes, "llm.input_messages").values())
    asked = [message for message in sent if message.get("message.role") in ("user", "human")]
    prompts = attributes.get("llm.prompts")
    texts = [*map(_message_text, sent), *(map(str, prompts) if isinstance(prompts, list | tuple) else ())]
    step.prompt = "\n".join(texts) or None
    step.question = question_in(_message_text(asked[-1])) if asked else None
    if replies := list(indexed(attributes, "llm.output_messages").values()):
        step.answer = _reply_text(replies)
        arguments = [str(v) for m in replies for key, v in m.items() if key.endswith("tool_call.function.arguments")]
        step.tool_request = "\n".join(arguments) if arguments else None
    elif step.stage == "generate":
        text = named_text(_payload(attributes, "output"), ANSWER_KEYS, ("assistant", "ai"))
        step.answer = None if text and is_repr(text) else text
    results = (_message_text(m) for m in sent if m.get("message.role") in ("tool", "function"))
    step.tool_results = [text for text in results if text.strip()] or None


def _reply_text(replies: list[dict[str, Any]]) -> str:
    """The Responses API lists reasoning and tool use as messages, and ends with the reply. Other lists are choices."""
    texts = [_message_text(reply) for reply in replies]
    return texts[0] if all(texts) else next((text for text in reversed(texts) if text), "")


def _message_text(message: Mapping[str, Any]) -> str:
    contents = indexed(message, "message.contents").values()
    parts = (part.get("message_content.text") for part in contents if part.get("message_content.type") != "reasoning")
    return text_of(message.get("message.content")) or "".join(text_of(part) or "" for part in parts)
