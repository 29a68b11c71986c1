"""What a model call costs: the user's own prices first, then genai-prices' bundled list."""

import math
from collections.abc import Mapping
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any, NamedTuple

from ragtrace_exporters.step import Step

UserPrices = Mapping[str, Mapping[str, float]]

_PRICE_KEYS = {
    "input": "input",
    "prompt": "input",
    "output": "output",
    "completion": "output",
    "cache_read": "cache_read",
    "cached": "cache_read",
    "cache_write": "cache_write",
    "reasoning": "reasoning",
}
# Listed prices change by date and by time of day, at the finest on the half hour.
_PERIOD_S = 1800
_STANDARD_TIERS = {
    "default",
    "standard",
    "standard_only",
    "auto",
    "on_demand",
    "unspecified",
    "traffic_type_unspecified",
}
_PROVIDER_IDS = {"aws.bedrock": "aws", "bedrock": "aws", "azure.ai.openai": "azure", "gcp.gemini": "google"}


class Rates(NamedTuple):
    """US dollars per million tokens, for a prompt of more than `above` tokens."""

    input: float | None = None
    output: float | None = None
    cache_read: float | None = None
    cache_write: float | None = None
    reasoning: float | None = None
    per_call: float = 0.0
    above: int = -1


class Prices:
    def __init__(self, own: UserPrices | None = None) -> None:
        self._own = {model: (_own_rates(model, rates),) for model, rates in (own or {}).items()}

    def cost(self, step: Step) -> float | None:
        """The cost of the step's own tokens, or None when the usage, the model or its price is unknown."""
        tokens = step.tokens
        if tokens is None:
            return None
        prompt, completion = tokens.prompt, tokens.completion
        if tokens.embedding is not None:
            prompt, completion = tokens.embedding, 0
        if prompt is None or completion is None:
            return None
        rates = next((tier for tier in self._tiers(step) if prompt > tier.above), None)
        if rates is None or rates.input is None or (completion and rates.output is None):
            return None
        read, written, reasoning = tokens.cached or 0, tokens.cache_write or 0, tokens.reasoning or 0
        output = rates.output or 0.0
        total = (
            max(prompt - read - written, 0) * rates.input
            + read * (rates.input if rates.cache_read is None else rates.cache_read)
            + written * (rates.input if rates.cache_write is None else rates.cache_write)
            + max(completion - reasoning, 0) * output
            + reasoning * (output if rates.reasoning is None else rates.reasoning)
        )
        return round(total / 1e6 + rates.per_call, 12)

    def _tiers(self, step: Step) -> tuple[Rates, ...]:
        models = [model for model in (step.response_model, step.model) if model]
        service = special_tier(step.service_tier)
        for model in models:
            if (name := f"{model}@{service}" if service else model) in self._own:
                return self._own[name]
        if any(model in self._own for model in models):
            return ()  # the user's price is for the standard tier, and the list's is not what they pay
        period = step.start // (_PERIOD_S * 10**9)
        for model in models:
            if tiers := _listed_tiers(model, step.provider, period, service):
                # Where the list has no price for a service tier, it answers with the standard one.
                return () if service and tiers == _listed_tiers(model, step.provider, period, None) else tiers
        return ()


def special_tier(name: str | None) -> str | None:
    """A service tier's name, or None for any of the names of the standard one."""
    return None if not name or name.lower() in _STANDARD_TIERS else name.lower()


def price_list_loaded() -> bool:
    return _listed_tiers.cache_info().currsize > 0


def _own_rates(model: str, rates: Mapping[str, float]) -> Rates:
    form = f"write prices={{{model!r}: {{'input': 0.15, 'output': 0.60}}}}, in US dollars per million tokens"
    if not isinstance(rates, Mapping) or not {"input", "prompt"} & rates.keys():
        raise ValueError(f"the price of {model!r} has no 'input': {form}")
    for key, value in rates.items():
        if key not in _PRICE_KEYS or not isinstance(value, int | float) or not 0 <= value < math.inf:
            raise ValueError(f"the price of {model!r} has {key!r}: {value!r}: {form}")
    named: dict[str, Any] = {_PRICE_KEYS[key]: float(value) for key, value in rates.items()}
    return Rates(**named)


@lru_cache(maxsize=1024)
def _listed_tiers(model: str, provider: str | None, period: int, service: str | None) -> tuple[Rates, ...]:
    """The model's price tiers, highest first. Cached, misses too: the library is slow to import and to ask."""
    from genai_prices import Usage, calc_price

    when = datetime.fromtimestamp(period * _PERIOD_S, UTC)
    # The list files batch under `processing`, and Anthropic's fast mode under `speed`.
    context = dict.fromkeys(("service_tier", "processing", "speed"), service) if service else None
    for name, provider_id in _name_variants(model, provider):
        try:
            price = calc_price(
                Usage(), name, provider_id=provider_id, genai_request_timestamp=when, price_context=context
            ).model_price
        except LookupError:
            continue
        keys = ("input_mtok", "output_mtok", "cache_read_mtok", "cache_write_mtok", "output_reasoning_mtok")
        listed = [getattr(price, key, None) for key in keys]
        starts = {tier.start for entry in listed for tier in getattr(entry, "tiers", ())}
        per_call = (_price_in_tier(getattr(price, "requests_kcount", None), -1) or 0.0) / 1000
        return tuple(
            Rates._make([*(_price_in_tier(entry, start) for entry in listed), per_call, start])
            for start in sorted({-1, *starts}, reverse=True)
        )
    return ()


def _name_variants(model: str, provider: str | None) -> list[tuple[str, str | None]]:
    """The ways to read a model name, for names that genai-prices cannot place by itself."""
    readings: list[tuple[str, str | None]] = [(model, _PROVIDER_IDS.get(provider, provider))] if provider else []
    readings.append((model, None))
    prefix, slash, rest = model.partition("/")
    if slash:
        readings.append((rest, _PROVIDER_IDS.get(prefix, prefix)))
    elif model.startswith("text-embedding-"):
        readings.append((model, "openai"))
    elif model.partition(".")[0].isalpha() and "." in model:
        readings.append((model, "aws"))
    return readings


def _price_in_tier(price: Any, start: int) -> float | None:
    if not hasattr(price, "tiers"):
        return None if price is None else float(price)
    return float(next((tier.price for tier in reversed(price.tiers) if tier.start <= start), price.base))
