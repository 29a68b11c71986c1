"""What the judge has cost, and a budget that concurrent calls cannot overrun."""

import threading
import time

from ragtrace_evaluator.errors import InputError
from ragtrace_exporters.contract import Tokens
from ragtrace_exporters.prices import Prices, special_tier
from ragtrace_exporters.step import Step

_DEARER_TIERS = ("priority", "fast")


class OverBudget(Exception):
    pass


class Spending:
    def __init__(
        self,
        model: str,
        provider: str,
        price: tuple[float, float] | None,
        budget: float | None,
        tier: str | None = None,
    ) -> None:
        self.calls = self.cached = 0
        self.cost_usd: float | None = 0.0
        """None once a call's usage or price is unknown."""
        self._model, self._provider, self._budget = model, provider, budget
        self._prices = Prices({model: {"input": price[0], "output": price[1]}} if price else None)
        # A price that the user gives is that of this run, whatever its service tier.
        self._is_listed, self._tier = price is None, special_tier(tier)
        self._tiers = {"default", self._tier or "default"}  # that a call may be billed at
        if provider == "openai" and tier in (None, "auto") and budget is not None:
            # The account's own setting then chooses the tier, and only the reply tells which.
            self._tiers |= {name for name in _DEARER_TIERS if self.price(Tokens(1, 1), name) is not None}
        self._spent, self._held = 0.0, list[float]()
        self._changed = threading.Condition()
        if budget is not None and self.price(Tokens(1, 1)) is None:
            model += f" at the {self._tier} tier" if self._tier else ""
            raise InputError(
                f"a budget needs the price of {model}: give --judge-price INPUT,OUTPUT in USD per million tokens"
            )

    def price(self, tokens: Tokens | None, tier: str | None = None) -> float | None:
        """At the service tier that a reply names, or else the one that was asked for."""
        step = Step(start=time.time_ns(), model=self._model, provider=self._provider, tokens=tokens)
        step.service_tier = (tier or self._tier) if self._is_listed else None
        return self._prices.cost(step)

    def count_cached(self) -> None:
        with self._changed:
            self.cached += 1

    def hold(self, most: Tokens) -> float:
        """Set aside the most that a call could cost. Waits for calls under way, which usually cost less."""
        with self._changed:
            while True:
                amount = self._most(most)
                if self._budget is None or self._spent + sum(self._held) + amount <= self._budget:
                    break
                if not self._held:
                    raise OverBudget(f"the budget of ${self._budget:g} is used up")
                self._changed.wait()
            self._held.append(amount)
        return amount

    def _most(self, tokens: Tokens) -> float:
        for tier in self._tiers if self._budget is not None else ():
            if self.price(Tokens(1, 1), tier) is None:
                raise OverBudget(f"the budget needs the price of {self._model} at the {tier} tier: give --judge-price")
        return max(self.price(tokens, tier) or 0.0 for tier in self._tiers)

    def settle(self, held: float, billed: bool, tokens: Tokens | None = None, tier: str | None = None) -> None:
        cost = self.price(tokens, tier)
        with self._changed:
            self._tiers.add(special_tier(tier) or "default")
            self._held.remove(held)
            if billed:
                self.calls += 1
                self._spent += held if cost is None else cost
                self.cost_usd = None if cost is None or self.cost_usd is None else self.cost_usd + cost
            self._changed.notify_all()
