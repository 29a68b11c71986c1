"""Say which of the ranked configs to take, and why."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ragtrace_evaluator.decide.gate import formatted
from ragtrace_evaluator.decide.summary import Estimate, Standing
from ragtrace_evaluator.measure.metric import Metric
from ragtrace_evaluator.read.text import counted, shortened


class Price(NamedTuple):
    """Something that a config pays for its quality."""

    title: str
    least: str
    of: Callable[[Standing], Estimate | None]
    is_noisy: bool = False

    def value(self, row: Standing) -> float | None:
        return found.value if (found := self.of(row)) else None

    def tells_apart(self, rows: Sequence[Standing]) -> bool:
        """Whether the rows that have it differ in it. No two runs take the same time, so that needs a clear gap."""
        found = [(row, estimate) for row in rows if (estimate := self.of(row)) and estimate.value is not None]
        spans = [(self.is_noisy and (e.ci95 or row.latency_range)) or (e.value or 0, e.value or 0) for row, e in found]
        margin = 1.1 if self.is_noisy else 1 + 1e-9
        return len(spans) > 1 and max(low for low, _ in spans) > margin * min(high for _, high in spans)


def _exact(value: float | None) -> Estimate | None:
    return None if value is None else Estimate(value, 0, None)


COST = Price("cost per request", "is the cheapest", lambda row: row.cost_per_request_usd)
LATENCY = Price("p95 latency", "is the fastest", lambda row: row.p95_latency_ms, is_noisy=True)
PRICES = (
    COST,
    LATENCY,
    Price("prompt tokens", "uses the fewest prompt tokens", lambda row: _exact(row.prompt_tokens)),
    Price("characters of context", "has the shortest context", lambda row: _exact(row.context_characters)),
    Price("chunks of context", "uses the fewest chunks", lambda row: _exact(row.context_chunks)),
)


def name_winner(rows: Sequence[Standing], metric: Metric) -> tuple[str | None, str]:
    """The config to take, if any, and a sentence or two that say why."""
    ranked = sorted((row for row in rows if row.rank), key=lambda row: row.rank or 0)
    if len(ranked) < 2:
        return None, f"No winner: fewer than two configs could be ranked by {metric.name}."
    best, tied = ranked[0], [row for row in ranked if row.tied_with_best]
    what = f"estimated {metric.name}" if metric.is_judged else metric.name
    score = formatted(metric, best.quality.value)
    if len(tied) == 1:
        others = "every other config" if len(ranked) == len(rows) else "the others that could be ranked"
        lead = f"{_name(best)} has the best {what} ({score}), clearly ahead of {others}"
        if best.decision != "FAIL":
            return best.config, f"{lead}."
    else:
        lead = (
            f"{_name(best)} has the best {what} ({score}), but {counted(len(tied) - 1, 'other')} cannot be told from it"
        )
    allowed = [row for row in tied if row.decision != "FAIL"]
    if not allowed:
        passing = next((row for row in ranked if row.decision not in (None, "FAIL")), None)
        rest = f"The best that passes is {_name(passing)}." if passing else "No ranked config passes."
        failing = ", but it fails the gate" if len(tied) == 1 else ", and they all fail the gate"
        return passing.config if passing else None, f"{lead}{failing}. {rest}"
    sound = [row for row in allowed if not row.caveat]
    if not sound:
        return None, f"{lead}. No winner: {_name(allowed[0])} {allowed[0].caveat}."
    among = "Of these" if len(sound) == len(tied) else "Of those with no failed gate or other fault"
    if len(sound) == 1:
        return sound[0].config, f"{lead}. {among}, only {_name(sound[0])} is left{_risk(sound[0], metric)}."
    for price in PRICES:
        if all(price.of(row) for row in sound) and price.tells_apart(sound):
            chosen = min(sound, key=lambda row: price.value(row) or 0)
            unknown = " (cost is not known for all)" * (not all(map(COST.of, sound)))
            return chosen.config, f"{lead}. {among}, {_name(chosen)} {price.least}{unknown}{_risk(chosen, metric)}."
    return None, f"{lead}. Nothing known of cost, latency or context size sets them apart."


def _risk(row: Standing, metric: Metric) -> str:
    """Not being told apart is no proof of being as good."""
    if row.against_best is None or not row.against_best.changed or row.against_best.ci95 is None:
        return ""
    low, high = row.against_best.ci95
    return f"; its {metric.name} may be up to {formatted(metric, -low if metric.direction == 'higher' else high)} worse"


def _name(row: Standing) -> str:
    return shortened(row.config, 60) + " (the baseline)" * (row.is_baseline and row.config != "baseline")
