"""Take prompts and document text out of another instrumentor's attributes.

Instrumentors put such text under any name, so this lists what may stay, not what must go.
"""

import re
from collections.abc import Mapping
from typing import Any

from ragtrace_exporters import attributes as names
from ragtrace_exporters.contract import Chunk, text_hash
from ragtrace_exporters.dialects.attribute_values import document
from ragtrace_exporters.dialects.native import messages
from ragtrace_exporters.jsontext import dumps, loads
from ragtrace_exporters.privacy import is_label
from ragtrace_exporters.step import Step

STRUCTURAL = re.compile(
    r"""gen_ai\.(operation\.name|provider\.name|system|(request|response)\.model|response\.finish_reasons)
      | (openinference|traceloop)\.span\.kind | traceloop\.entity\.name | (input|output)\.mime_type
      | llm\.(model_name|provider|system|request\.type) | (embedding|reranker)\.model_name
      | .*\.document\.id | .*\.role | (error|exception)\.type | http\.(route|(request\.)?method)
      | ragtrace\.(config_id|query_id|behavior|source|feedback)""",
    re.VERBOSE,
)
"""Attributes that name things and hold no user text. They pass unmasked, and they alone pass `capture="ids"`."""
_NOT_CONTENT = re.compile(
    r"""(url|server|client|net|network|user_agent|code|thread|exception|error|ragtrace)\..* | http\.(url|target)
      | (session|user|gen_ai\.conversation)\.id | tag\.tags | .*\.(tool|function|agent|workflow)\.name | tool\.name""",
    re.VERBOSE,
)
# Under these names even a single word is somebody's text.
_CONTENT = re.compile(
    r"input|output|prompt|completion|content|text|message|document|query|instruction|argument|result|body", re.I
)
_SERIALISED = re.compile(r"\s*([\[{(<]|[\w.]+[(=])")
_METADATA_KEYS = ("chunk_id", "id", "version", "document_id", "doc_id", "score", "relevance_score", "source", "page")


def without_content(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Numbers, names, ids and errors."""
    kept = {}
    for key, value in attributes.items():
        items = value if isinstance(value, list | tuple) else [value]
        if key == names.DOCUMENTS and isinstance(documents := loads(value), list | tuple):
            kept[key] = dumps([{"id": _id_of(c), "score": c.score} for c in map(document, documents)]).decode()
        elif key.endswith(".document.metadata") and isinstance(metadata := loads(value), Mapping):
            labels = {name: metadata[name] for name in _METADATA_KEYS if is_label(metadata.get(name, ""))}
            kept[key] = dumps(labels).decode()
        elif (
            STRUCTURAL.fullmatch(key)
            or _NOT_CONTENT.fullmatch(key)
            or all(isinstance(item, int | float) for item in items)
            or (all(map(is_label, items)) and not _CONTENT.search(key))
        ):
            kept[key] = value
    return kept


def question_and_answer(attributes: Mapping[str, Any], step: Step, outermost: bool) -> dict[str, Any]:
    """The span's input and output cut down to what ragtrace's own span would say, under the span's own names."""
    question = answer = None
    if step.stage == "generate":
        answer = step.answer
    elif step.stage == "retrieve":
        question = _prose(step.query)
    elif step.stage == "workflow" and outermost:
        question, answer = _prose(step.question), _prose(step.answer)
    found: dict[str, str] = {}
    if question:
        found |= dict.fromkeys((names.INPUT_VALUE, names.QUERY_TEXT), question)
        found |= {"input.mime_type": "text/plain", names.INPUT_MESSAGES: messages(question, role="user")}
    if answer:
        replies = (names.OUTPUT_VALUE, "llm.output_messages.0.message.content", "gen_ai.completion.0.content")
        found |= dict.fromkeys(replies, answer)
        found |= {"output.mime_type": "text/plain", names.OUTPUT_MESSAGES: messages(answer, role="assistant")}
    return {key: value for key, value in found.items() if key in attributes}


def ranking(attributes: Mapping[str, Any], step: Step) -> dict[str, Any]:
    """Ids for the documents that only their text identified, and a warning for a line that is made downstream."""
    if step.stage not in ("retrieve", "rerank"):
        return {}
    found = {}
    for key, text in attributes.items():
        if key.endswith(".document.content") and isinstance(text, str):
            chunk = next((c for c in step.chunks or () if c.text == text), Chunk("", text=text))
            id_key = key.removesuffix("content") + "id"
            found[id_key] = attributes.get(id_key) or _id_of(chunk)
    warning = 'document text was not sent, so the context may be missing: send with capture="all"'
    return found | {names.PREFIX + "warnings": attributes.get(names.PREFIX + "warnings") or dumps([warning]).decode()}


def _id_of(chunk: Chunk) -> str:
    return str(chunk.chunk_id) if chunk.chunk_id != "" or chunk.text is None else text_hash(chunk.text)


def _prose(text: str | None) -> str | None:
    """None for JSON or an object's repr, which may have the documents inside."""
    return None if text is None or _SERIALISED.match(text) else text
