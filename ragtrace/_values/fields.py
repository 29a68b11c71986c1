"""Check the values given to `record`, and put them into a step. A bad value costs a warning, never the request."""

import itertools
from collections.abc import Callable, Collection, Mapping
from typing import Any

import msgspec

from ragtrace._values.plain_copy import PlainCopier
from ragtrace_exporters.contract import BEHAVIORS, Chunk, Claim, Tokens
from ragtrace_exporters.jsontext import dumps, valid_text
from ragtrace_exporters.losses import count_loss
from ragtrace_exporters.prices import special_tier
from ragtrace_exporters.readers.chunks import items_in, read_chunk
from ragtrace_exporters.readers.limits import MAX_CHUNKS, UnknownShape
from ragtrace_exporters.readers.replies import read_reply
from ragtrace_exporters.readers.reply_parts import Reply, tier_of
from ragtrace_exporters.readers.results import read_outcome
from ragtrace_exporters.readers.turns import read_turns, set_history
from ragtrace_exporters.readers.usage import read_usage
from ragtrace_exporters.readers.values import finite, get, identifier
from ragtrace_exporters.step import Step

CHUNK_STAGES = frozenset({"retrieve", "fuse", "rerank", "build_context"})
_MAX_ID_CHARS = 1000


class _Unusable(ValueError):
    """Its message names no user text, so it may be logged."""


def record_fields(step: Step, fields: Mapping[str, Any]) -> None:
    for name, value in fields.items():
        if name not in _SETTERS:
            warn_not_recorded(step, f"record() has no field {name!r}; put your own under attributes=")
        elif value is not None:
            try:
                _SETTERS[name](step, value)
            except Exception as error:
                warn_unreadable(step, name, error)


def warn_unreadable(step: Step, what: str, error: Exception) -> None:
    if isinstance(error, UnknownShape):
        reason = f"cannot read chunks from {error}; give a list, or pass extract="
    else:
        reason = str(error) if isinstance(error, _Unusable) else f"reading it raised {type(error).__name__}"
    warn_not_recorded(step, f"{what} was not recorded: {reason}")


def warn_not_recorded(step: Step, message: str) -> None:
    step.warn(f"{step.name}: {message}")
    count_loss("unreadable_values", f"{step.name}: {message}")


def set_text(step: Step, key: str, text: str) -> None:
    """Whole: `cut_texts` shortens it once the mask has seen it."""
    setattr(step, key, str.__str__(text))


def set_reply(step: Step, reply: Reply) -> None:
    """Take from a reply what the step does not have yet."""
    if step.answer is None and reply.text is not None:
        set_text(step, "answer", reply.text)
    if step.tokens is None and reply.tokens is not None:
        step.tokens = Tokens(embedding=reply.tokens.prompt) if step.stage == "embed" else reply.tokens
    step.response_model = step.response_model or (reply.model and valid_text(reply.model))
    step.provider = step.provider or reply.provider
    if reply.tier and step.service_tier is None:
        step.service_tier = special_tier(valid_text(reply.tier))
    if reply.free and step.cost_usd is None:
        step.cost_usd = 0.0
    if reply.grounding and step.stage in ("generate", "request"):
        step.grounding = reply.grounding
    if reply.warning:
        step.warn(reply.warning)


def read_versions(versions: Mapping[str, Any]) -> dict[str, str]:
    return {str(key): str(PlainCopier().copy(value)) for key, value in versions.items() if value is not None}


def _chunks(step: Step, value: Any) -> list[Chunk]:
    items = items_in(value)
    if len(items) > MAX_CHUNKS:
        step.warn(f"{step.name}: kept the first {MAX_CHUNKS} of {len(items)} chunks")
        items = list(itertools.islice(items, MAX_CHUNKS))
    return list(map(read_chunk, items))


def _set_chunks(step: Step, value: Any) -> None:
    step.chunks, step.chunks_from_state = _chunks(step, value), None


def _set_citations(step: Step, value: Any) -> None:
    step.citations = [str(chunk.chunk_id) for chunk in _chunks(step, [value] if isinstance(value, str) else value)]


def _set_question(step: Step, value: Any) -> None:
    set_text(step, "question", _expect(value, str, "text"))


def _set_rewrite(step: Step, value: Any) -> None:
    step.query_rewrite = msgspec.convert(_plain_copy(step, "query_rewrite", value), str | list[str])


def _set_answer(step: Step, value: Any) -> None:
    reply = outcome.reply if (outcome := read_outcome(value)) else read_reply(value)
    if isinstance(value, dict | list) and reply.tokens is None and reply.provider is None:
        reply = Reply(dumps(_plain_copy(step, "answer", value)).decode())  # a structured answer, not a provider's reply
    if reply == Reply():
        raise _Unusable(f"found no text in {type(value).__name__}")
    step.answer = None
    set_reply(step, reply)


