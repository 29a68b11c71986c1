"""Draft cases from documents: ask for each kind until there are enough, and count what is dropped."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.golden.draft import vetting
from ragtrace_evaluator.golden.draft.passages import Library, Passage
from ragtrace_evaluator.golden.draft.prompts import DOUBLE, SINGLE, UNANSWERABLE
from ragtrace_evaluator.golden.draft.vetting import Dropped
from ragtrace_evaluator.golden.draft.writer import Writer, id_of
from ragtrace_evaluator.judge.llm.client import Client, NoReply
from ragtrace_evaluator.read.golden import GoldenCase
from ragtrace_evaluator.read.text import normalised

TRIES_PER_CASE = 3
"""A model that writes nothing usable must not be paid to read every passage."""
_SHARE = 0.2
"""Of two-passage cases, and of unanswerable ones."""

_Task = tuple[str, Passage]


@dataclass
class Drafted:
    cases: list[dict[str, Any]] = field(default_factory=list)
    earlier: int = 0
    """Drafts of these passages that the set had already."""
    dropped: Counter[str] = field(default_factory=Counter)
    stopped: str | None = None
    """Why the run ended early."""
    documents: int = 0
    passages: int = 0


class _Questions:
    """Those that the set has."""

    def __init__(self, known: Sequence[GoldenCase]) -> None:
        self._seen = [self._entry(case.question, case.reference_texts) for case in known if case.question]

    def add(self, question: str, quotes: Sequence[str]) -> bool:
        entry = text, terms, quoted = self._entry(question, quotes)
        for other_text, other_terms, other_quoted in self._seen:
            if text == other_text or vetting.is_same_question(
                terms, other_terms, bool(quoted) and quoted == other_quoted
            ):
                return False
        self._seen.append(entry)
        return True

    @staticmethod
    def _entry(question: str, quotes: Sequence[str]) -> tuple[str, frozenset[str], set[str]]:
        return normalised(question), vetting.terms_asked(question), set(map(normalised, quotes))


def draft_from_documents(
    passages: Sequence[Passage],
    client: Client,
    model: str,
    known: Sequence[GoldenCase],
    wanted: int,
    progress: Callable[[int], object],
) -> Drafted:
    """`wanted` counts the drafts of these passages in `known` too, so that a rerun has nothing to do."""
    library, ids = Library(passages), {case.id for case in known}
    orders = {kind: library.spread(kind) for kind in (DOUBLE, UNANSWERABLE, SINGLE)}
    if not orders[SINGLE]:
        raise InputError("the documents have no passage of a sentence or more; a scanned PDF needs OCR first")
    have = Counter(kind for kind, order in orders.items() for passage in order if id_of(kind, passage) in ids)
    found = Drafted(earlier=have.total(), documents=len({p.document for p in passages}), passages=len(passages))
    writer, questions = Writer(client, model, library), _Questions(known)

    def attempt(task: _Task) -> dict[str, Any] | Dropped | NoReply:
        try:
            return writer.write(*task)
        except (Dropped, NoReply) as error:
            return error

    tried: Counter[str] = Counter()

    def fill(kind: str, quota: int) -> None:
        while not found.stopped and (short := min(quota - have[kind], wanted - have.total())) > 0:
            turn = orders[kind][tried[kind] : min(tried[kind] + short, TRIES_PER_CASE * quota)]
            if not turn:
                return
            tried[kind] += len(turn)
            for result in client.each(attempt, [(kind, p) for p in turn if id_of(kind, p) not in ids]):
                progress(1)
                have[kind] += _take(result, found, questions, client.is_dry_run)

    # The cheapest kind comes first, in case the budget runs out, and last, to make up for what the others lack.
    share = round(_SHARE * wanted)
    fill(SINGLE, wanted - 2 * share)
    fill(DOUBLE, share)
    fill(UNANSWERABLE, share)
    fill(SINGLE, wanted - have[DOUBLE] - have[UNANSWERABLE])
    return found


def _take(result: dict[str, Any] | Dropped | NoReply, found: Drafted, questions: _Questions, is_dry_run: bool) -> bool:
    """Whether it counts towards the cases wanted."""
    if isinstance(result, dict):
        if questions.add(result["question"], result.get("reference_texts", ())):
            found.cases.append(result)
            return True
        found.dropped["duplicate"] += 1
    elif isinstance(result, Dropped):
        found.dropped[str(result)] += 1
    elif is_dry_run:
        return True
    elif result.over_budget:
        found.stopped = str(result)
    else:
        found.dropped[f"no reply: {result}"] += 1
    return False
