"""Add up a request's tokens and cost, counting each model call once."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from msgspec.structs import astuple

from ragtrace_exporters.contract import Tokens
from ragtrace_exporters.prices import Prices
from ragtrace_exporters.step import Step


class Call(NamedTuple):
    step: Step
    tokens: Tokens | None
    cost_usd: float | None


def model_calls(step: Step, children: Mapping[int | None, Sequence[Step]], prices: Prices) -> list[Call]:
    """The model calls at and below a step. Usage that a parent repeats or sums up is one call, not two."""
    calls: list[Call] = []
    for child in children.get(step.span_id, ()):
        if child.span_id in children or child.stage == "generate" or child.tokens or child.cost_usd is not None:
            calls += model_calls(child, children, prices)
    if step.tokens is None:
        if step.cost_usd is not None:
            return [Call(step, total_tokens(calls), step.cost_usd)]
        if step.stage == "generate" and step.status != "error" and all(map(_is_embedding, calls)):
            return [*calls, Call(step, None, None)]
        return calls

    own = Call(step, step.tokens, step.cost_usd if step.cost_usd is not None else prices.cost(step))
    if not calls:
        return [own]
    alike = [call for call in calls if _is_embedding(call) == _is_embedding(own)]
    inner = [call for call in alike if call.step.stage in ("generate", "embed", None) or not call.step.native]
    everything, answering = _size(total_tokens(alike)), _size(total_tokens(inner))
    if everything != _size(own.tokens) and not 0 < answering < _size(own.tokens):
        # Not a sum of all below it: a query rewriter or a guardrail then made a call of its own.
        alike = inner
    repeated = set(map(id, alike))
    others = [call for call in calls if id(call) not in repeated]
    below = _size(total_tokens(alike))
    priced_below = bool(alike) and all(call.cost_usd is not None for call in alike)
    is_special = any(call.step.service_tier or call.cost_usd == 0 for call in alike)
    if is_special and not step.service_tier and below == _size(own.tokens) and own.cost_usd == prices.cost(step):
        return calls  # the usage alone was passed up, without the tier or the cache hit
    if step.service_tier and below == _size(own.tokens) and not any(call.step.service_tier for call in alike):
        priced_below = False  # an instrumentor below missed the tier, and its cost is the standard one
    if below > _size(own.tokens) or (below == _size(own.tokens) and priced_below and step.cost_usd is None):
        return calls
    if own.cost_usd is None and step.model is None:
        # Usage recorded on the request belongs to the model that the generate stage named.
        named = [call.step for call in alike if call.step.model]
        if len(named) == 1:
            billed = Step(start=step.start, tokens=step.tokens, model=named[0].model, provider=named[0].provider)
            billed.service_tier = step.service_tier or named[0].service_tier
            own = Call(billed, step.tokens, prices.cost(billed))
    return [*others, own]


def total_tokens(calls: Iterable[Call]) -> Tokens | None:
    known = [call.tokens for call in calls if call.tokens is not None]
    if len(known) < 2:
        return known[0] if known else None
    columns = ([count for count in column if count is not None] for column in zip(*map(astuple, known), strict=True))
    return Tokens(*(sum(column) if column else None for column in columns))


def total_cost(calls: Sequence[Call], warnings: list[str]) -> float | None:
    """The sum, or None when any call's cost is unknown: a part must not pass for the whole."""
    costs = [call.cost_usd for call in calls if call.cost_usd is not None]
    if len(costs) == len(calls):
        return round(sum(costs), 12) if costs else None
    for call in calls:
        model = call.step.response_model or call.step.model
        if call.cost_usd is None and call.tokens is not None and model:
            model += f"@{tier}" if (tier := call.step.service_tier) else ""
            warnings.append(f"cost_usd is unknown: no price for {model}, or only part of its usage")
        elif call.tokens is None and call.cost_usd is None and len(calls) > 1:
            warnings.append(f"tokens and cost_usd lack a call: {call.step.name} reported no usage")
    return None


def _is_embedding(call: Call) -> bool:
    return call.tokens is not None and call.tokens.embedding is not None and call.tokens.prompt is None


def _size(tokens: Tokens | None) -> int:
    return (tokens.prompt or 0) + (tokens.completion or 0) + (tokens.embedding or 0) if tokens else 0
