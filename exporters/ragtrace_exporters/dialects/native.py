"""ragtrace's own dialect, in both directions."""

from collections.abc import Mapping
from operator import attrgetter
from typing import Any

import msgspec
from msgspec import Struct

from ragtrace_exporters import attributes as names
from ragtrace_exporters.contract import BEHAVIORS, Amount, Chunk, Claim, Feedback, Id, Turn
from ragtrace_exporters.dialects.attribute_values import document, items_of, message_text
from ragtrace_exporters.dialects.genai import read_model_call
from ragtrace_exporters.jsontext import dumps, valid_text
from ragtrace_exporters.step import Step

OPERATIONS = {"request": "invoke_workflow", "embed": "embeddings", "retrieve": "retrieval", "generate": "chat"}
# Phoenix lists a span's documents only if it is a retriever, so every stage that ranks chunks is one.
_RETRIEVERS = frozenset({"retrieve", "fuse", "rerank", "build_context"})

# Step fields that travel as `ragtrace.<field>`. What may be long is JSON, because JSON shows when it was cut.
_PLAIN: dict[str, Any] = {
    "config_id": str,
    "query_id": str,
    "source": str,
    "replay_of": str,
    "behavior": str,
    "confidence": float,
    "cost_usd": Amount,
    "span_count": int,
    "chunks_are_context": bool,
    "chunks_from_state": bool,
    "service_tier": str,
    "own_search": bool,
}
_JSON: dict[str, Any] = {
    "versions": dict[str, str | int | float | bool | None],
    "query_rewrite": str | list[str],
    "user_context": dict[str, Any],
    "history": list[Turn],
    "tags": list[str],
    "attributes": dict[str, Any],
    "citations": list[str],
    "claims": list[Claim],
    "feedback": Feedback,
    "altered": dict[str, str],
    "warnings": list[str],
}
_FIELDS = {names.PREFIX + field: field for field in (*_PLAIN, *_JSON)}
_DECODERS = {field: msgspec.json.Decoder(kind) for field, kind in _JSON.items()}
_own_values = attrgetter(*_FIELDS.values())
_NO_VALUES = (None,) * len(_FIELDS)
_LATE = "ragtrace.late"
# An id longer than this carries its length beside it, since plain text does not show that it was cut.
_SHORT = 32


class _Document(Struct, gc=False, omit_defaults=True):
    id: str
    score: float | None
    content: str | None = None


class _Details(Struct, gc=False, omit_defaults=True):
    text_hash: str | None = None
    version: Id | None = None
    document_id: Id | None = None
    text: str | None = None
    source: str | None = None
    page: Id | None = None
    section: str | None = None


_decode_documents = msgspec.json.Decoder(list[_Document]).decode
_decode_details = msgspec.json.Decoder(list[_Details]).decode
_NO_DETAILS = _Details()


def write(step: Step, max_length: int | None = None) -> dict[str, Any]:
    """The span attributes that say what the step holds. `max_length` is the provider's limit on a value."""
    out: dict[str, Any] = {}
    if step.stage in OPERATIONS:
        out[names.OPERATION] = OPERATIONS[step.stage]
    if step.chunks is not None:
        _write_chunks(step.chunks, out, max_length)
    if step.session_id is not None:
        out[names.CONVERSATION_ID] = out[names.SESSION_ID] = step.session_id
    if step.user_id is not None:
        out[names.USER_ID] = step.user_id
    if step.query is not None:
        out[names.QUERY_TEXT] = valid_text(step.query)
    if step.question is not None:
        out[names.INPUT_MESSAGES] = messages(step.question, role="user")
    if step.answer is not None:
        reason = "stop" if step.status == "ok" else step.status
        out[names.OUTPUT_MESSAGES] = messages(step.answer, role="assistant", finish_reason=reason)
    if step.model or step.response_model or step.tokens or step.first_token_s is not None:
        _write_model_call(step, out)
    values = _own_values(step)
    for (key, field), value in zip(_FIELDS.items(), values, strict=True) if values != _NO_VALUES else ():
        if value is None:
            continue
        if field in _JSON:
            value = dumps(value).decode()
        elif isinstance(value, str):
            value = valid_text(value)
            if len(value) > _SHORT:
                out[f"{key}.length"] = len(value)
        out[key] = value
    if step.status == "cancelled":
        out[names.CANCELLED] = True
    if step.late:
        out[_LATE] = True
    if step.stage not in ("embed", "generate"):  # backends tell these two by their operation
        out[names.SPAN_KIND] = "RETRIEVER" if step.stage in _RETRIEVERS else "CHAIN"
    if step.stage == "request":
        if step.question is not None:
            out[names.INPUT_VALUE] = valid_text(step.question)
        if (answer := step.shown_answer if step.answer is None else step.answer) is not None:
            out[names.OUTPUT_VALUE] = valid_text(answer)
    # Set at the start and again last: at the attribute limit, new SDKs drop the newest and old ones the oldest.
    out[names.STAGE] = step.stage
    return out


def messages(text: str, **fields: str) -> str:
    return dumps([{**fields, "parts": [{"type": "text", "content": text}]}]).decode()


