"""What the earlier stages of a request handled."""

import contextlib
from collections.abc import Callable, Iterable
from typing import Any

from ragtrace_exporters.agents.verdicts import is_verdict
from ragtrace_exporters.contract import Chunk
from ragtrace_exporters.quoting import chunks_quoted_in
from ragtrace_exporters.readers.chunks import items_in, read_chunk
from ragtrace_exporters.readers.limits import MAX_CHUNKS, UnknownShape
from ragtrace_exporters.readers.values import get_stored
from ragtrace_exporters.step import Step

_MAX_PROMPT_CHARS = 2_000_000


class SeenSoFar:
    """The chunks that a request has handled, by which later stages' inputs are recognised."""

    __slots__ = ("answered", "has_context", "lists", "recorded", "returned", "searches")

    def __init__(self) -> None:
        self.lists: list[list[Chunk]] = []
        self.returned: list[Any] = []
        self.has_context = False
        self.answered: list[Step] = []
        self.searches = 0
        self.recorded: set[str] = set()

    def note_chunks(self, step: Step, returned: Any) -> None:
        if step.chunks is not None:
            self.lists.append(step.chunks)
            self.returned.append(returned)
            self.searches += step.stage == "retrieve"
            self.has_context |= step.stage == "build_context"

    def end_stage(self, step: Step) -> None:
        """As a stage ends: give a context recorded as bare ids the text that an earlier stage had."""
        if step.answer is not None:
            self.answered.append(step)
        if step.stage == "generate":
            self.has_context = False  # that call may have been a grader, and the next is given other chunks
        if step.citations is not None or step.confidence is not None:
            self.recorded.update(name for name in ("citations", "confidence") if getattr(step, name) is not None)
        if step.chunks and step.stage in ("build_context", "generate") and step.chunks[0].text is None:
            known = self._chunks_with_text()
            for chunk in step.chunks:
                if chunk.text is None and (earlier := known.get(chunk.chunk_id)):
                    chunk.text, chunk.version, chunk.document_id = earlier.text, earlier.version, earlier.document_id
                    chunk.source, chunk.page, chunk.section = earlier.source, earlier.page, earlier.section
        if step.chunks and self.lists and step.chunks is not self.lists[0]:
            self._reuse_hashes(step.chunks)

    def _reuse_hashes(self, chunks: list[Chunk]) -> None:
        """Later stages hand on the texts of the first, which were hashed as it ended."""
        hashed = {chunk.chunk_id: chunk for chunk in self.lists[0]}
        for chunk in chunks:
            if (earlier := hashed.get(chunk.chunk_id)) and earlier.text is chunk.text is not None:
                chunk.text_hash = earlier.text_hash

    def chunks_in_prompt(self, prompt: str, offered: Iterable[Any] = ()) -> list[Chunk] | None:
        """The chunks whose text is in a prompt, out of a list among `offered` or else all that were seen."""
        known = self.chunks_among(offered) or self._chunks_with_text().values()
        return chunks_quoted_in(prompt, known) or None if len(prompt) <= _MAX_PROMPT_CHARS else None

    def chunks_among(self, values: Iterable[Any]) -> list[Chunk] | None:
        """The chunks of every list whose items came out of an earlier stage."""
        found: list[Chunk] = []
        for value in values:
            if type(value) in (list, tuple) and value and self._was_returned(value[0]):
                with contextlib.suppress(UnknownShape):
                    found = _union(found, list(map(read_chunk, value)))
        return found or None

    def chunks_given(self, values: tuple[Any, ...], prompt_in: Callable[[Any], str]) -> list[Chunk] | None:
        """What a model call was handed: lists of chunks, and chunks quoted in its texts and messages."""
        listed = self.chunks_among(values)
        if listed and self.searches < 2:
            return listed
        return _union(listed or [], self.chunks_in_prompt(prompt_in(values)) or []) or None

    def lists_among(self, fields: Iterable[Any], prompt_in: Callable[[Any], str]) -> list[list[Chunk]]:
        """The different sets of chunks that a state's fields list or quote. A whole corpus is none of them."""
        known = {chunk.chunk_id for chunks in self.lists for chunk in chunks}
        found: dict[frozenset[str | int], list[Chunk]] = {}
        for field in fields:
            if type(field) is list and len(field) > MAX_CHUNKS:
                continue
            chunks = self.chunks_among([field]) or self.chunks_in_prompt(prompt_in([field])) or []
            if chunks and (ids := frozenset(chunk.chunk_id for chunk in chunks)) <= known:
                found.setdefault(ids, chunks)
        return list(found.values())

    def stages_answer(self) -> str | None:
        """What the stages say the request answered, as they exported it. None if several calls may have."""
        stated = [step for step in self.answered if step.stage != "generate"][-1:] or self.answered
        answer = stated[0].answer if len(stated) == 1 else None
        return None if answer is None or is_verdict(answer) else answer

    def _was_returned(self, item: Any) -> bool:
        for returned in reversed(self.returned):
            for other in items_in(returned):
                if other is item or (type(other) is tuple and other and other[0] is item):
                    return True
        # A copy, as `{**chunk, "score": score}` makes.
        name = (get_stored(item, "chunk_id") or get_stored(item, "id")) if type(item) is dict else None
        return type(name) is str and any(chunk.chunk_id == name for chunks in self.lists for chunk in chunks)

    def _chunks_with_text(self) -> dict[str | int, Chunk]:
        return {chunk.chunk_id: chunk for chunks in self.lists for chunk in chunks if chunk.text is not None}


def _union(first: list[Chunk], second: list[Chunk]) -> list[Chunk]:
    if not first:
        return second
    known = {chunk.chunk_id for chunk in first}
    return first + [chunk for chunk in second if chunk.chunk_id not in known]
