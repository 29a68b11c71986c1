"""Have a model write one case, and hold it to the documents."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from ragtrace_evaluator.golden.draft import prompts, quoting, vetting
from ragtrace_evaluator.golden.draft.passages import Library, Passage
from ragtrace_evaluator.golden.draft.prompts import DOUBLE, SINGLE, UNANSWERABLE, Proposal
from ragtrace_evaluator.golden.draft.vetting import Dropped
from ragtrace_evaluator.judge.llm.client import Client, NoReply
from ragtrace_evaluator.judge.local.terms import stems_of

SEARCHED = 4
"""So many of the closest passages, and the question's own, must fail to answer an unanswerable question."""
_TAGS = {SINGLE: "single-hop", DOUBLE: "multi-hop", UNANSWERABLE: "no-answer"}
_COPY = 0.85
_ONE_PASSAGE = "needs only one of its two passages"
_MOST_TOKENS, _LIKELY_TOKENS = 1000, 120


def id_of(kind: str, passage: Passage) -> str:
    """By its passage, so that a rerun knows the case whatever the model or a reviewer made of the question."""
    return f"draft-{_TAGS[kind]}-{passage.key}"


class Writer:
    def __init__(self, client: Client, model: str, library: Library) -> None:
        self._client, self._model, self._library = client, model, library

    def write(self, kind: str, passage: Passage) -> dict[str, Any]:
        """Raises `Dropped`, or the client's `NoReply`."""
        passages = [passage, self._partner(passage)] if kind == DOUBLE else [passage]
        if self._client.is_dry_run and kind == UNANSWERABLE:
            self._estimate_checks(passage)
        proposal = self._propose(kind, passages)
        made: dict[str, Any] = {"from": "documents", "kind": kind, "model": self._model}
        labels: dict[str, Any]
        if kind == UNANSWERABLE:
            vetting.vet_question(proposal.question)
            made["passages_checked"] = self._rule_out(proposal.question, passage)
            labels = {"expected_behavior": "abstain"}
        else:
            if not proposal.quotes:
                made["quotes"] = "the sentences that hold the model's answers"
            if kind == DOUBLE and not proposal.quotes:
                made["question"] = "two single-passage questions, joined"
                proposal = self._joined(passages)
            else:
                proposal = self._grounded(proposal, passages)
            labels = {"expected_answer": proposal.answer, "reference_texts": list(proposal.quotes)}
        made["sources"] = [{"document": p.document} | ({"page": p.page} if p.page else {}) for p in passages]
        user = next((p.user for p in passages if p.user), None)
        return {
            "id": id_of(kind, passage),
            "question": proposal.question,
            **labels,
            "tags": [_TAGS[kind]],
            **({"user_context": user} if user else {}),
            "reviewed": False,
            "drafted": made,
        }

    def _ask(self, instructions: str, message: str) -> str:
        return self._client.ask(instructions, message, str, _MOST_TOKENS, _LIKELY_TOKENS)

    def _propose(self, kind: str, passages: Sequence[Passage]) -> Proposal:
        for plain in (False, True):
            reply = self._ask(prompts.instructions(kind, plain), prompts.message(passages))
            if proposal := prompts.read_proposal(reply):
                return proposal
        raise Dropped("the reply holds no question")

    def _estimate_checks(self, passage: Passage) -> None:
        """A dry run has no question yet, and must still count the calls that would check it."""
        if not self._client.knows(prompts.instructions(UNANSWERABLE), prompts.message([passage])):
            for _ in range(min(SEARCHED + 1, len(self._library.passages))):
                with suppress(NoReply):
                    self._answer("?", [passage])

    def _answer(self, question: str, passages: Sequence[Passage]) -> str | None:
        return prompts.read_answer(self._ask(prompts.ANSWERING, prompts.message(passages, question)))

    def _partner(self, passage: Passage) -> Passage:
        """A passage on a related subject that the same user may read, from another document if there is one."""
        own = stems_of(passage.text)
        related = [
            other
            for other in self._library.search(passage.shown, 6)
            if other.user in (None, passage.user) and vetting.likeness(own, stems_of(other.text)) < _COPY
        ]
        if not related:
            raise Dropped("no related passage to pair with")
        return next((other for other in related if other.document != passage.document), related[0])

    def _grounded(self, proposal: Proposal, passages: Sequence[Passage]) -> Proposal:
        """With an answer, and with quotes in the documents' own words."""
        question, answer, proposed = proposal
        vetting.vet_question(question)
        quotes = _verified(proposed, passages)
        if not answer or not (proposed or quoting.find(answer, passages[0].text)):
            answer = self._answer(question, passages) or ""
        if not answer:
            raise Dropped("the model could not answer it")
        quotes = quotes or [_sentence_with(answer, question, passages[0].text)]
        vetting.vet_answer(question, answer, quotes)
        return Proposal(question, answer, tuple(quotes))

    def _joined(self, passages: Sequence[Passage]) -> Proposal:
        """Without quotes, nothing shows that a model's question needs both passages. One question on each does."""
        first, second = (self._grounded(self._propose(SINGLE, [passage]), [passage]) for passage in passages)
        if first.answer == second.answer or first.question == second.question:
            raise Dropped(_ONE_PASSAGE)
        return Proposal(
            f"{first.question} {second.question}", f"{first.answer}; {second.answer}", (*first.quotes, *second.quotes)
        )

    def _rule_out(self, question: str, own: Passage) -> int:
        passages = list({p.key: p for p in (own, *self._library.search(question, SEARCHED))}.values())
        if vetting.seems_answered(question, passages) or any(self._answer(question, [p]) is not None for p in passages):
            raise Dropped("meant to be unanswerable, but a document may answer it")
        return len(passages)


def _verified(proposed: Sequence[str], passages: Sequence[Passage]) -> list[str]:
    """One quote that is not there word for word spoils the case."""
    quotes: list[list[str]] = [[] for _ in passages]
    for text in proposed:
        found = [(at, span) for at, passage in enumerate(passages) for span in quoting.find(text, passage.text)]
        if not found:
            raise Dropped("its quote is not in the document")
        at, span = found[0]
        if len(found) > 1 and len(quoting.words(text)) < 4:
            raise Dropped("its quote is too short to place")
        if (quote := quoting.as_quote(passages[at].text, span)) is None:
            raise Dropped("its quote is too short to place")
        quotes[at].append(quote)
    if proposed and not all(quotes):
        raise Dropped(_ONE_PASSAGE)
    return list(dict.fromkeys(quote for own in quotes for quote in own))


def _sentence_with(answer: str, question: str, text: str) -> str:
    """The quote, for a model that gave none."""
    if not (quotes := [quote for span in quoting.find(answer, text) if (quote := quoting.as_quote(text, span))]):
        raise Dropped("its answer is not in the document")
    return max(quotes, key=lambda quote: len(stems_of(quote) & stems_of(question)))
