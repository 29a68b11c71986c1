"""What every report leads with: the decision, the outcomes, the cause, and the few metrics that matter."""

from collections.abc import Collection, Iterable

from ragtrace_evaluator.decide.summary import Comparison, ConfigSummary, Summary
from ragtrace_evaluator.diagnose.reference import without_reading
from ragtrace_evaluator.diagnose.result import CaseResult
from ragtrace_evaluator.read.text import counted, shortened
from ragtrace_evaluator.report import views

UNCHECKED = "nothing looked at its evidence or answer"
_HEADLINE = (
    "pass_rate",
    "recall@10",
    "context_recall",
    "context_sufficiency",
    "answer_correctness",
    "faithfulness",
    "refusal_rate",
    "error_rate",
    "p95_latency_ms",
    "cost_per_request_usd",
)
_STATUS_ORDER = ("FAIL", "UNSURE", "WARN")


def advice(summary: Summary) -> str:
    """What the decision means for the change."""
    failing = sum(config.decision == "FAIL" for config in summary.configs.values())
    if 0 < failing < len(summary.configs):
        return f"{failing:,} of {len(summary.configs):,} configs must not ship."
    if summary.decision != "CONDITIONAL_PASS":
        return {
            "PASS": "Every rule holds. This change may ship.",
            "FAIL": "This change must not ship.",
            None: "No gate was given, so there is no decision.",
        }[summary.decision]
    missed = [rule for config in summary.configs.values() for rule in config.gate if not rule.passed]
    if unsure := sum(rule.inconclusive for rule in missed):
        others = f", and {counted(len(missed) - unsure, 'non-critical rule')} missed" * (len(missed) > unsure)
        return f"Not settled: the breach of {counted(unsure, 'rule')} may be noise{others}. Score more cases."
    return "Only non-critical rules are missed. Ship to a canary first."


def outcomes(configs: Iterable[ConfigSummary]) -> dict[str, int]:
    """The outcomes that some case has, the worst first."""
    total: dict[str, int] = {}
    for config in configs:
        for outcome, count in config.outcomes.items():
            total[outcome] = total.get(outcome, 0) + count
    return {outcome: count for outcome, count in total.items() if count}


def outcome_counts(configs: Iterable[ConfigSummary]) -> str:
    return ", ".join(f"{count:,} {outcome}" for outcome, count in outcomes(configs).items())


def change_counts(comparison: Comparison) -> str:
    flagged = f"; {comparison.newly_flagged:,} newly flagged" * bool(comparison.newly_flagged)
    counts = f"{comparison.improved:,} improved, {comparison.regressed:,} regressed, {comparison.unchanged:,} unchanged"
    return counts + f", {comparison.not_comparable:,} not comparable" * bool(comparison.not_comparable) + flagged


def version_changes(comparison: Comparison) -> list[str]:
    return [
        f"{key}: {', '.join(change.baseline) or 'none'} -> {', '.join(change.candidate) or 'none'}"
        for key, change in comparison.versions_changed.items()
    ]


def causes(summary: ConfigSummary) -> list[str]:
    """The changes that broke cases, the one that mends most first."""
    if (comparison := summary.comparison) is None:
        return []
    if comparison.culprits or not comparison.new_failures:
        return [culprit.text for culprit in comparison.culprits]
    return [f"new failures come from {views.stage_counts(comparison.new_failures)}"]


def verdict_on(case: CaseResult) -> str:
    """The stage of a failed case, and the outcome of any other."""
    if case.outcome != "failed":
        return case.outcome or "unchecked"
    return case.first_failed_stage + " (estimated)" * case.stage_is_estimated


def outcome_of(case: CaseResult) -> str:
    return "failed at " * (case.outcome == "failed") + verdict_on(case)


def evidence_on(case: CaseResult) -> str:
    """For a flagged case, with the claim that is in doubt."""
    doubted = [claim.text for claim in case.claims or () if claim.verdict in ("unsupported", "contradicted")]
    if case.outcome == "flagged" and doubted and doubted[0]:
        doubt = without_reading(case.evidence or "")
        return f"{doubt}: {shortened(doubted[0], 120)}{(case.evidence or '').removeprefix(doubt)}"
    return case.evidence or (UNCHECKED if case.outcome == "unchecked" else "")


def headline_metrics(rows: Iterable[views.MetricRow], summary: ConfigSummary) -> list[views.MetricRow]:
    """Without labels `pass_rate` counts little but errors, and would flatter."""
    measured = {row.metric.name: row for row in rows if row.found.n}
    names = _HEADLINE if views.has_labels(summary) else _HEADLINE[1:]
    return [measured[name] for name in names if name in measured]


def key_metrics(
    scored: views.Measured, baseline: ConfigSummary | None, named: Collection[str] = (), most_moved: int = 6
) -> list[views.MetricRow]:
    """By urgency: those that miss a rule, were asked for, moved or are gated; else a few headline ones."""
    rows = list(views.metric_rows(scored, baseline, brief=True, named=named))
    missed = [row for status in _STATUS_ORDER for row in rows if row.status == status]
    asked = [row for row in rows if row.metric.name in named]
    gated = [row for row in rows if row.rules]
    moved = sorted((row for row in rows if _has_moved(row) and not row.rules), key=_by_movement)
    # A long gate that holds must not hide the largest moves.
    chosen = [*missed, *asked, *moved[:2], *gated, *moved[:most_moved]]
    if not asked and not gated and len(chosen) < most_moved:
        chosen += headline_metrics(rows, scored.summary) or [row for row in rows if row.found.n][:most_moved]
    return list({row.metric.name: row for row in chosen}.values())


def _has_moved(row: views.MetricRow) -> bool:
    """No two runs take the same time, so a latency has moved only when a test says so."""
    if row.delta is None or row.delta.delta is None:
        return False
    return bool(row.delta.verdict) or (row.metric.unit != "ms" and views.signed(row.metric, row.delta.delta)[0] in "+-")


def _by_movement(row: views.MetricRow) -> tuple[int, bool, float]:
    verdict, delta = (row.delta.verdict, row.delta.delta or 0) if row.delta else (None, 0)
    size = abs(delta) if row.metric.unit == "share" else 0
    return ("worse", "better", None).index(verdict), row.metric.name not in _HEADLINE, -size
