"""What a decorator reads from its function's arguments and return value."""

import contextlib
from collections.abc import Callable, Iterable
from typing import Any

from ragtrace import _fields
from ragtrace._chunks import UnknownShape, items_in, read_chunk
from ragtrace._plain import finite, get, stored
from ragtrace._replies import Reply, read_reply
from ragtrace._spec import FIELD_NAMES
from ragtrace_exporters.contract import Chunk
from ragtrace_exporters.evidence import found_in
from ragtrace_exporters.step import Step

_QUESTION_NAMES = ("question", "query")
_MAX_PROMPT_CHARS = 2_000_000
_MAX_MESSAGES = 200


class Evidence:
    """The chunks that a request has handled, by which later stages' inputs are recognised."""

    __slots__ = ("answered", "has_context", "lists", "recorded", "returned")

    def __init__(self) -> None:
        self.lists: list[list[Chunk]] = []
        self.returned: list[Any] = []
        self.has_context = self.answered = False
        self.recorded: set[str] = set()

    def note(self, step: Step, returned: Any) -> None:
        if step.chunks is not None:
            self.lists.append(step.chunks)
            self.returned.append(returned)
            self.has_context |= step.stage in ("build_context", "generate")

    def complete(self, step: Step) -> None:
        """As a stage ends: give a context recorded as bare ids the text that an earlier stage had."""
        self.answered |= step.answer is not None
        if step.citations is not None or step.confidence is not None:
            self.recorded.update(name for name in ("citations", "confidence") if getattr(step, name) is not None)
        if step.chunks and step.stage in ("build_context", "generate") and step.chunks[0].text is None:
            known = self._with_text()
            for chunk in step.chunks:
                if chunk.text is None and (earlier := known.get(chunk.chunk_id)):
                    chunk.text, chunk.version, chunk.document_id = earlier.text, earlier.version, earlier.document_id

    def in_prompt(self, prompt: str, offered: Iterable[Any] = ()) -> list[Chunk] | None:
        """The chunks whose text is in a prompt, out of a list among `offered` or else all that were seen."""
        known = self.among(offered) or self._with_text().values()
        return found_in(prompt, known) or None if len(prompt) <= _MAX_PROMPT_CHARS else None

    def among(self, values: Iterable[Any]) -> list[Chunk] | None:
        """The first list whose items came out of an earlier stage."""
        for value in values:
            if type(value) in (list, tuple) and value and self._gave(value[0]):
                with contextlib.suppress(UnknownShape):
                    return list(map(read_chunk, value))
        return None

    def _gave(self, item: Any) -> bool:
        for returned in reversed(self.returned):
            for other in items_in(returned):
                if other is item or (type(other) is tuple and other and other[0] is item):
                    return True
        # A copy, as `{**chunk, "score": score}` makes.
        name = (stored(item, "chunk_id") or stored(item, "id")) if type(item) is dict else None
        return type(name) is str and any(chunk.chunk_id == name for chunks in self.lists for chunk in chunks)

    def _with_text(self) -> dict[str | int, Chunk]:
        return {chunk.chunk_id: chunk for chunks in self.lists for chunk in chunks if chunk.text is not None}


def read_arguments(
    step: Step, parameters: tuple[str, ...], args: tuple[Any, ...], kwargs: dict[str, Any], evidence: Evidence
) -> None:
    if step.stage == "generate" and step.chunks is None and evidence.lists and not evidence.has_context:
        values = (*args, *kwargs.values())
        step.chunks = evidence.among(values) or evidence.in_prompt(_prompt_in(values))
    elif step.stage in ("request", "retrieve"):
        named = dict(zip(parameters, args, strict=False), **kwargs)
        question = next((value for name in _QUESTION_NAMES if isinstance(value := named.get(name), str)), None)
        if step.stage == "retrieve":
            step.query = question and question[:1000]
            return
        if step.question is None:
            _fields.record(step, {"question": question or _first_text((*args, *kwargs.values()))})
        if step.user_context is None and "user_context" in named:
            _fields.record(step, {"user_context": named["user_context"]})


def read_result(
    step: Step, extract: Callable[[Any], object] | None, result: Any, arguments: tuple[Any, ...], evidence: Evidence
) -> None:
    """Read what the function did not `record` itself."""
    if extract is not None:
        result = extract(result)
        if isinstance(result, dict) and result and result.keys() <= FIELD_NAMES:
            _fields.record(step, result)
            evidence.note(step, result.get("chunks", ()))
            return
    stage = step.stage
    if result is None:
        return
    if stage in _fields.CHUNK_STAGES or (extract is not None and stage not in _OTHER_STAGES):
        if step.chunks is not None:
            return
        if stage == "build_context" and (isinstance(result, str) or _messages_in(result)):
            step.chunks = evidence.in_prompt(_prompt_in([result]), arguments)
            evidence.note(step, ())
        else:
            _fields.record(step, {"chunks": result})
            evidence.note(step, result)
    elif stage == "generate":
        _fields.set_reply(step, read_reply(result))
    elif stage == "request":
        _read_outcome(step, result, evidence)
    elif stage == "cite" and step.citations is None and not isinstance(result, str):
        _fields.record(step, {"citations": get(result, "citations") or result})
    elif stage == "rewrite" and isinstance(result, str | list | tuple) and step.query_rewrite is None:
        _fields.record(step, {"query_rewrite": result})
    elif stage in ("rewrite", "embed", "guardrail") and not isinstance(result, list | str):
        reply = read_reply(result)
        _fields.set_reply(step, reply._replace(text=None))
        if stage == "rewrite" and step.query_rewrite is None:
            step.query_rewrite = reply.text


_OTHER_STAGES = frozenset({"request", "rewrite", "embed", "generate", "cite", "guardrail"})


def _read_outcome(step: Step, result: Any, evidence: Evidence) -> None:
    if isinstance(result, str):
        _fields.set_reply(step, Reply(result))
        return
    answer = get(result, "answer")
    if isinstance(answer, dict | list) and step.answer is None:
        _fields.record(step, {"answer": answer})
    else:
        _fields.set_reply(step, read_reply(result if answer is None else answer))
    read_beside_answer(step, result, evidence)


def read_beside_answer(step: Step, result: Any, evidence: Evidence) -> None:
    found = {"citations": get(result, "citations"), "confidence": finite(get(result, "confidence"))}
    unsaid = [name for name in found if getattr(step, name) is None and name not in evidence.recorded]
    _fields.record(step, {name: found[name] for name in unsaid})


def _first_text(values: tuple[Any, ...]) -> str | None:
    """The first text argument, or else the `question` or `query` of a request body."""
    bodies = (stored(value, name) for value in values for name in _QUESTION_NAMES)
    text = next((value for value in values if issubclass(type(value), str)), None)
    return text if text is not None else next((value for value in bodies if type(value) is str), None)


def _messages_in(value: Any) -> list[Any]:
    """The messages of a chat prompt: dicts with a role, or LangChain's, in a list or in a prompt value."""
    value = value if type(value) is list else stored(value, "messages")
    if type(value) is not list or not 0 < len(value) <= _MAX_MESSAGES:
        return []
    return value if stored(value[0], "role") is not None or stored(value[0], "additional_kwargs") is not None else []


def _prompt_in(values: Iterable[Any]) -> str:
    texts = []
    for value in values:
        for content in [stored(message, "content") for message in _messages_in(value)] or [value]:
            is_blocks = type(content) is list and content is not value
            parts = [stored(block, "text") for block in content[:_MAX_MESSAGES]] if is_blocks else [content]
            texts += [part for part in parts if type(part) is str]
    return "\n".join(texts)
