"""Put a provider's own search results and citations into the step of the call, as that ends."""

from typing import Any

from ragtrace._values.seen import SeenSoFar
from ragtrace_exporters.contract import Chunk
from ragtrace_exporters.readers.chunks import read_chunk
from ragtrace_exporters.readers.citations import chunks_cited, own_name
from ragtrace_exporters.readers.limits import MAX_CHUNKS
from ragtrace_exporters.readers.origins import without_credentials
from ragtrace_exporters.readers.reply_parts import Cited, Grounding
from ragtrace_exporters.step import Step


def note_grounding(step: Step, grounding: Grounding, seen: SeenSoFar) -> None:
    found = [_chunk(item) for item in (grounding.found or ())[:MAX_CHUNKS]]
    earlier = [chunk for chunks in seen.lists for chunk in chunks]
    # A request often returns the very reply that its generate stage has read.
    is_repeat = step.stage == "request" and seen.has_context
    if grounding.found is not None and not is_repeat:
        step.chunks = list({chunk.chunk_id: chunk for chunk in (*(step.chunks or ()), *found)}.values())
        step.own_search = True
        seen.note_chunks(step, ())
    if grounding.cited and step.citations is None and "citations" not in seen.recorded:
        step.citations = _citations(step, grounding.cited, found, [step.chunks or [], *seen.lists[::-1], earlier])


def _chunk(item: dict[str, Any]) -> Chunk:
    is_link = not item.get("id") and not item.get("text")
    return read_chunk({**item, "id": without_credentials(item.get("source") or "")} if is_link else item)


def _citations(step: Step, citations: list[Cited], found: list[Chunk], lists: list[list[Chunk]]) -> list[str] | None:
    """All or none, since a part of them would read as an answer that cites too little."""
    ids: list[str] = []
    for cited in dict.fromkeys(citations):
        if cited.place is not None:
            meant = [str(chunk.chunk_id) for chunk in found[cited.place : cited.place + 1]]
        elif any(lists):
            meant = next(filter(None, (chunks_cited(cited, chunks) for chunks in lists)), [])
        else:
            meant = own_name(cited)
        if not meant:
            step.warn("citations were left out: one of the model's matches no chunk by id, source or text")
            return None
        if len(meant) > 1:
            step.warn("a citation of the model fits several chunks, and all of them count as cited")
        ids += meant
    return list(dict.fromkeys(ids))
