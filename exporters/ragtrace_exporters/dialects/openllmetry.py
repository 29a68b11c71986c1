"""OpenLLMetry, Traceloop's dialect: GenAI attributes, and a task's input and output as JSON."""

from collections.abc import Mapping
from typing import Any

from ragtrace_exporters import attributes as names
from ragtrace_exporters.contract import Chunk
from ragtrace_exporters.dialects import genai
from ragtrace_exporters.dialects.attribute_values import ANSWER_KEYS, QUESTION_KEYS, document, named_text
from ragtrace_exporters.jsontext import loads
from ragtrace_exporters.step import Step

_KIND = "traceloop.span.kind"
_REQUEST_TYPE = "llm.request.type"
_STAGES = {"chat": "generate", "completion": "generate", "embedding": "embed", "rerank": "rerank"}


def recognises(attributes: Mapping[str, Any]) -> bool:
    return _KIND in attributes or _REQUEST_TYPE in attributes


def read(attributes: Mapping[str, Any], step: Step) -> None:
    step.stage = _STAGES.get(str(attributes.get(_REQUEST_TYPE)))
    genai.read(attributes, step)
    if step.stage not in (None, "workflow"):
        return
    given, result = _payload(attributes, "input", step), _payload(attributes, "output", step)
    entity = str(attributes.get("traceloop.entity.name", ""))
    if attributes.get(names.OPERATION) == "vector_db_retrieve" or entity.lower().endswith("retriever"):
        step.stage = "retrieve"
        step.query = named_text(given, QUESTION_KEYS, ())
        step.chunks = _documents(result)
    elif attributes.get(_KIND) in ("workflow", "agent"):
        step.stage = "workflow"
        step.question = named_text(given, QUESTION_KEYS, ("user", "human"))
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
    if isinstance(value, list) and all(isinstance(item, Mapping) for item in value):
        return [document(item.get("node", item)) for item in value]
    return None
