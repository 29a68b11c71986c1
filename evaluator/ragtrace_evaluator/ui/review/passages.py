"""The text that a quote can be taken from: a request's chunks, a whole document, or what a search finds."""

import heapq
import math
from typing import NamedTuple

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.golden.draft import quoting
from ragtrace_evaluator.read.corpus import Corpus, CorpusChunk, document_of
from ragtrace_evaluator.report.request_view import view_of
from ragtrace_evaluator.ui.review.subject import Subject

_MOST_FOUND, _MOST_AROUND = 20, 150
_FEWEST_WORDS = 4


class Passage(NamedTuple):
    chunk_id: str
    text: str
    note: str

    @property
    def sentences(self) -> list[str]:
        return quoting.sentences(self.text)


def of_request(subject: Subject, corpus: Corpus | None) -> list[Passage]:
    if subject.scored is None:
        return []
    return [
        Passage(chunk.path.chunk_id, chunk.text, "in the context" if chunk.path.context else "not in the context")
        for chunk in view_of(*subject.scored, corpus).chunks
        if chunk.text
    ]


def of_document(corpus: Corpus, chunk_id: str) -> list[Passage]:
    """The document that has this chunk, in the corpus's order. Of a long one, the part around the chunk."""
    known = corpus.chunks.get(chunk_id) or CorpusChunk(chunk_id)
    wanted = _document(known)
    chunks = [chunk for chunk in corpus.chunks.values() if chunk.current and chunk.text and _document(chunk) == wanted]
    place = chunks.index(known) if known in chunks else 0
    return list(map(_passage, chunks[max(place - _MOST_AROUND, 0) : place + _MOST_AROUND]))


def found_by(corpus: Corpus, query: str) -> list[Passage]:
    """The chunks with most of the words. A rare word counts for more."""
    chunks = [chunk for chunk in corpus.chunks.values() if chunk.current and chunk.text]
    texts, scores = [(chunk.text or "").casefold() for chunk in chunks], dict[int, float]()
    for word in list(dict.fromkeys(quoting.words(query)))[:24]:
        having = [place for place, text in enumerate(texts) if word in text]
        for place in having:
            scores[place] = scores.get(place, 0) + math.log(1 + len(texts) / len(having))
    return [_passage(chunks[place]) for place in heapq.nlargest(_MOST_FOUND, scores, key=scores.__getitem__)]


def quote_from(subject: Subject, corpus: Corpus | None, chunk_id: str, selected: str) -> str:
    """In the chunk's own words. A few words would match chunks about anything, and get their sentence."""
    texts = [passage.text for passage in of_request(subject, corpus) if passage.chunk_id == chunk_id]
    if corpus is not None and chunk_id in corpus.chunks:
        texts.append(corpus.chunks[chunk_id].text or "")
    wanted = " ".join(selected.split())
    for text in (" ".join(text.split()) for text in texts):
        for start, end in [(at, at + len(wanted))] if (at := text.find(wanted)) >= 0 else quoting.find(wanted, text):
            if len(quoting.words(text[start:end])) >= _FEWEST_WORDS:
                return _whole_words(text, start, end)
            if text.count(wanted) == 1 and (quote := quoting.as_quote(text, (start, end))):
                return quote
            raise InputError(f"Select at least {_FEWEST_WORDS} words, so that the quote fits no other passage.")
    raise InputError(f"That text is not in the chunk {chunk_id}.")


def _whole_words(text: str, start: int, end: int) -> str:
    """A mouse often stops inside a word, and half of 240 is another number."""
    while start and len(quoting.words(pair := text[start - 1 : start + 1])) == 1 and pair.isalnum():
        start -= 1
    while end < len(text) and len(quoting.words(pair := text[end - 1 : end + 1])) == 1 and pair.isalnum():
        end += 1
    return text[start:end]


def _document(chunk: CorpusChunk) -> tuple[str, str | None]:
    return chunk.document_id or chunk.source or document_of(chunk.chunk_id), chunk.tenant_id


def _passage(chunk: CorpusChunk) -> Passage:
    facts = [chunk.source, chunk.page and f"page {chunk.page}", chunk.tenant_id]
    facts += [f"only for {', '.join(chunk.acl_roles)}"] * bool(chunk.acl_roles)
    return Passage(chunk.chunk_id, chunk.text or "", " · ".join(filter(None, facts)))