def _write_chunks(chunks: list[Chunk], out: dict[str, Any], max_length: int | None) -> None:
    documents = dumps([_Document(str(c.chunk_id), c.score, c.text) for c in chunks]).decode()
    details = [_Details(c.text_hash, c.version, c.document_id, None, c.source, c.page, c.section) for c in chunks]
    if max_length is not None and len(documents) > max_length:
        # The cut must cost text, not the ranking.
        documents = dumps([_Document(str(c.chunk_id), c.score) for c in chunks]).decode()
        for chunk, more in zip(chunks, details, strict=True):
            more.text = chunk.text
    out[names.DOCUMENTS] = documents
    if details.count(_NO_DETAILS) < len(details):
        out[names.CHUNK_DETAILS] = dumps(details).decode()


def _write_model_call(step: Step, out: dict[str, Any]) -> None:
    values: dict[str, object] = {
        names.REQUEST_MODEL: step.model,
        names.RESPONSE_MODEL: step.response_model,
        names.PROVIDER: step.provider,
        names.FIRST_CHUNK: step.first_token_s,
    }
    if tokens := step.tokens:
        values[names.INPUT_TOKENS] = tokens.prompt if tokens.embedding is None else tokens.embedding
        values[names.OUTPUT_TOKENS] = tokens.completion
        values[names.CACHE_READ_TOKENS] = tokens.cached
        values[names.CACHE_WRITE_TOKENS] = tokens.cache_write
        values[names.REASONING_TOKENS] = tokens.reasoning
    out.update((key, value) for key, value in values.items() if value is not None)


def recognises(attributes: Mapping[str, Any]) -> bool:
    return names.STAGE in attributes


def read(attributes: Mapping[str, Any], step: Step) -> None:
    step.stage, step.native = str(attributes[names.STAGE]), True
    step.late = _LATE in attributes
    if attributes.get(names.CANCELLED):
        step.status = "cancelled"
    read_own_keys(attributes, step)
    if not _MODEL_KEYS.isdisjoint(attributes):
        read_model_call(attributes, step)
    if isinstance(query := attributes.get(names.QUERY_TEXT), str):
        step.query = query
    if names.DOCUMENTS in attributes:
        _read_chunks(attributes, step)
    if names.INPUT_MESSAGES in attributes:
        step.question = _read_message(attributes, names.INPUT_MESSAGES, step, "question")
    if names.OUTPUT_MESSAGES in attributes:
        step.answer = _read_message(attributes, names.OUTPUT_MESSAGES, step, "answer")


_MODEL_KEYS = {names.REQUEST_MODEL, names.RESPONSE_MODEL, names.INPUT_TOKENS, names.OUTPUT_TOKENS, names.FIRST_CHUNK}


def read_own_keys(attributes: Mapping[str, Any], step: Step) -> None:
    """Read `ragtrace.*` attributes, which an app may also set on another instrumentor's span."""
    for key in sorted(_FIELDS.keys() & attributes.keys()):
        field, value = _FIELDS[key], attributes[key]
        try:
            if field in _JSON:
                value = _DECODERS[field].decode(value if isinstance(value, str) else dumps(value))
            elif _PLAIN[field] is not str:
                value = msgspec.convert(value, _PLAIN[field])
            elif len(value := str(value)) < attributes.get(f"{key}.length", 0):
                raise ValueError
            if field == "behavior":
                value = BEHAVIORS[value]
        except (ValueError, TypeError, KeyError, RecursionError):
            step.warn(f"{step.name}: {key} was cut by a length limit or is malformed, and was left out")
            step.mark(field, "cut")
            continue
        if field == "warnings":
            value = [*(step.warnings or ()), *value]
        elif field == "altered":
            value = {**(step.altered or {}), **value}
        setattr(step, field, value)


def _read_message(attributes: Mapping[str, Any], key: str, step: Step, field: str) -> str | None:
    if messages := items_of(attributes, key, step):
        return message_text(messages[-1])
    step.mark(field, "cut")
    return None


def _read_chunks(attributes: Mapping[str, Any], step: Step) -> None:
    try:
        documents = _decode_documents(attributes[names.DOCUMENTS])
        if names.CHUNK_DETAILS not in attributes:
            step.chunks = [Chunk(item.id, item.score, text=item.content) for item in documents]
            return
        details = _decode_details(attributes[names.CHUNK_DETAILS])
        step.chunks = [
            Chunk(c.id, c.score, None, None, d.version, d.document_id, d.text_hash, d.text, d.source, d.page, d.section)
            for c, d in zip(documents, details, strict=True)
        ]
        for chunk, item in zip(step.chunks, documents, strict=True):
            if item.content is not None:
                chunk.text = item.content
    except (ValueError, TypeError):
        # Cut by a limit, or written by hand in another language.
        items = items_of(attributes, names.DOCUMENTS, step)
        step.chunks = items and [chunk for chunk in map(document, items) if chunk.chunk_id != ""]
        for chunk, more in zip(step.chunks or (), items_of(attributes, names.CHUNK_DETAILS, step) or (), strict=False):
            try:
                found = msgspec.convert(more, _Details)
            except msgspec.ValidationError:
                break
            for name, value in msgspec.structs.asdict(found).items():
                if value is not None:
                    setattr(chunk, name, value)
