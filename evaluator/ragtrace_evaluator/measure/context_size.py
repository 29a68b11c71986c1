"""How much the generator was given, and which question it was. The ranking of configs reads these columns."""

from collections.abc import Callable
from hashlib import blake2b

from ragtrace_evaluator.measure.case import Case
from ragtrace_evaluator.read.history import asked_before

CHUNKS, CHARACTERS, PROMPT_TOKENS, QUESTION = "size.chunks", "size.characters", "size.prompt_tokens", "size.question"


def _chunks(case: Case) -> int | None:
    return None if case.failed or case.context is None else len(case.context)


def _characters(case: Case) -> int | None:
    chunks = case.trace.context_chunks
    if case.failed or chunks is None:
        return None
    texts = [getattr(chunk, "text", None) for chunk in chunks]
    if case.trace.altered or (case.corpus and None in texts):
        texts = list(case.context_texts().values())
    return None if None in texts else sum(map(len, filter(None, texts)))


def _prompt_tokens(case: Case) -> int | None:
    return None if case.failed or case.trace.tokens is None else case.trace.tokens.prompt


def _question(case: Case) -> int | None:
    """A number that a float holds exactly, by which requests without a golden case are paired."""
    name = case.trace.question if case.trace.query_id is None else case.trace.query_id
    if case.golden is not None or name is None:
        return None
    if case.trace.history and case.trace.query_id is None:
        name = "\n".join([str(name), *asked_before(case.history)])
    return int.from_bytes(blake2b(str(name).encode("utf-8", "replace"), digest_size=6).digest(), "big")


COLUMNS: dict[str, Callable[[Case], float | None]] = {
    CHUNKS: _chunks,
    CHARACTERS: _characters,
    PROMPT_TOKENS: _prompt_tokens,
    QUESTION: _question,
}
