"""The text that a chunk had when a request ran: from the trace, else from the corpus, and never a guess."""

from collections import defaultdict
from typing import NamedTuple

from ragtrace_evaluator.measure.case import has_hash
from ragtrace_evaluator.read.corpus import Corpus, CorpusChunk
from ragtrace_exporters.contract import Chunk, Trace

_NOT_CAPTURED = 'No text was captured. Give --corpus, or trace with capture="all".'
_NOT_IN_CORPUS = 'No text was captured, and the corpus has none for this id. Trace with capture="all".'
_CHANGED = "The corpus has another text for this id than the request saw. Give the corpus that it ran on."
_NOT_SEEN = "The request never had this chunk. Give a --corpus that holds it to read it."


class ChunkText(NamedTuple):
    text: str | None
    note: str | None
    """Where the text is from, unless whole from the trace. Without text, why, and how to get it."""
    origin: str | None
    """Its file, page and section."""


class RecordedChunks:
    def __init__(self, trace: Trace, corpus: Corpus | None) -> None:
        self._corpus = corpus
        self._records: defaultdict[str, list[tuple[Chunk, str | None]]] = defaultdict(list)
        # The context comes first, since an app may trim a chunk, and claims are held against what the model saw.
        lists = [(key, getattr(trace, key)) for key in ("context_chunks", "reranked_chunks", "retrieved_chunks")]
        for key, chunks in [*lists, *(("lanes", lane.chunks) for lane in trace.lanes or ())]:
            for item in chunks or ():
                chunk = item if isinstance(item, Chunk) else Chunk(item)
                self._records[str(chunk.chunk_id)].append((chunk, (trace.altered or {}).get(key)))

    def text_of(self, chunk_id: str) -> ChunkText:
        chunks = [chunk for chunk, _ in self._records.get(chunk_id, ())]
        stored = self._corpus.chunks.get(chunk_id) if self._corpus else None
        return ChunkText(*self._text(chunk_id, chunks, stored), _origin([*chunks, *([stored] if stored else ())]))

    def _text(self, chunk_id: str, chunks: list[Chunk], stored: CorpusChunk | None) -> tuple[str | None, str | None]:
        hashed = next((chunk for chunk in chunks if chunk.text_hash), None)
        is_checkable = hashed is not None and not has_hash("\0", hashed)
        for chunk, altered in self._records.get(chunk_id, ()):
            if chunk.text is not None and (hashed is None or chunk.text_hash in (None, hashed.text_hash)):
                is_whole = not altered or (hashed is not None and is_checkable and has_hash(chunk.text, hashed))
                return chunk.text, None if is_whole else f"The trace's text may be {altered}."
        if stored is None or stored.text is None:
            return None, _NOT_SEEN if not chunks else _NOT_CAPTURED if self._corpus is None else _NOT_IN_CORPUS
        if hashed is not None and is_checkable:
            return (stored.text, "From the corpus.") if has_hash(stored.text, hashed) else (None, _CHANGED)
        version = next((str(chunk.version) for chunk in chunks if chunk.version is not None), None)
        if None not in (version, stored.version) and version != stored.version:
            return None, _CHANGED
        return stored.text, "From the corpus; the trace has no hash to check it by." if chunks else "From the corpus."


def _origin(chunks: list[Chunk | CorpusChunk]) -> str | None:
    source, page, section = (
        next((value for chunk in chunks if (value := getattr(chunk, name)) is not None), None)
        for name in ("source", "page", "section")
    )
    return " · ".join(str(part) for part in (source, page is not None and f"page {page}", section) if part) or None
