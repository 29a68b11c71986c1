"""A language model as the judge, asked once per case."""

from collections.abc import Callable, Sequence
from typing import Any

from ragtrace_evaluator.judge.base import Judge, JudgeInput, Judgement, Statement
from ragtrace_evaluator.judge.claims import split_claims
from ragtrace_evaluator.judge.llm import prompt
from ragtrace_evaluator.judge.llm.client import Client, NoReply, PromptCut


class LlmJudge(Judge):
    def __init__(
        self, provider: str, model: str, *, progress: Callable[[int], object] | None = None, **options: Any
    ) -> None:
        self.name = f"{provider}:{model}/{prompt.VERSION}"
        self._client, self._progress = Client(provider, model, self.name, **options), progress
        self.spending = self._client.spending

    def judge(self, item: JudgeInput) -> Judgement:
        return self.judge_batch([item])[0]

    def judge_batch(self, items: Sequence[JudgeInput]) -> list[Judgement]:
        statements = [
            split_claims(item.answer, list(item.context or ())) if item.statements is None else item.statements
            for item in items
        ]
        messages = list(map(prompt.user_message, items, statements))
        first: dict[str, int] = {}
        distinct = [place for place, message in enumerate(messages) if first.setdefault(message, place) == place]
        judgements: dict[int, Judgement] = {}
        replies = self._client.each(lambda at: self._judge(items[at], statements[at], messages[at]), distinct)
        for judgement, place in zip(replies, distinct, strict=True):
            judgements[place] = judgement
            self._advance(1)
        for place, message in enumerate(messages):
            if place not in judgements:
                judgements[place] = same = judgements[first[message]]
                if same.raw and not same.error:
                    judgements[place] = prompt.read_reply(same.raw, items[place], statements[place])
                self._advance(1)
        return [judgements[place] for place in range(len(items))]

    def rate_contexts(self, items: Sequence[JudgeInput]) -> list[Judgement]:
        """One small call each, for the requests that have no answer to judge."""
        messages = list(map(prompt.context_message, items))
        distinct = list(dict.fromkeys(messages))
        ratings = dict(zip(distinct, self._client.each(self._rate, distinct), strict=True))
        self._advance(len(items))
        return [ratings[message] for message in messages]

    def _rate(self, message: str) -> Judgement:
        try:
            # The limit leaves room for a model that reasons first.
            return self._client.ask(prompt.CONTEXT_INSTRUCTIONS, message, prompt.read_rating, limit=1000, likely=15)
        except NoReply as error:
            return Judgement(error=str(error), raw=error.raw)

    def _advance(self, amount: int) -> None:
        if self._progress is not None:
            self._progress(amount)

    def _judge(self, item: JudgeInput, statements: list[Statement], message: str) -> Judgement:
        is_paid_for = self._client.knows(prompt.EARLIER_INSTRUCTIONS, message)
        try:
            return self._client.ask(
                prompt.EARLIER_INSTRUCTIONS if is_paid_for else prompt.INSTRUCTIONS,
                message,
                lambda text: prompt.read_reply(text, item, statements),
                limit=1500 + 60 * len(statements),
                likely=90 + 30 * len(statements),
            )
        except PromptCut as error:
            return Judgement(not_evaluable=str(error))
        except NoReply as error:
            return Judgement(error=str(error), raw=error.raw)
