"""Ask a language model: within a budget, from the cache where possible, and retrying within bounds."""

import hashlib
import json
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.judge.backoff import Transient
from ragtrace_evaluator.judge.llm.cache import Cache
from ragtrace_evaluator.judge.llm.prompt import BadReply
from ragtrace_evaluator.judge.llm.providers import Bedrock, Completion, OpenAI, Rejected
from ragtrace_evaluator.judge.llm.spending import OverBudget, Spending
from ragtrace_exporters.contract import Tokens
from ragtrace_exporters.readers.reply_parts import tier_of

_TRIES_PER_CALL = 6
_TRIES_PER_REPLY = 3
_LONGEST_WAIT_S = 300
_LIMITS = ("max_tokens", "max_completion_tokens", "maxTokens")

Item = TypeVar("Item")
Value = TypeVar("Value")


class NoReply(Exception):
    """There is no usable reply. `raw` is the last that came."""

    def __init__(self, reason: str, raw: str | None = None, over_budget: bool = False) -> None:
        super().__init__(reason)
        self.raw, self.over_budget = raw, over_budget


class Client:
    def __init__(
        self,
        provider: str,
        model: str,
        name: str,
        *,
        json_only: bool = True,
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
    ) -> None:
        """`name` keeps one prompt's replies apart from another's in the cache."""
        self.name, self.is_dry_run = name, dry_run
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
                OpenAI(model, own, base_url, api_key_env, timeout, json_only)
                if is_openai
                else Bedrock(model, own, base_url, region, timeout)
            )
        self.spending = Spending(
            model, OpenAI.name if provider == "openai" else Bedrock.name, price, budget_usd, tier_of(own, None)
        )
        self._cache, self._concurrency = Cache(Path(cache)), concurrency
        self._stop = threading.Event()
        self._resume_at = 0.0
        self._has_answered = False

    def each(self, work: Callable[[Item], Value], items: Iterable[Item]) -> Iterator[Value]:
        """Run `work`, which calls `ask`, on several items at once. The results come in order."""
        self._stop.clear()
        pool = ThreadPoolExecutor(self._concurrency)
        try:
            pending = []
            for item in items:
                pending.append(pool.submit(work, item))
                # One at a time until the provider has answered once: a wrong key then costs one request.
                if not self._has_answered:
                    pending[-1].result()
            yield from (future.result() for future in pending)
        finally:
            self._stop.set()
            pool.shutdown(cancel_futures=True)

    def ask(self, instructions: str, message: str, read: Callable[[str], Value], limit: int, likely: int) -> Value:
        """`read` raises `BadReply` to ask again. A reply may take `limit` tokens, and a dry run counts `likely`."""
        key = self._key(instructions, message)
        if (known := self._cache.get(key)) is not None:
            self.spending.count_cached()
            return read(known)
        if self._provider is None:
            size = len((instructions + message).encode())
            self.spending.settle(self.spending.hold(Tokens()), True, Tokens(size // 4, likely))
            raise NoReply("this is a dry run")
        limit, told, fault, text = self._max_tokens or limit, instructions, "", None
        for _ in range(_TRIES_PER_REPLY):
            try:
                reply = self._call(self._provider, told, message, limit)
            except (Transient, Rejected, OverBudget) as error:
                raise NoReply(str(error), text, isinstance(error, OverBudget)) from None
            text = reply.text
            try:
                value = read(_whole_text(reply))
            except BadReply as error:
                fault = str(error)
            else:
                self._cache.put(key, self.name, text, None)
                return value
            self._cache.put(key, self.name, text, fault)
            if reply.refused:
                break
            limit = self._max_tokens or limit * (2 if reply.cut_off else 1)
            told = f"{instructions}\n\nAn earlier reply could not be used: {fault}."
        raise NoReply(fault, text)

    def knows(self, instructions: str, message: str) -> bool:
        return self._cache.get(self._key(instructions, message)) is not None

    def _key(self, instructions: str, message: str) -> str:
        return hashlib.sha256(f"{self._identity}\n{instructions}\n{message}".encode()).hexdigest()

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


def _whole_text(reply: Completion) -> str:
    if reply.refused:
        raise BadReply("the model refused")
    if reply.cut_off:
        raise BadReply("the reply was cut off")
    if not reply.text:
        raise BadReply("the reply is empty")
    return reply.text
