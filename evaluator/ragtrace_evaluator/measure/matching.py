"""Match reference passages to chunks by their text, so that labels survive re-chunking."""

import re
from functools import lru_cache

from ragtrace_evaluator.measure.case import Case
from ragtrace_evaluator.measure.ranking import scored_ranking
from ragtrace_evaluator.read.text import normalised
from ragtrace_exporters.contract import Chunk, chunk_ids

_WORD = re.compile(r"[\u3040-\u9fff]|\w+")
_SHARE = 0.5
# A heading lies wholly inside many references, and must not match them all.
_FEWEST_SHARED = 8


def label_by_text(case: Case, references: tuple[str, ...]) -> None:
    """Each reference becomes a label: the first chunk that overlaps it, or a stand-in that is never found."""
    trace = case.trace
    texts = {
        str(chunk.chunk_id): chunk.text
        for chunks in (trace.retrieved_chunks, trace.reranked_chunks, trace.context_chunks)
        for chunk in chunks or ()
        if isinstance(chunk, Chunk) and chunk.text is not None
    }
    ranking = [*(scored_ranking(case) or ()), *chunk_ids(trace.context_chunks or ())]
    for name in ranking:
        if name not in texts and (stored := case.corpus.get(name)) and stored.text is not None:
            texts[name] = stored.text
    if not case.failed and any(name not in texts for name in ranking):
        case.lacks_text = True
        return
    labels = [
        next((name for name in ranking if _overlaps(reference, texts.get(name, ""))), f"(reference {number})")
        for number, reference in enumerate(references, 1)
    ]
    case.relevant = tuple(dict.fromkeys(labels))
    case.grades = dict.fromkeys(labels, 1.0)


def _overlaps(reference: str, chunk: str) -> bool:
    """Whether half of the shorter text is in the longer, by runs of three words."""
    size = min(3, len(_words(reference)))
    wanted, offered = _runs(reference, size), _runs(chunk, size)
    shared = len(wanted & offered)
    return shared > 0 and shared >= max(
        _SHARE * min(len(wanted), len(offered)), min(_FEWEST_SHARED, _SHARE * len(wanted))
    )


@lru_cache(maxsize=2048)
def _words(text: str) -> list[str]:
    return _WORD.findall(normalised(text))


@lru_cache(maxsize=2048)
def _runs(text: str, size: int) -> frozenset[int]:
    words = _words(text)
    return frozenset(map(hash, zip(*(words[start:] for start in range(size)), strict=False)))
