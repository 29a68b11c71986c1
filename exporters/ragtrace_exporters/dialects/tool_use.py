"""An agent's tool calls: their spans in any dialect, and their place in GenAI messages."""

from collections.abc import Mapping
from typing import Any

from ragtrace_exporters import attributes as names
from ragtrace_exporters.dialects.attribute_values import indexed, message_text
from ragtrace_exporters.jsontext import dumps, loads
from ragtrace_exporters.step import Step

_TOOL_SPANS = (
    ("openinference.span.kind", "TOOL", "tool.name"),
    ("traceloop.span.kind", "tool", "traceloop.entity.name"),
    (names.OPERATION, "execute_tool", "gen_ai.tool.name"),
)


def read(attributes: Mapping[str, Any], step: Step) -> None:
    """After the span's own dialect, which says what kind of step it is."""
    if step.stage is None:
        named = (attributes.get(name) or step.name for key, kind, name in _TOOL_SPANS if attributes.get(key) == kind)
        step.tool = next(map(str, named), None)
    elif step.stage == "generate" and step.tool_request is None and step.tool_results is None:
        _read_messages(attributes, step)


def _read_messages(attributes: Mapping[str, Any], step: Step) -> None:
    results: list[str] = []
    for message in _messages(attributes, names.INPUT_MESSAGES, "gen_ai.prompt"):
        returned = [part.get("response", part.get("result")) for part in _parts(message, "tool_call_response")]
        if not returned and message.get("role") == "tool":
            returned = [message_text(message)]
        texts = [_as_text(result) for result in returned if result]
        step.prompt = "\n".join([step.prompt or "", *texts]) or None
        results += texts
    step.tool_results = results or None
    for reply in _messages(attributes, names.OUTPUT_MESSAGES, "gen_ai.completion")[:1]:
        calls = [*_parts(reply, "tool_call"), *indexed(reply, "tool_calls").values()]
        step.tool_request = "\n".join(_as_text(call.get("arguments", "")) for call in calls) if calls else None


def _messages(attributes: Mapping[str, Any], key: str, older_prefix: str) -> list[Mapping[str, Any]]:
    found = loads(attributes.get(key))
    found = found if isinstance(found, list | tuple) else indexed(attributes, older_prefix).values()
    return [message for message in found if isinstance(message, Mapping)]


def _parts(message: Mapping[str, Any], kind: str) -> list[Mapping[str, Any]]:
    parts = message.get("parts")
    return [p for p in parts if isinstance(p, Mapping) and p.get("type") == kind] if isinstance(parts, list) else []


def _as_text(value: object) -> str:
    return value if isinstance(value, str) else dumps(value).decode()
