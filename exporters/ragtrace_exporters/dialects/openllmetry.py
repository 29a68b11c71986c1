"""OpenLLMetry, Traceloop's dialect: GenAI attributes, and a task's input and output as JSON."""

from collections.abc import Mapping
from typing import Any

from ragtrace_exporters import attributes as names
from ragtrace_exporters.contract import Chunk
from ragtrace_exporters.dialects import genai
from ragtrace_exporters.dialects.attribute_values import ANSWER_KEYS, QUESTION_KEYS, document, named_text, text_of
from ragtrace_exporters.jsontext import loads
from ragtrace_exporters.step import Step

_KIND = "traceloop.span.kind"
_REQUEST_TYPE = "llm.request.type"
_STAGES = {"chat": "generate", "completion": "generate", "embedding": "embed", "rerank": "rerank"}
_BUNDLES = ("str_or_query_bundle", "query_bundle")
_COMPLETION = {"text", "additional_kwargs", "raw"}
"""The keys of LlamaIndex's `CompletionResponse`: all that marks a call to a completion model."""


def recognises(attributes: Mapping[str, Any]) -> bool:
    return _KIND in attributes or _REQUEST_TYPE in attributes


def read(attributes: Mapping[str, Any], step: Step) -> None:
    step.stage = _STAGES.get(str(attributes.get(_REQUEST_TYPE)))
    genai.read(attributes, step)
    if step.stage not in (None, "workflow"):
        return
    given, result = _payload(attributes, "input", step), _payload(attributes, "output", step)
    # LlamaIndex's spans are named for a class, as in `VectorIndexRetriever.task`.
    entity = str(attributes.get("traceloop.entity.name", "")).removesuffix(".task").removesuffix(".workflow")
    asked = next((given[key] for key in _BUNDLES if key in given), given) if isinstance(given, Mapping) else given
    if attributes.get(names.OPERATION) == "vector_db_retrieve" or entity.lower().endswith("retriever"):
        step.stage = "retrieve"
        step.query = named_text(asked, QUESTION_KEYS, ())
        step.chunks = _documents(result)
    elif isinstance(result, Mapping) and result.keys() >= _COMPLETION:
        step.stage, step.prompt, step.answer = "generate", text_of(given), text_of(result["text"])
    elif entity == "DefaultRefineProgram" and isinstance(given, Mapping) and isinstance(result, Mapping):
        # One model call. OpenAI's has no span of its own unless its instrumentor is on too.
        values = given["kwds"].values() if isinstance(given.get("kwds"), Mapping) else ()
        step.stage, step.prompt, step.answer = "generate", "\n".join(map(str, values)), text_of(result.get("answer"))
    elif (kept := _kept_nodes(given, result)) is not None:
        step.stage, step.chunks = "rerank", kept
    elif attributes.get(_KIND) in ("workflow", "agent"):
        step.stage = "workflow"
        step.question = named_text(asked, QUESTION_KEYS, ("user", "human"))
        step.answer = named_text(result, ANSWER_KEYS, ("assistant", "ai"))
    else:
        step.given_chunks = _documents(given) or _documents(result)


def _payload(attributes: Mapping[str, Any], side: str, step: Step) -> object:
    raw = attributes.get(f"traceloop.entity.{side}")
    value = loads(raw)
    if value is None and isinstance(raw, str) and raw.startswith(("{", "[")):
        step.warn(f"{step.name}: its {side} was cut by a length limit")
    if isinstance(value, Mapping):
        if isinstance(arguments := value.get("args"), list) and arguments:
            return arguments[0]
        return value.get(f"{side}s", value)
    return value


def _documents(value: object) -> list[Chunk] | None:
    if isinstance(value, Mapping):
        value = next((value[key] for key in ("documents", "context", "docs") if key in value), None)
    if not isinstance(value, list):
        return None
    # LlamaIndex's nodes are each JSON of their own.
    items: list[Any] = [loads(item) for item in value]
    return list(map(_document, items)) if all(isinstance(item, Mapping) for item in items) else None


def _document(item: Mapping[str, Any]) -> Chunk:
    node = item.get("node")
    return document({**node, "score": item.get("score")} if isinstance(node, Mapping) else item)


def _kept_nodes(given: object, result: object) -> list[Chunk] | None:
    """What a LlamaIndex postprocessor kept. None if it added any nodes: then it is no reranker."""
    if not (isinstance(given, Mapping) and "query_bundle" in given and isinstance(result, list)):
        return None
    offered, kept = {chunk.chunk_id for chunk in _documents(given.get("nodes")) or ()}, _documents(result)
    return kept if offered and kept is not None and all(chunk.chunk_id in offered for chunk in kept) else None
