"""What a decorator reads from its function's arguments and return value."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from ragtrace._spec import FIELD_NAMES
from ragtrace._values.asked import read_request
from ragtrace._values.fields import CHUNK_STAGES, record_fields, set_reply
from ragtrace._values.outcomes import set_outcome
from ragtrace._values.seen import SeenSoFar
from ragtrace_exporters.readers.replies import read_reply
from ragtrace_exporters.readers.reply_parts import Reply
from ragtrace_exporters.readers.results import read_outcome
from ragtrace_exporters.readers.values import finite, get, get_stored
from ragtrace_exporters.step import Step

READ_ARGUMENTS = frozenset({"request", "retrieve", "generate"})
_QUESTION_NAMES = ("question", "query")
_MAX_MESSAGES = _MAX_FIELDS = 200
_TEXT_FIELDS = ("content", "text", "output")


def read_arguments(
    step: Step, parameters: tuple[str, ...], args: tuple[Any, ...], kwargs: dict[str, Any], seen: SeenSoFar
) -> None:
    if step.stage == "generate" and step.chunks is None and seen.lists and not seen.has_context:
        step.chunks = seen.chunks_given((*args, *kwargs.values()), _prompt_in)
        if step.chunks is None:
            _read_state(step, dict(zip(parameters, args, strict=False), **kwargs), seen)
    elif step.stage in ("request", "retrieve"):
        named = dict(zip(parameters, args, strict=False), **kwargs)
        if step.stage == "request":
            read_request(step, named, args[len(parameters) :])
            return
        question = next((value for name in _QUESTION_NAMES if isinstance(value := named.get(name), str)), None)
        step.query = question and str.__str__(question)


def _read_state(step: Step, named: dict[str, Any], seen: SeenSoFar) -> None:
    """A graph's node is given the whole state, which may hold the chunks both before and after grading."""
    states = [
        _fields_of(value) if name == "state" and type(value) is not dict else value for name, value in named.items()
    ]
    fields = [
        field for state in states if type(state) is dict and len(state) <= _MAX_FIELDS for field in state.values()
    ]
    if lists := seen.lists_among(fields, _prompt_in):
        step.chunks, step.chunks_from_state = lists[0] if len(lists) == 1 else None, True


def read_result(
    step: Step, extract: Callable[[Any], object] | None, result: Any, arguments: tuple[Any, ...], seen: SeenSoFar
) -> None:
    """Read what the function did not `record` itself."""
    if extract is not None:
        result = extract(result)
        if isinstance(result, dict) and result and result.keys() <= FIELD_NAMES:
            record_fields(step, result)
            seen.note_chunks(step, result.get("chunks", ()))
            return
    stage = step.stage
    if result is None:
        return
    if stage in CHUNK_STAGES or (extract is not None and stage not in _OTHER_STAGES):
        if step.chunks is not None:
            return
        if stage == "build_context" and (isinstance(result, str) or _messages_in(result)):
            step.chunks = seen.chunks_in_prompt(result if type(result) is str else _prompt_in([result]), arguments)
            seen.note_chunks(step, ())
        else:
            record_fields(step, {"chunks": result})
            seen.note_chunks(step, result)
    elif stage in ("generate", "request") and type(result) is not str and (outcome := read_outcome(result)):
        set_outcome(step, outcome, seen)
        if stage == "request":
            read_beside_answer(step, result if outcome.output is None else outcome.output, seen)
    elif stage == "generate":
        set_reply(step, read_reply(result))
    elif stage == "request":
        _read_outcome(step, result, seen)
    elif stage == "cite" and step.citations is None and not isinstance(result, str):
        record_fields(step, {"citations": get(result, "citations") or result})
    elif stage == "rewrite" and isinstance(result, str | list | tuple) and step.query_rewrite is None:
        record_fields(step, {"query_rewrite": result})
    elif stage in ("rewrite", "embed", "guardrail") and not isinstance(result, list | str):
        reply = outcome.reply if (outcome := read_outcome(result)) else read_reply(result)
        set_reply(step, reply._replace(text=None))
        if stage == "rewrite" and step.query_rewrite is None:
            step.query_rewrite = reply.text


_OTHER_STAGES = frozenset({"request", "rewrite", "embed", "generate", "cite", "guardrail"})


def _read_outcome(step: Step, result: Any, seen: SeenSoFar) -> None:
    if isinstance(result, str):
        set_reply(step, Reply(result))
        return
    answer = get(result, "answer")
    if isinstance(answer, dict | list) and step.answer is None:
        record_fields(step, {"answer": answer})
    elif answer is not None and (outcome := read_outcome(answer)):
        set_outcome(step, outcome, seen)
    else:
        set_reply(step, read_reply(result if answer is None else answer))
    read_beside_answer(step, result, seen)


def read_beside_answer(step: Step, result: Any, seen: SeenSoFar) -> None:
    found = {"citations": get(result, "citations"), "confidence": finite(get(result, "confidence"))}
    if step.grounding is not None:
        del found["citations"]  # a provider's, which are not chunks
    unsaid = [name for name in found if getattr(step, name) is None and name not in seen.recorded]
    record_fields(step, {name: found[name] for name in unsaid})


def _fields_of(state: Any) -> Any:
    """Those of a dataclass or a pydantic model."""
    return vars(state) if type(state).__dictoffset__ else None


def _messages_in(value: Any) -> list[Any]:
    """The messages of a chat prompt: dicts with a role, or LangChain's, in a list or in a prompt value."""
    value = value if type(value) is list else get_stored(value, "messages")
    if type(value) is not list or not 0 < len(value) <= _MAX_MESSAGES:
        return []
    return (
        value
        if get_stored(value[0], "role") is not None or get_stored(value[0], "additional_kwargs") is not None
        else []
    )


def _prompt_in(values: Iterable[Any]) -> str:
    return "\n".join(
        text for value in values for part in _messages_in(value) or [value] for text in _texts(part, value)
    )


def _texts(part: Any, argument: Any, depth: int = 0) -> Iterator[str]:
    """A message's text, and that of its blocks and tool results."""
    if type(part) is str:
        yield part
    elif part is not argument and depth < 5:
        inner = part[:_MAX_MESSAGES] if type(part) is list else [get_stored(part, name) for name in _TEXT_FIELDS]
        for item in inner:
            if item is not None:
                yield from _texts(item, argument, depth + 1)
