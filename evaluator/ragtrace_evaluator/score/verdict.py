"""From scored tables to an `Evaluation`: summarise, compare and gate."""

from ragtrace_evaluator.decide.aggregate import shown_metrics, summarise
from ragtrace_evaluator.decide.compare import Pairing, compare
from ragtrace_evaluator.decide.culprits import blame_regressions
from ragtrace_evaluator.decide.evaluation import Evaluation, ScoredConfig
from ragtrace_evaluator.decide.gate import apply_gate, decide
from ragtrace_evaluator.decide.judge_summary import describe_judging
from ragtrace_evaluator.decide.outputs import compare_outputs, unchecked_change
from ragtrace_evaluator.decide.rules import Gate
from ragtrace_evaluator.decide.standings import rank
from ragtrace_evaluator.decide.summary import SUMMARY_VERSION, JudgeCost, Summary
from ragtrace_evaluator.decide.table import Table
from ragtrace_evaluator.decide.void_labels import void_changed_ids
from ragtrace_evaluator.decide.warnings import warnings_about, warnings_about_pair, warnings_about_passing
from ragtrace_evaluator.decide.what_if import what_if
from ragtrace_evaluator.judge.llm.cutting import CUT
from ragtrace_evaluator.judge.sufficiency import NOT_RATED
from ragtrace_evaluator.read.text import counted
from ragtrace_evaluator.score.job import Job


def _ruled(gate: Gate | None) -> set[str]:
    return {metric.name for metric in gate.metrics} if gate else set()


def conclude(job: Job, tables: dict[str, Table], before: Table | None) -> Evaluation:
    plan, reading = job.plan, job.reading
    warnings, reasons = reading.all_warnings(), []

    if plan.corpus is not None and not plan.corpus.has_access_rules and "acl_leak_count" in _ruled(job.gate):
        warnings.append("the corpus has no tenant_id, acl_roles or permitted, so every chunk counts as open to all")

    if plan.judging is not None:
        warnings += filter(None, (found.outdated(plan.judging.judge.name) for found in job.calibrations))

    unreviewed = 0
    if plan.golden is not None and any(table.tallies["reviewable"] for table in tables.values()):
        unreviewed = len(plan.golden.unreviewed())
        told = f"{counted(unreviewed, 'golden case')} still unreviewed, of {len(plan.golden):,}"
        warnings[:0] = [f"{told}; check them, and set reviewed to true"] * bool(unreviewed)

    if plan.golden is not None:
        void_changed_ids(tables, before, plan.golden, (plan.corpus, plan.baseline_corpus), plan.metrics)

    def scored(table: Table, pairing: Pairing | None = None) -> ScoredConfig:
        metrics = shown_metrics(table, plan.metrics, job.named_metrics)
        culprits = blame_regressions(pairing) if pairing else []
        summary = summarise(table, metrics, plan.corpus is not None)
        summary.what_if = what_if(table, pairing)
        if pairing is not None:
            summary.comparison = compare(pairing, metrics)
            summary.comparison.outputs, summary.comparison.culprits = compare_outputs(pairing), culprits
        if plan.judging is not None:
            describe_judging(table, summary, plan.judging, job.calibrations)
        if plan.sufficiency is not None:
            summary.evidence_groups = table.sorting.summary(plan.sufficiency)
            summary.skipped_checks += [
                f"no context_sufficiency ({count:,}): {key.removeprefix(NOT_RATED)}"
                for key, count in sorted(table.tallies.items())
                if key.startswith(NOT_RATED)
            ]
        found = [
            *warnings_about(table, plan.golden),
            *(warnings_about_pair(pairing) if pairing else ()),
        ]
        if cut := table.tallies[f"not_evaluable:{CUT}"]:
            found.append(f"{counted(cut, 'case')} not judged: {CUT}")
        warnings.extend(f"{table.config_id}: {text}" for text in found)
        return ScoredConfig(table, metrics, summary, pairing)

    configs = {name: scored(table, Pairing(before, table) if before else None) for name, table in tables.items()}
    baseline = scored(before) if before else None
    for name, config in configs.items():
        summary = config.summary
        if job.gate is not None:
            summary.gate = apply_gate(job.gate, config.table, plan.golden.index if plan.golden else {}, config.pairing)
            summary.decision = decide(summary.gate)
            missed = sorted((rule for rule in summary.gate if not rule.passed), key=lambda rule: not rule.critical)
            reasons += [f"{name}: {rule.message}" if len(configs) > 1 else rule.message for rule in missed]
        gate_passed = summary.decision not in (None, "FAIL")
        warnings += (f"{name}: {text}" for text in warnings_about_passing(config.table, gate_passed))
        if gate_passed and summary.comparison and (flagged := summary.comparison.newly_flagged):
            advice = "add max_regression on faithfulness or answer_correctness"
            warnings.append(f"{name}: the gate allows {counted(flagged, 'newly flagged answer')}; {advice}")
        if gate_passed and plan.golden is None and summary.comparison:
            warnings += (f"{name}: {text}" for text in unchecked_change(summary.comparison.outputs))
    summaries = {name: config.summary for name, config in configs.items()}
    spending = getattr(plan.judging and plan.judging.judge, "spending", None)
    overall = Summary(
        schema_version=SUMMARY_VERSION,
        decision=decide(rule for summary in summaries.values() for rule in summary.gate) if job.gate else None,
        reasons=reasons,
        configs=summaries,
        baseline=baseline.summary if baseline else None,
        comparison=next(iter(summaries.values())).comparison,
        warnings=warnings,
        run=job.run.result(),
        judge_cost=JudgeCost(spending.calls, spending.cached, spending.cost_usd) if spending else None,
        skipped_lines=reading.skipped,
        columns=reading.chosen,
        columns_used=reading.used(),
        columns_unused=reading.unused(),
        unreviewed_cases=unreviewed,
    )
    if len(configs) > 1 or (job.rank_by and baseline):
        overall.ranking = rank(list(configs.values()), baseline, job.rank_by)
    return Evaluation(overall, configs, baseline)
