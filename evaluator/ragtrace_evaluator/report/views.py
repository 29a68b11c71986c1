"""The rows that the terminal, Markdown and HTML reports all show."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ragtrace_evaluator.decide.evaluation import ScoredConfig
from ragtrace_evaluator.decide.gate import formatted
from ragtrace_evaluator.decide.summary import (
    ConfigSummary,
    Delta,
    JudgeSummary,
    MetricSummary,
    Outputs,
    RuleResult,
    SliceSummary,
    Summary,
)
from ragtrace_evaluator.diagnose.outcome import FAILED, FLAGGED, PASSED
from ragtrace_evaluator.diagnose.stages import STAGES
from ragtrace_evaluator.measure.metric import Metric
from ragtrace_evaluator.measure.operations import LATENCY

SLICE_COLUMNS = ("pass_rate", "recall@10", "mrr@10", "faithfulness", "citation_correctness", "behavior_score")
_LABELLED = ("context_recall", "point_coverage", "no_answer_accuracy")
_FIRST_STAGE_SHOWN = ("first_stage_recall@5", "first_stage_mrr@10", "first_stage_ndcg@10")


def interval(metric: Metric, bounds: tuple[float, float] | None, n: int) -> str:
    """Nothing for one case, or if its ends read the same: values that show no spread are not thereby certain."""
    ends = [formatted(metric, bound) for bound in bounds or ()]
    return " to ".join(ends) if n > 1 and len(set(ends)) == 2 else ""


class Measured(Protocol):
    """A config that was just scored, or one read back from a summary."""

    @property
    def summary(self) -> ConfigSummary: ...

    @property
    def metrics(self) -> Sequence[Metric]: ...


class MetricRow(NamedTuple):
    metric: Metric
    found: MetricSummary
    before: MetricSummary | None
    delta: Delta | None
    rules: list[RuleResult]

    @property
    def value(self) -> str:
        return formatted(self.metric, self.found.value)

    @property
    def interval(self) -> str:
        if self.found.at_least:
            return f"{formatted(self.metric, self.found.at_least)} or more"
        return "" if self.metric.unit == "count" else interval(self.metric, self.found.ci95, self.found.n)

    @property
    def sample(self) -> str:
        return f"{self.found.n:,}" + (f" of {self.found.n + self.found.unknown:,}" if self.found.unknown else "")

    @property
    def baseline(self) -> str:
        return formatted(self.metric, self.before.value) if self.before else ""

    @property
    def change(self) -> str:
        if self.delta is None or self.delta.delta is None:
            return ""
        # The change is over the cases that both sides have a value for, so it can differ from value minus baseline.
        whole = self.before is None or self.delta.n == self.before.n == self.found.n or not self.delta.delta
        parts = signed(self.metric, self.delta.delta), self.delta.verdict, not whole and f"({self.delta.n:,} paired)"
        return " ".join(part for part in parts if part)

    @property
    def threshold(self) -> str:
        return ", ".join(rule.rule.removeprefix(self.metric.name).strip() for rule in self.rules)

    @property
    def status(self) -> str:
        found = set(map(rule_status, self.rules))
        return next((status for status in ("FAIL", "UNSURE", "WARN", "ok") if status in found), "")


class SliceRow(NamedTuple):
    dimension: str
    value: str
    found: SliceSummary
    deltas: dict[str, Delta]
    missed: bool

    @property
    def failures(self) -> str:
        return stage_counts(self.found.failed_stages)

    def cell(self, name: str) -> str:
        value = self.found.metrics[name].value
        return "n/a" if value is None else f"{value:.3f}"


def rule_status(rule: RuleResult) -> str:
    return "ok" if rule.passed else "UNSURE" if rule.inconclusive else "FAIL" if rule.critical else "WARN"


def has_labels(summary: ConfigSummary) -> bool:
    """Whether a label could fail some case. A bare question cannot, nor can a reference answer that only advises."""
    if summary.judge and "correctness" in summary.judge.binding and summary.unlabelled_traces < summary.cases:
        return True
    measured = (name for name, found in summary.metrics.items() if found.n)
    return summary.unlabelled_traces < summary.cases and any("@" in name or name in _LABELLED for name in measured)


def signed(metric: Metric, delta: float) -> str:
    size = formatted(metric, abs(delta))
    return size if size == formatted(metric, 0) else ("+" if delta > 0 else "-") + size


def failed_stages(summary: ConfigSummary) -> str:
    estimated = f" ({summary.estimated_stages:,} estimated from expected answers)" * bool(summary.estimated_stages)
    return stage_counts(summary.failed_stages) + estimated


def stage_counts(stages: dict[str, int]) -> str:
    return ", ".join(f"{stage} {count:,}" for stage, count in sorted(stages.items(), key=lambda item: -item[1]))


def metric_rows(
    scored: Measured, baseline: ConfigSummary | None, brief: bool = False, named: Collection[str] = ()
) -> Iterator[MetricRow]:
    """The metrics that were measured, gated or named. Stage latencies have a table of their own."""
    summary = scored.summary
    many = sum(metric.name.startswith("first_stage_") for metric in scored.metrics) > len(_FIRST_STAGE_SHOWN)
    for metric in scored.metrics:
        rules = [rule for rule in summary.gate if rule.metric == metric.name and rule.slice is None]
        minor = brief and many and metric.name.startswith("first_stage_") and metric.name not in _FIRST_STAGE_SHOWN
        if rules or metric.name in named or (summary.metrics[metric.name].n and "." not in metric.name and not minor):
            before = baseline.metrics.get(metric.name) if baseline else None
            delta = summary.comparison.metrics.get(metric.name) if summary.comparison else None
            yield MetricRow(metric, summary.metrics[metric.name], before, delta, rules)


def slice_columns(summary: ConfigSummary) -> list[str]:
    names = SLICE_COLUMNS if has_labels(summary) else SLICE_COLUMNS[1:]
    return [name for name in names if name in summary.metrics and summary.metrics[name].n]


def slice_rows(summary: ConfigSummary) -> list[SliceRow]:
    """By dimension, the weakest first."""
    missed = {rule.slice for rule in summary.gate if not rule.passed}
    compared = summary.comparison.slices if summary.comparison else {}
    lead = next(iter(slice_columns(summary)), None)
    rows = []
    for dimension, values in summary.slices.items():
        group = [
            SliceRow(
                dimension, value, found, compared.get(dimension, {}).get(value, {}), f"{dimension}={value}" in missed
            )
            for value, found in values.items()
        ]
        rows += sorted(group, key=lambda row: (not row.missed, row.cell(lead) if lead else ""))
    return rows


def stage_latencies(summary: ConfigSummary) -> dict[str, dict[int, float]]:
    """Stage to percentile to milliseconds, with the whole request last."""
    found: dict[str, dict[int, float]] = {}
    for name, metric in summary.metrics.items():
        head, _, stage = name.partition(".")
        if head.endswith(f"_{LATENCY}") and head[1:3].isdigit() and metric.value is not None:
            found.setdefault(stage or "end_to_end", {})[int(head[1:3])] = metric.value
    return dict(sorted(found.items(), key=lambda item: (item[0] == "end_to_end", item[0] == "first_token")))


def worst_first(scored: ScoredConfig) -> list[int]:
    """Rows by urgency: leaks, regressions, then failures taking turns by stage, then flagged cases, then the rest."""
    table, pairing = scored.table, scored.pairing
    stages, outcomes = table.stages, table.outcomes
    turn = np.zeros(table.size)
    for stage in range(len(STAGES)):
        turn[stages == stage] = np.arange((stages == stage).sum())
    change = np.zeros(table.size)
    if pairing is not None:
        change = np.where(pairing.new_unit >= 0, pairing.change[pairing.new_unit], 0)
    risk = np.nan_to_num(table.column("hallucination_risk"), posinf=0)
    leak = (table.column("acl_leak_count") == 1) | (table.column("secret_leak_count") == 1)
    # A flood of leaks must not push every other kind of failure off the page.
    leak &= np.cumsum(leak) <= 200
    failed = outcomes == FAILED
    order: list[int] = np.lexsort(
        (stages, turn, -risk * ~failed, change <= 0, change >= 0, np.minimum(outcomes, PASSED), ~leak)
    ).tolist()
    return order


def worst_rows(scored: ScoredConfig, most: int) -> list[int]:
    """The first of the failed and flagged cases."""
    if len(scored.table.details) < scored.table.size:
        return []
    return [row for row in worst_first(scored)[:most] if scored.table.outcomes[row] in (FAILED, FLAGGED)]


def highest(scored: ScoredConfig, column: str, most: int = 5) -> list[int]:
    if column not in scored.columns:
        return []
    values = scored.table.column(column)
    rows = np.flatnonzero(np.isfinite(values) & (values > 0))
    chosen: list[int] = rows[np.argsort(-values[rows], kind="stable")[:most]].tolist()
    return chosen


def case_counts(summary: ConfigSummary) -> str:
    parts = [f"{summary.cases:,} case{'s' * (summary.cases != 1)}"]
    if summary.missing_traces:
        parts.append(f"{summary.missing_traces:,} without a trace")
    if summary.unlabelled_traces:
        parts.append(f"{summary.unlabelled_traces:,} without labels")
    if summary.flaky_cases:
        parts.append(f"{summary.flaky_cases:,} flaky")
    return ", ".join(parts)


def overlaps(outputs: Outputs) -> str:
    found = {
        "top ten": outputs.ranking_overlap,
        "citations": outputs.citation_overlap,
        "answers": outputs.answer_overlap,
    }
    return ", ".join(f"{name} {value:.0%}" for name, value in found.items() if value is not None) or "unknown"


def judge_lines(judge: JudgeSummary) -> list[str]:
    role = f"may fail cases at {', '.join(judge.binding)}" if judge.binding else "advises only"
    counts = f"{judge.scored:,} scored, {judge.failed:,} in error, {judge.not_applicable:,} not applicable"
    lines = [f"The judge {judge.name} {role}: {counts}"]
    for name, found in judge.corrected.items():
        low, high = found.ci95 or (0, 1)
        lines.append(
            f"{name}, less the judge's bias: {found.value:.3f} ({low:.3f} to {high:.3f}), if labels were random"
        )
    return lines


def judge_bill(summary: Summary) -> list[str]:
    if (bill := summary.judge_cost) is None:
        return []
    cost = "unknown" if bill.cost_usd is None else f"${bill.cost_usd:.4f}"
    return [f"Judge cost, apart from the app's: {cost} for {bill.calls:,} calls; {bill.cached:,} replies were cached"]
