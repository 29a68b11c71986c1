"""Which text each chunk id stood for in one run, to tell when the chunks have changed under their ids."""

from ragtrace_evaluator.measure.case import Case, has_hash
from ragtrace_evaluator.read.text import normalised
from ragtrace_exporters.contract import Chunk, text_hash

OTHER_HASH, OTHER_TEXT, REWORKED, SAME = range(4)
"""How a chunk compares with the corpus. `REWORKED` is the corpus's text with a title added, or cut short."""
# Enough to tell re-chunking from a few edits. Beyond it, only the ids that a case names are followed.
_MOST_IDS = 20_000


class ChunkTexts:
    def __init__(self) -> None:
        self.hashes: dict[str, set[str]] = {}
        self.against_corpus: dict[str, int] = {}

    def add(self, cases: list[Case]) -> None:
        for case in cases:
            golden, trace = case.golden, case.trace
            if golden is None or not (
                golden.expected_chunk_ids or golden.relevance or golden.must_cite or golden.forbidden_chunk_ids
            ):
                continue
            is_full = len(self.hashes) > _MOST_IDS
            for chunks in (trace.retrieved_chunks, trace.reranked_chunks, trace.context_chunks):
                if chunks and isinstance(first := chunks[0], Chunk) and (first.text_hash or first.text):
                    for chunk in chunks:
                        if isinstance(chunk, Chunk) and (not is_full or chunk.chunk_id in case.grades):
                            self._note(chunk, case)

    def join(self, other: "ChunkTexts") -> None:
        for name, hashes in other.hashes.items():
            self.hashes.setdefault(name, set()).update(hashes)
        for name, state in other.against_corpus.items():
            self.against_corpus[name] = max(state, self.against_corpus.get(name, state))

    def _note(self, chunk: Chunk, case: Case) -> None:
        name, text = str(chunk.chunk_id), None if case.trace.altered else chunk.text
        if not (digest := chunk.text_hash or (text and text_hash(text))):
            return
        self.hashes.setdefault(name, set()).add(digest)
        stored = case.corpus.get(name)
        if not (stored and stored.text) or (before := self.against_corpus.get(name, OTHER_HASH)) >= REWORKED:
            return
        if text:
            ours, theirs = normalised(text), normalised(stored.text)
            state = SAME if text == stored.text else REWORKED if ours in theirs or theirs in ours else OTHER_TEXT
        elif is_sha256(digest):
            state = SAME if has_hash(stored.text, chunk) else OTHER_HASH
        else:
            return
        self.against_corpus[name] = max(state, before)


def is_sha256(digest: str) -> bool:
    return len(digest) == 71 and digest.startswith("sha256:")
