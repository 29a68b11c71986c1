"""Check a claim against the chunks that it cites, rather than the whole context."""

from ragtrace_evaluator.judge.local.contradiction import contradicting
from ragtrace_evaluator.judge.local.evidence import Context
from ragtrace_evaluator.judge.local.terms import NUMBER, TextTerms
from ragtrace_evaluator.read.corpus import document_of

# Of the terms that the best chunk accounts for, the share that the cited ones must.
_ENOUGH = 0.75


def cited_chunks(cited: tuple[str, ...], context: Context) -> set[str]:
    """Empty when any citation names neither a chunk nor a document of the context."""
    chunks: set[str] = set()
    for name in cited:
        named = [name] if name in context.vocabulary else [c for c in context.vocabulary if document_of(c) == name]
        if not named:
            return set()
        chunks.update(named)
    return chunks


def borne_out(claim: TextTerms, chunks: set[str], context: Context) -> bool:
    """Whether these chunks give a claim the support that it has in the whole context."""
    grounded = {stem for stem in claim.stems if stem in context.postings}
    found = set().union(*(grounded & context.vocabulary[chunk] for chunk in chunks))
    if not found or any(stem[0] == NUMBER for stem in grounded - found):
        return False
    if len(found) < _ENOUGH * max(len(grounded & stems) for stems in context.vocabulary.values()):
        return False
    return contradicting(claim, context.nearest(claim.stems, within=chunks), found) is None
