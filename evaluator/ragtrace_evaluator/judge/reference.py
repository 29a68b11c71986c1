"""Estimate how much of an expected answer each list of chunks supports, from words and word pairs, with no model."""

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import pairwise

from ragtrace_evaluator.judge.claims import sentences
from ragtrace_evaluator.judge.judging import whole_context
from ragtrace_evaluator.judge.language import differ, languages_of
from ragtrace_evaluator.judge.local.polar import bare_polarity, opening_polarity
from ragtrace_evaluator.judge.local.terms import NUMBER, stems_of, terms_of
from ragtrace_evaluator.measure.case import Case, ReferenceSupport, has_hash
from ragtrace_evaluator.measure.reference import ARRIVED, MISSING
from ragtrace_evaluator.measure.refusal import RefusalReader
from ragtrace_evaluator.read.golden import accepted_answers
from ragtrace_exporters.contract import Chunk

_LONGEST, _DEEPEST, _LONGEST_WORD = 50_000, 200, 30
_PAIRS = 0.5
"""The weight of word pairs beside single words. Pairs seldom match by chance, and words survive rewording."""
_NO_ANSWER = re.compile(r"\W*(?:n/?a|none|null|nan|todo|tbd)?\W*", re.I)
_YES_OR_NO = re.compile(r"^.*?[,，.。!]")
_REFUSALS = RefusalReader()
_stems_of_word = lru_cache(maxsize=2**13)(stems_of)

Statement = tuple[frozenset[str], frozenset[str]]
"""The words and the word pairs of one sentence of a reference."""


def note_reference(case: Case, follow: bool) -> None:
    """`follow` asks for the earlier lists even when the evidence arrived, as a comparison needs them."""
    golden = case.golden
    if golden is None or not golden.expected_answer or case.expected != "answer":
        return
    question = golden.question or case.trace.question or ""
    texts = {} if case.failed else whole_context(case)[0]
    if texts is None:
        if any(_adds_anything(text, question) for text in accepted_answers(golden)):
            case.reference = ReferenceSupport(None)
        return
    references = [said for text in accepted_answers(golden) if (said := _statements(text, question))]
    if not references:
        return
    context = _shares(references, texts.values())
    found = case.reference = ReferenceSupport(context[-1] if context else 0.0, context)
    if context and context[-1] < MISSING:
        found.is_comparable = _is_comparable(accepted_answers(golden), question, list(texts.values()))
    if not (case.relevant or case.failed) and (follow or not context or context[-1] < ARRIVED):
        known = _texts_of(case)
        found.retrieved, found.reranked = (
            _shares(references, map(known.__getitem__, ids))
            if ids is not None and len(ids) <= _DEEPEST and known.keys() >= set(ids)
            else None
            for ids in (case.retrieved, case.reranked)
        )


def _statements(reference: str, question: str) -> list[Statement]:
    return [
        (words, frozenset(" ".join(pair) for pair in pairwise(stems) if words.issuperset(pair)))
        for words, stems in _added(_substance(reference), question)
    ]


def _substance(reference: str) -> str:
    """Without its opening yes or no. Empty if no context could show it."""
    reference = reference[:_LONGEST]
    if _NO_ANSWER.fullmatch(reference) or _REFUSALS.behavior(reference) != "answer":
        return ""
    if opening_polarity(reference) is None:
        return reference
    return "" if bare_polarity(reference) is not None else _YES_OR_NO.sub("", reference)


def _adds_anything(reference: str, question: str) -> bool:
    """One plain word that the question lacks settles it, in far less time than reading both."""
    reference, words = _substance(reference), question.split()
    if max(map(len, words), default=0) <= _LONGEST_WORD:
        asked = frozenset[str]().union(*map(_stems_of_word, words))
        for word in reference.split():
            for stem in _stems_of_word(word) if word.isalpha() and len(word) <= _LONGEST_WORD else ():
                if stem not in asked and stem[0] != NUMBER:
                    return True
    return any(_added(reference, question))


def _added(reference: str, question: str) -> Iterator[tuple[frozenset[str], list[str]]]:
    """By sentence, what the reference adds to the question, and all its terms."""
    asked = set(terms_of(question[:_LONGEST]).stems)
    for sentence in sentences(reference):
        stems = terms_of(sentence).stems
        if words := frozenset(stems) - asked:
            yield words, stems


@lru_cache(maxsize=2048)
def _held_by(text: str) -> frozenset[str]:
    stems = terms_of(text[:_LONGEST]).stems
    return frozenset([*stems, *map(" ".join, pairwise(stems))])


def _shares(references: list[list[Statement]], texts: Iterable[str]) -> list[float]:
    """The share that the first chunk supports, then the first two, and so on, of the reference that fits best."""
    chunks = list(map(_held_by, texts))
    return [round(max(shares), 4) for shares in zip(*(_rising(each, chunks) for each in references), strict=True)]


def _rising(reference: list[Statement], chunks: list[frozenset[str]]) -> list[float]:
    totals, size = [0.0] * len(chunks), sum(_weight(words) for words, _ in reference)
    for words, pairs in reference:
        whole, best = _weight(words), 0.0
        paired: set[str] = set()
        for at, held in enumerate(chunks):
            # Stray words add up by chance in a long context. So they count from one chunk, unless they come in pairs.
            paired |= pairs & held
            share = _weight((words & held).union(*map(str.split, paired))) / whole
            best = max(best, (1 - _PAIRS) * share + _PAIRS * len(paired) / len(pairs) if pairs else share)
            totals[at] += best * whole / size
    return totals


def _weight(words: frozenset[str]) -> int:
    """A figure is most often the very thing that was asked for."""
    return len(words) + sum(word[0] == NUMBER for word in words)


def _is_comparable(references: Sequence[str], question: str, texts: list[str]) -> bool:
    """Words cannot be looked for in chunks that are in another script or language."""
    sample = " ".join(text[:300] for text in texts)
    script, written = _script(sample), languages_of(sample)
    # A name or a term is spelled alike in many languages, so for a few words the question's will do.
    return any(
        (_script(text[:300]) in (script, None) or (len(text) < 40 and _script(question[:300]) == script))
        and (_script(text[:300]) is None or not differ(languages_of(text) or languages_of(question), written))
        for text in references
    )


def _script(text: str) -> str | None:
    letters = [letter for letter in text if letter.isalpha()]
    if not letters:
        return None
    latin = [letter for letter in letters if letter < "\u0250" or "\u1e00" <= letter <= "\u1eff"]
    if len(latin) < len(letters) / 2:
        return "other"
    return "accented" if sum(not letter.isascii() for letter in latin) > len(latin) / 10 else "latin"


def _texts_of(case: Case) -> dict[str, str]:
    """By id. A chunk's fullest text counts, since a later stage may have trimmed the evidence away."""
    trace, texts = case.trace, dict[str, str]()
    for key in ("context_chunks", "reranked_chunks", "retrieved_chunks"):
        for item in getattr(trace, key) or ():
            chunk = item if isinstance(item, Chunk) else Chunk(item)
            stored, name = case.corpus.get(str(chunk.chunk_id)), str(chunk.chunk_id)
            text = None if key in (trace.altered or ()) else chunk.text
            if text is None and stored is not None and stored.text is not None and has_hash(stored.text, chunk):
                text = stored.text
            if text is not None and len(text) >= len(texts.get(name, "")):
                texts[name] = text
    return texts