def _set_usage(step: Step, value: Any) -> None:
    reply = Reply() if (tokens := read_usage(value)) else read_reply(value)
    tokens = tokens or reply.tokens
    if tokens is None:
        raise _Unusable("give {'prompt': ..., 'completion': ...} or a provider's usage object")
    step.tokens = None
    set_reply(step, Reply(tokens=tokens, tier=reply.tier or tier_of(None, value), free=reply.free))


def _set_claims(step: Step, value: Any) -> None:
    step.claims = [_claim(step, item) for item in itertools.islice(_expect(value, Collection, "a list"), MAX_CHUNKS)]


def _claim(step: Step, item: Any) -> Claim:
    fields: dict[str, Any] = (
        {"text": item} if isinstance(item, str) else {name: get(item, name) for name in Claim.__struct_fields__}
    )
    if isinstance(fields.get("support_phrases"), str):
        fields["support_phrases"] = [fields["support_phrases"]]
    return msgspec.convert(_plain_copy(step, "claims", fields), Claim)


def _set_behavior(step: Step, value: Any) -> None:
    if (behavior := BEHAVIORS.get(str(PlainCopier().copy(value)).lower())) is None:
        raise _Unusable("use answer, abstain, permission_denied or escalate")
    step.behavior = behavior


def _set_confidence(step: Step, value: Any) -> None:
    step.confidence = _expect(finite(value), float, "a finite number")


def _set_cost(step: Step, value: Any) -> None:
    if (cost := finite(value)) is None or cost < 0:
        raise _Unusable("expected a number, 0 or more")
    step.cost_usd = cost


def _set_query_id(step: Step, value: Any) -> None:
    step.query_id = _expect(identifier(value), str, "text or a whole number")


def _set_session_id(step: Step, value: Any) -> None:
    step.session_id = _short_id(value)


def _set_user_id(step: Step, value: Any) -> None:
    step.user_id = _short_id(value)


def _short_id(value: Any) -> str:
    if (name := identifier(value)) is None or len(name) > _MAX_ID_CHARS:
        raise _Unusable(f"expected a whole number, or text of at most {_MAX_ID_CHARS} characters")
    return valid_text(name)


def _set_history(step: Step, value: Any) -> None:
    if (turns := read_turns(value)) is None and value != "":
        step.mark("history", "cut")  # so that the request is not taken for a first turn
        raise _Unusable("give a list of messages, each with a role and content")
    if step.altered:
        step.altered.pop("history", None)
    set_history(step, turns or [])


def _set_model(step: Step, value: Any) -> None:
    step.model = valid_text(_expect(PlainCopier().copy(value), str, "text"))


def _set_service_tier(step: Step, value: Any) -> None:
    step.service_tier = special_tier(valid_text(_expect(PlainCopier().copy(value), str, "text")))


def _set_tags(step: Step, value: Any) -> None:
    tags = _expect(_plain_copy(step, "tags", [value] if isinstance(value, str) else value), list, "a list")
    step.tags = [*(step.tags or ()), *map(str, tags)]


def _set_versions(step: Step, value: Any) -> None:
    step.versions = {**(step.versions or {}), **read_versions(_expect(value, Mapping, "a dict"))}


def _set_attributes(step: Step, value: Any) -> None:
    step.attributes = {**(step.attributes or {}), **_expect(_plain_copy(step, "attributes", value), dict, "a dict")}


def _set_user_context(step: Step, value: Any) -> None:
    if not isinstance(value, Mapping):
        value = {key: found for key in ("tenant_id", "roles") if (found := get(value, key)) is not None} or None
    step.user_context = {
        **(step.user_context or {}),
        **_expect(_plain_copy(step, "user_context", value), dict, "a dict"),
    }


def _plain_copy(step: Step, key: str, value: Any) -> Any:
    copier = PlainCopier(whole_texts=True)
    result = copier.copy(value)
    if copier.cut:
        step.mark(key, "cut")
        step.warn(f"{key} was cut: it is too large or too deeply nested")
    return result


def _expect(value: Any, kind: type, wanted: str) -> Any:
    if not isinstance(value, kind):
        raise _Unusable(f"expected {wanted}")
    return value


_SETTERS: dict[str, Callable[[Step, Any], None]] = {
    "question": _set_question,
    "query_id": _set_query_id,
    "query_rewrite": _set_rewrite,
    "user_context": _set_user_context,
    "session_id": _set_session_id,
    "user_id": _set_user_id,
    "history": _set_history,
    "tags": _set_tags,
    "chunks": _set_chunks,
    "answer": _set_answer,
    "citations": _set_citations,
    "claims": _set_claims,
    "behavior": _set_behavior,
    "confidence": _set_confidence,
    "usage": _set_usage,
    "model": _set_model,
    "service_tier": _set_service_tier,
    "cost_usd": _set_cost,
    "versions": _set_versions,
    "attributes": _set_attributes,
}
