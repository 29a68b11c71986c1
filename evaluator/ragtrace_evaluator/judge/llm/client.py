"""Ask a language model: within a budget, from the cache where possible, and retrying within bounds."""

import hashlib
import json
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from ragtrace_evaluator.errors import InputError, without_secrets
from ragtrace_evaluator.judge.backoff import Transient
from ragtrace_evaluator.judge.llm.cache import Cache
from ragtrace_evaluator.judge.llm.cutting import CUT, PADDING, was_cut
from ragtrace_evaluator.judge.llm.patience import LONGEST_WAIT_S, Patience, TimedOut, within
from ragtrace_evaluator.judge.llm.prompt import BadReply
from ragtrace_evaluator.judge.llm.providers import Bedrock, Completion, OpenAI, Provider
from ragtrace_evaluator.judge.llm.rejections import Rejected, Settings
from ragtrace_evaluator.judge.llm.spending import OverBudget, Spending
from ragtrace_exporters.contract import Tokens
from ragtrace_exporters.readers.reply_parts import tier_of

_TRIES_PER_REPLY = 3
_FAILURES_BEFORE_PROBE = 2
_MOST_CHANGES = 5
_FEW_TOKENS = 16
_RESUME = "the replies so far are cached, so run it again later"
_LIMITS = ("max_tokens", "max_completion_tokens", "maxTokens")

Item = TypeVar("Item")
Value = TypeVar("Value")


class NoReply(Exception):
    """There is no usable reply. `raw` is the last that came."""

    def __init__(self, reason: str, raw: str | None = None, over_budget: bool = False) -> None:
        super().__init__(reason)
        self.raw, self.over_budget = raw, over_budget


class PromptCut(NoReply):
    """The model saw only a part of what it was asked."""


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
        self._provider: Provider | None = None
        if not dry_run:
            is_openai = provider == "openai"
            settings = Settings(own, has_own_limit=self._max_tokens is not None)
            self._provider = (
                OpenAI(model, settings, base_url, api_key_env, timeout, json_only)
                if is_openai
                else Bedrock(model, settings, base_url, region, timeout)
            )
        self.spending = Spending(
            model, OpenAI.name if provider == "openai" else Bedrock.name, price, budget_usd, tier_of(own, None)
        )
        self._cache, self._concurrency = Cache(Path(cache)), concurrency
        self._patience, self._timeout = Patience(), timeout
        self._probing, self._failed_in_a_row = threading.Lock(), 0
        self._reason: str | None = None
        """Why the run was stopped, which every thread then gives."""

    def each(self, work: Callable[[Item], Value], items: Iterable[Item]) -> Iterator[Value]:
        """Run `work`, which calls `ask`, on several items at once. The results come in order."""
        self._patience.stop.clear()
        self._reason = None
        pool = ThreadPoolExecutor(self._concurrency)
        try:
            pending = []
            for item in items:
                pending.append(pool.submit(work, item))
                # One at a time until the provider has answered once: a wrong key then costs one request.
                if self._patience.answered_at is None:
                    pending[-1].result()
            yield from (future.result() for future in pending)
        finally:
            self._patience.stop.set()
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
                reply = self._whole_call(self._provider, told, message, limit)
            except (Transient, Rejected, OverBudget) as error:
                raise NoReply(without_secrets(str(error)), text, isinstance(error, OverBudget)) from None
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

    def _whole_call(self, provider: Provider, instructions: str, message: str, limit: int) -> Completion:
        try:
            reply = self._call(provider, instructions, message, limit)
        except (Transient, Rejected) as error:
            if not (isinstance(error, Rejected) and error.is_about_input):
                self._note_failure(provider, instructions, limit)
            raise
        read = _tokens_read(reply)
        if (is_cut := was_cut(read, instructions, message)) is None:
            # A prompt that only happens to be as long as a window counts more tokens when it is made longer.
            is_cut = 0 < _tokens_read(self._call(provider, instructions, message + PADDING, _FEW_TOKENS)) <= read
        if is_cut:
            raise PromptCut(CUT)
        return reply

    def _note_failure(self, provider: Provider, instructions: str, limit: int) -> None:
        """After failures in a row, a request without a case tells whether the cases are at fault or the provider."""
        with self._probing:
            self._failed_in_a_row += 1
            if self._failed_in_a_row < _FAILURES_BEFORE_PROBE or self._patience.stop.is_set():
                return
            try:
                self._call(provider, instructions, "{}", limit)
            except Rejected as error:
                raise self._stopped(f"the model's provider rejects every request: {error}") from None
            except Transient as error:
                raise self._stopped(f"the model's provider keeps failing: {error}; {_RESUME}") from None

    def _stopped(self, reason: str) -> InputError:
        self._reason = self._reason or reason
        self._patience.stop.set()
        return InputError(self._reason)

    def _call(self, provider: Provider, instructions: str, message: str, limit: int) -> Completion:
        patience, changes, has_failed = self._patience, 0, False
        again = patience.retries()
        while True:
            patience.await_turn()
            if patience.stop.is_set():
                raise InputError(self._reason or "the run was stopped")
            try:
                return self._try(provider, instructions, message, limit)
            except InputError as error:
                raise self._stopped(str(error)) from None
            except Rejected as error:
                if not error.is_mended or (changes := changes + 1) > _MOST_CHANGES:
                    raise
            except Transient as error:
                if error.unreachable and has_failed and patience.answered_at is None:
                    raise self._stopped(f"the model cannot be reached: {error}; check --judge-base-url") from None
                if (error.wait or 0) > LONGEST_WAIT_S:
                    told = f"the model's provider asks to wait {error.wait:,.0f} s: {error}"
                    raise self._stopped(f"{told}; {_RESUME}") from None
                if not again(error):
                    raise
                has_failed = True

    def _try(self, provider: Provider, instructions: str, message: str, limit: int) -> Completion:
        # No tokeniser makes more tokens than there are bytes.
        held = self.spending.hold(Tokens(len((instructions + message).encode()) + 50, limit))
        billed, tokens, tier = False, None, None
        try:
            reply = within(self._timeout, lambda: provider.complete(instructions, message, limit))
            billed, tokens, tier = True, reply.tokens, reply.tier
        except TimedOut:
            billed = True
            raise
        finally:
            self.spending.settle(held, billed, tokens, tier)
        self._patience.note_answer()
        self._failed_in_a_row = 0
        return reply


def _tokens_read(reply: Completion) -> int:
    return (reply.tokens.prompt if reply.tokens else None) or 0


def _whole_text(reply: Completion) -> str:
    if reply.refused:
        raise BadReply("the model refused")
    if reply.cut_off:
        raise BadReply("the reply was cut off")
    if not reply.text:
        raise BadReply("the reply is empty")
    return reply.text
