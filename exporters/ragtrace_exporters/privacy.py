"""Which text may leave the process: the capture level and the mask."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from hashlib import blake2b
from typing import Any, Literal, get_args

from ragtrace_exporters.contract import Chunk, Claim, Feedback, Turn, text_hash
from ragtrace_exporters.losses import count_loss
from ragtrace_exporters.readers.origins import without_credentials
from ragtrace_exporters.step import Step

Capture = Literal["ids", "answer", "context", "all"]
Mask = Callable[[str], str]

ACCESS_KEYS = ("tenant_id", "roles")
_LIST_OF_STAGE = {"build_context": "context_chunks", "generate": "context_chunks", "rerank": "reranked_chunks"}
_LABEL = re.compile(r"[\w.:/-]{1,64}", re.ASCII)
# Secret, since a plain hash of an address or a phone number is undone by trying them all.
_ID_KEY = os.urandom(32)


@dataclass(frozen=True, slots=True)
class Privacy:
    capture: Capture = "answer"
    mask: Mask | None = None
    hides_text: bool = field(init=False)

    def __post_init__(self) -> None:
        if self.capture not in get_args(Capture):
            raise ValueError(f"capture={self.capture!r} is unknown: use 'ids', 'answer', 'context' or 'all'")
        if self.mask is not None and not callable(self.mask):
            raise TypeError("mask must be a function from str to str, such as ragtrace.mask_pii")
        object.__setattr__(self, "hides_text", self.mask is not None or self.capture == "ids")

    def apply(self, step: Step) -> None:
        """Remove from the step what may not be kept, and mask the rest."""
        if step.chunks:
            stage = "build_context" if step.chunks_are_context or step.own_search else step.stage
            key = _LIST_OF_STAGE.get(stage or "", "retrieved_chunks")
            keep_text = self.capture == "all" or (self.capture == "context" and key == "context_chunks")
            kept = []
            for c in step.chunks:
                if c.text is not None and c.text_hash is None:
                    c.text_hash = text_hash(c.text)  # on the original, where a later stage finds it
                if keep_text or not (c.source is c.page is c.section is None):
                    kept.append(self._with_origin(c, step, key if keep_text else None))
                else:
                    kept.append(
                        c
                        if c.text is None
                        else Chunk(c.chunk_id, c.score, c.rank, None, c.version, c.document_id, c.text_hash)
                    )
            step.chunks = kept
        if not self.hides_text:
            return
        if self.capture == "ids":
            _remove_text(step)
        if self.mask is not None:
            self._mask_text(step)
        if step.session_id or step.user_id or step.history:
            self._hide_conversation(step)

    def apply_to_feedback(self, item: Feedback) -> None:
        if self.capture == "ids":
            item.reason, item.comment = item.reason if is_label(item.reason) else None, None
        item.reason, item.comment = self.masked(item.reason), self.masked(item.comment)

    def masked(self, value: Any) -> Any:
        """Plain data with every text in it masked, keys too. Text that the mask fails on becomes None."""
        if self.mask is None:
            return value
        if isinstance(value, str):
            try:
                result: object = self.mask(value)
            except Exception as error:
                result = error
            if isinstance(result, str):
                return result
            count_loss("mask_failures", f"mask gave {type(result).__name__} instead of text, so the text is dropped")
            return None
        if isinstance(value, dict):
            return {name: self.masked(item) for key, item in value.items() if (name := self.masked(key)) is not None}
        if isinstance(value, list | tuple):
            return [kept for item in value if (kept := self.masked(item)) is not None or item is None]
        return value

    def _with_origin(self, c: Chunk, step: Step, text_key: str | None) -> Chunk:
        if c.text is c.source is c.page is c.section is None:
            return c
        only_ids = self.capture == "ids"
        source, page, section = c.source and without_credentials(c.source, only_ids), c.page, c.section
        if only_ids:
            source = None if not source or len(source.split()) > 1 else source
            page, section = page if is_label(page) else None, None
        if self.mask is not None:
            before = [source, page, section]
            source, page, section = after = [self.masked(value) for value in before]
            if after != before:
                step.warn("the mask changed a chunk's source, page or section, so a document label may miss it")
        text = self._noted(c.text, step, text_key) if text_key else None
        digest = c.text_hash or (None if c.text is None else text_hash(c.text))
        return Chunk(c.chunk_id, c.score, c.rank, None, c.version, c.document_id, digest, text, source, page, section)

    def _noted(self, value: Any, step: Step, key: str) -> Any:
        result = self.masked(value)
        if result != value:
            step.mark(key, "masked")
            if result is None:
                step.warn(f"{key}: the mask failed, so the text was dropped")
        return result

    def _hide_conversation(self, step: Step) -> None:
        for key in ("session_id", "user_id"):
            if (name := getattr(step, key)) is None:
                continue
            shown = self.masked(name) if self.capture != "ids" or is_label(name) else None
            if shown != name:
                # Every address masks to the same word. The digest keeps two sessions or users apart.
                digest = blake2b(name.encode(errors="replace"), key=_ID_KEY, digest_size=8).hexdigest()
                setattr(step, key, f"{shown or 'hidden'}:{digest}")
                step.mark(key, "masked")
        if self.capture == "ids":
            step.history = None
        elif step.history:
            step.history = [Turn(turn.role, self._noted(turn.content, step, "history") or "") for turn in step.history]

    def _mask_text(self, step: Step) -> None:
        for key in ("question", "query_rewrite", "answer", "tags", "attributes"):
            setattr(step, key, self._noted(getattr(step, key), step, key))
        step.query, step.error = self.masked(step.query), self.masked(step.error)
        if before := step.user_context:
            after = step.user_context = self.masked(before)
            if any(before.get(key) != after.get(key) for key in ACCESS_KEYS):
                step.mark("user_context", "masked")
        for claim in step.claims or ():
            claim.text = self._noted(claim.text, step, "claims")
            claim.support_phrases = self._noted(claim.support_phrases, step, "claims")


def is_label(value: object) -> bool:
    """Whether a value is a number, a flag or a short name, and so not running text."""
    return _LABEL.fullmatch(value) is not None if isinstance(value, str) else isinstance(value, int | float | None)


def _remove_text(step: Step) -> None:
    step.question = step.query = step.query_rewrite = step.answer = None
    if step.error:
        kind = step.error.partition(":")[0]
        step.error = kind if is_label(kind) else "error"
    if step.claims:
        step.claims = [Claim(citation_id=claim.citation_id, answer_point=claim.answer_point) for claim in step.claims]
    if step.user_context:
        step.user_context = {key: step.user_context[key] for key in ACCESS_KEYS if key in step.user_context}
    if step.attributes:
        step.attributes = {key: value for key, value in step.attributes.items() if is_label(key) and is_label(value)}
