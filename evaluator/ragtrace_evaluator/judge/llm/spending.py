"""What the judge has cost, and a budget that concurrent calls cannot overrun."""

import threading
import time

from ragtrace_evaluator.errors import InputError
from ragtrace_exporters.contract import Tokens
from ragtrace_exporters.prices import Prices
from ragtrace_exporters.step import Step


class OverBudget(Exception):
    pass


class Spending:
    def __init__(self, model: str, provider: str, price: tuple[float, float] | None, budget: float | None) -> None:
        self.calls = self.cached = 0
        self.cost_usd: float | None = 0.0
        """None once a call's usage or price is unknown."""
        self._model, self._provider, self._budget = model, provider, budget
        self._prices = Prices({model: {"input": price[0], "output": price[1]}} if price else None)
        self._spent, self._held = 0.0, list[float]()
        self._changed = threading.Condition()
        if budget is not None and self.price(Tokens(1, 1)) is None:
            raise InputError(
                f"a budget needs the price of {model}: give --judge-price INPUT,OUTPUT in USD per million tokens"
            )

    def price(self, tokens: Tokens | None) -> float | None:
        return self._prices.cost(Step(start=time.time_ns(), model=self._model, provider=self._provider, tokens=tokens))

    def count_cached(self) -> None:
        with self._changed:
            self.cached += 1

    def hold(self, most: Tokens) -> float:
        """Set aside the most that a call could cost. Waits for calls under way, which usually cost less."""
        amount = self.price(most) or 0.0
        with self._changed:
            while self._budget is not None and self._spent + sum(self._held) + amount > self._budget:
                if not self._held:
                    raise OverBudget(f"the budget of ${self._budget:g} is used up")
                self._changed.wait()
            self._held.append(amount)
        return amount

    def settle(self, held: float, billed: bool, tokens: Tokens | None = None) -> None:
        cost = self.price(tokens)
        with self._changed:
            self._held.remove(held)
            if billed:
                self.calls += 1
                self._spent += held if cost is None else cost
                self.cost_usd = None if cost is None or self.cost_usd is None else self.cost_usd + cost
            self._changed.notify_all()
