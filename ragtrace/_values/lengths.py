"""Cut long texts. This comes after the mask, which would not recognise half an address or half a key."""

from typing import Any

import msgspec

from ragtrace_exporters.contract import Feedback
from ragtrace_exporters.step import Step

MAX_TEXT_CHARS = 100_000
MAX_VALUE_CHARS = 4000
_MAX_QUERY_CHARS = 1000
_MAX_ERROR_CHARS = 2000
_NESTED = ("query_rewrite", "tags", "attributes", "user_context", "claims")


def cut_texts(step: Step) -> None:
    if step.question is not None and len(step.question) > MAX_TEXT_CHARS:
        step.question = _cut_text(step, "question", step.question)
    if step.answer is not None and len(step.answer) > MAX_TEXT_CHARS:
        step.answer = _cut_text(step, "answer", step.answer)
    if step.query:
        step.query = step.query[:_MAX_QUERY_CHARS]
    if step.error:
        kind, colon, message = step.error.partition(": ")
        step.error = kind[:_MAX_ERROR_CHARS] + colon + message[:_MAX_ERROR_CHARS]
    if step.query_rewrite or step.tags or step.attributes or step.user_context or step.claims:
        for key in _NESTED:
            if (value := getattr(step, key)) and (short := _cut_values(value)) != value:
                setattr(step, key, short)
                step.mark(key, "cut")
                step.warn(f"{key} was cut: it is too large or too deeply nested")


def cut_feedback(item: Feedback) -> None:
    item.reason, item.comment = _cut_values(item.reason), _cut_values(item.comment)


def _cut_text(step: Step, key: str, text: str) -> str:
    step.mark(key, "cut")
    step.warn(f"{key} was cut to {MAX_TEXT_CHARS} of its {len(text)} characters")
    return text[:MAX_TEXT_CHARS]


def _cut_values(value: Any) -> Any:
    if isinstance(value, str):
        return value[:MAX_VALUE_CHARS]
    if isinstance(value, dict):
        return {_cut_values(key): _cut_values(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_cut_values(item) for item in value]
    if isinstance(value, msgspec.Struct):
        return type(value)(**_cut_values(msgspec.structs.asdict(value)))
    return value
