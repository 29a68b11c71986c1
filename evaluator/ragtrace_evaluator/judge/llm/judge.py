"""Ask a language model, once per case: within a budget, from the cache where possible, and retrying within bounds."""

import hashlib
import json
import os
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.judge.backoff import Transient
from ragtrace_evaluator.judge.base import Judge, JudgeInput, Judgement, Statement
from ragtrace_evaluator.judge.claims import split_claims
from ragtrace_evaluator.judge.llm import prompt
from ragtrace_evaluator.judge.llm.cache import Cache
from ragtrace_evaluator.judge.llm.providers import Bedrock, Completion, OpenAI, Rejected
from ragtrace_evaluator.judge.llm.spending import OverBudget, Spending
from ragtrace_exporters.contract import Tokens
from ragtrace_exporters.readers.reply_parts import tier_of

_TRIES_PER_CALL = 6
_TRIES_PER_CASE = 3
_LONGEST_WAIT_S = 300
_LIMITS = ("max_tokens", "max_completion_tokens", "maxTokens")


class LlmJudge(Judge):
    def __init__(
        self,
        provider: str,
        model: str,
        *,
        base_url: str | None = None,
        region: str | None = None,
        api_key_env: str = "OPENAI_API_KEY",
        params: Mapping[str, Any] | None = None,
        concurrency: int = 8,
        timeout: float = 120,
        cache: str | os.PathLike[str] = ".ragtrace/judge-cache.sqlite",
        price: tuple[float, float] | None = None,
        budget_usd: float | None = None,
        dry_run: bool = False,
        progress: Callable[[int], object] | None = None,
    ) -> None:
        self.name = f"{provider}:{model}/{prompt.VERSION}"
        own = dict(params or {})
        if provider == "openai":
            base_url = base_url or os.environ.get("OPENAI_BASE_URL")
        self._identity = json.dumps([self.name, base_url, own], sort_keys=True)
        self._max_tokens = next((int(own[name]) for name in _LIMITS if name in own), None)
        own = {name: value for name, value in own.items() if name not in _LIMITS}
        self._provider: OpenAI | Bedrock | None = None
        if not dry_run:
            is_openai = provider == "openai"
            self._provider = (
                OpenAI(model, own, base_url, api_key_env, timeout)
                if is_openai
                else Bedrock(model, own, base_url, region, timeout)
            )
        self.spending = Spending(
            model, OpenAI.name if provider == "openai" else Bedrock.name, price, budget_usd, tier_of(own, None)
        )
        self._cache, self._concurrency, self._progress = Cache(Path(cache)), concurrency, progress
        self._stop = threading.Event()
        self._resume_at = 0.0
        self._has_answered = False

    def judge(self, item: JudgeInput) -> Judgement:
        return self.judge_batch([item])[0]

    def judge_batch(self, items: Sequence[JudgeInput]) -> list[Judgement]:
        self._stop.clear()
        statements = [
            split_claims(item.answer, list(item.context or ())) if item.statements is None else item.statements
            for item in items
        ]
        messages = list(map(prompt.user_message, items, statements))
        judgements: dict[int, Judgement] = {}
        first: dict[str, int] = {}
        # One at a time until the provider has answered once: a wrong key then costs one request.
        pool = ThreadPoolExecutor(self._concurrency)
        try:
            pending = {}
            for place, message in enumerate(messages):
                if first.setdefault(message, place) == place:
                    pending[place] = pool.submit(self._judge, items[place], statements[place], message)
                    if not self._has_answered:
                        pending[place].result()
            for place, message in enumerate(messages):
                judgements[place] = pending[first[message]].result()
                if first[message] != place and (raw := judgements[place].raw) and not judgements[place].error:
                    judgements[place] = prompt.read_reply(raw, items[place], statements[place])
                if self._progress is not None:
                    self._progress(1)
        finally:
            self._stop.set()
            pool.shutdown(cancel_futures=True)
        return list(judgements.values())

    def _judge(self, item: JudgeInput, statements: list[Statement], message: str) -> Judgement:
        key = hashlib.sha256(f"{self._identity}\n{prompt.INSTRUCTIONS}\n{message}".encode()).hexdigest()
        if (known := self._cache.get(key)) is not None:
            self.spending.count_cached()
            return prompt.read_reply(known, item, statements)
        if self._provider is None:
            size = len((prompt.INSTRUCTIONS + message).encode())
            self.spending.settle(self.spending.hold(Tokens()), True, Tokens(size // 4, 90 + 30 * len(statements)))
            return Judgement(error="this is a dry run")
        limit, instructions, fault, text = (
            self._max_tokens or 1500 + 60 * len(statements),
            prompt.INSTRUCTIONS,
            "",
            None,
        )
        for _ in range(_TRIES_PER_CASE):
            try:
                reply = self._call(self._provider, instructions, message, limit)
            except (Transient, Rejected, OverBudget) as error:
                return Judgement(error=str(error), raw=text)
            text = reply.text
            try:
                if reply.refused or reply.cut_off or not text:
                    raise prompt.BadReply(
                        "the model refused"
                        if reply.refused
                        else "the reply was cut off"
                        if reply.cut_off
                        else "the reply is empty"
                    )
                judgement = prompt.read_reply(text, item, statements)
            except prompt.BadReply as error:
                fault = str(error)
            else:
                self._cache.put(key, self.name, text, None)
                return judgement
            self._cache.put(key, self.name, text, fault)
            if reply.refused:
                break
            limit = self._max_tokens or limit * (2 if reply.cut_off else 1)
            instructions = f"{prompt.INSTRUCTIONS}\n\nAn earlier reply could not be used: {fault}."
        return Judgement(error=fault, raw=text)

    def _call(self, provider: OpenAI | Bedrock, instructions: str, message: str, limit: int) -> Completion:
        # No tokeniser makes more tokens than there are bytes.
        most = Tokens(len((instructions + message).encode()) + 50, limit)
        for attempt in range(1, _TRIES_PER_CALL + 1):
            # A rate limit is the account's, so every thread waits it out.
            if self._stop.wait(max(self._resume_at - time.monotonic(), 0)):
                raise Transient("the run was stopped")
            held, billed, tokens, tier = self.spending.hold(most), False, None, None
            try:
                reply = provider.complete(instructions, message, limit)
                self._has_answered, billed, tokens, tier = True, True, reply.tokens, reply.tier
                return reply
            except InputError:
                self._stop.set()
                raise
            except Rejected as error:
                if error.parameter is None or attempt == _TRIES_PER_CALL:
                    raise
                if not provider.adapt(error.parameter):
                    raise InputError(f"the judge's model rejects {error.parameter}: {error}") from None
            except Transient as error:
                billed = (
                    "time" in str(error).lower() and not error.unreachable
                )  # a reply that came too late is paid for
                if error.unreachable and not self._has_answered and attempt == 2:
                    raise InputError(f"the judge cannot be reached: {error}; check --judge-base-url") from None
                if attempt == _TRIES_PER_CALL or error.pause(attempt) > _LONGEST_WAIT_S:
                    raise
                self._resume_at = max(self._resume_at, time.monotonic() + error.pause(attempt))
            finally:
                self.spending.settle(held, billed, tokens, tier)
        raise AssertionError("the last attempt returns or raises")
