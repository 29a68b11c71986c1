"""Read, measure, diagnose, compare, decide, report."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ragtrace_evaluator.decide.aggregate import shown_metrics, summarise
from ragtrace_evaluator.decide.compare import Pairing, compare
from ragtrace_evaluator.decide.gate import LEAK_METRICS, apply_gate, decide
from ragtrace_evaluator.decide.rules import Gate
from ragtrace_evaluator.decide.summary import SUMMARY_VERSION, Summary
from ragtrace_evaluator.decide.warnings import warnings_about
from ragtrace_evaluator.errors import InputError, nearest
from ragtrace_evaluator.evaluation import Evaluation, Scored
from ragtrace_evaluator.inputs import Chunks, Golden, Inputs, Traces
from ragtrace_evaluator.measure import catalog
from ragtrace_evaluator.measure.joining import Rules
from ragtrace_evaluator.measure.refusal import RefusalPhrases
from ragtrace_evaluator.provenance import describe_run
from ragtrace_evaluator.read.sources import Location
from ragtrace_evaluator.report.files import check_formats, write_reports
from ragtrace_evaluator.scorer import Plan, Scorer
from ragtrace_evaluator.table import Table
from ragtrace_exporters.contract import Trace


def evaluate(
    traces: Traces,
    *,
    golden: Golden | None = None,
    corpus: Chunks | None = None,
    gate: Location | Mapping[str, Any] | None = None,
    baseline: Traces | None = None,
    metrics: str | Iterable[str] | None = None,
    slice_by: Iterable[str] = (),
    min_grade: float = 1,
    refusal_phrases: RefusalPhrases = (),
    required_versions: Iterable[str] = (),
    answer_schema: Location | Mapping[str, Any] | None = None,
    out: Location | None = None,
    formats: str | Iterable[str] | None = None,
    progress: Callable[[int], object] | None = None,
) -> Evaluation:
    """Score traces, as `ragtrace score` does. Each input is a path, or the same data in memory.

    Args:
        traces: Files, folders or globs of trace lines or OTLP spans; or `Trace` objects or dicts.
        golden: Labelled cases. Without them, only the metrics that need no labels are measured.
        corpus: The chunks, with their text and access rules.
        gate: A gate file, the name of a preset, or a dict such as `{"recall@10": 0.85}`.
        baseline: The traces to compare with, or the `config_id` of some of `traces`.
        metrics: Names and groups. By default all.
        slice_by: Attributes to report by, beside tag, difficulty and intent.
        min_grade: The lowest grade that is relevant, for cases without `expected_chunk_ids`.
        refusal_phrases: More phrases that mean `abstain`, or a dict from behaviour to phrases.
        required_versions: Keys that a trace's `versions` must have to be admissible.
        answer_schema: A JSON Schema that every answer must fit.
        out: The folder for the reports. Without it nothing is written.
        formats: Some of json, jsonl, csv, md, html and junit. By default all.
        progress: Called with the number of traces after each batch.

    Raises:
        InputError: An input is missing or malformed. The message names the file, the row and the fix.
    """
    inputs = Inputs(progress=progress)
    chosen_formats = check_formats(_listed(formats))
    rules = None if gate is None else _read_gate(gate, inputs)
    named = _listed(metrics)
    if rules is not None:
        named = [*(named or ["all"]), *(metric.name for metric in rules.metrics), *LEAK_METRICS]
    if baseline is not None:
        named = [*(named or ["all"]), "pass_rate"]
    baseline_id = baseline if isinstance(baseline, str) and not _names_files(baseline) else None
    batches = inputs.traces(traces, "traces")
    baseline_batches = None if baseline is None or baseline_id else inputs.traces(baseline, "baseline traces")
    plan = Plan(
        catalog.select(named),
        None if golden is None else inputs.golden(golden),
        None if corpus is None else inputs.corpus(corpus),
        Rules(
            min_grade,
            refusal_phrases,
            (*_listed(required_versions), *(rules.required_versions if rules else ())),
            _read_schema(answer_schema, inputs),
        ),
        list(dict.fromkeys([*_listed(slice_by), *(group.dimension for group in (rules.slices if rules else ()))])),
        keep_details=chosen_formats != ["json"],
        keep_identities=baseline is not None,
    )
    if rules is not None:
        _check_must_pass(rules, plan)

    tables = _score(plan, batches)
    before = None
    if baseline is not None:
        before = _baseline_table(tables, baseline_id, _score(plan, baseline_batches) if baseline_batches else None)
    evaluation = _conclude(plan, tables, before, rules, {m.name for n in named if (m := catalog.find(n))}, inputs)
    if out is not None:
        write_reports(evaluation, Path(out), chosen_formats)
    return evaluation


def _score(plan: Plan, batches: Iterable[list[Trace]]) -> dict[str, Table]:
    scorer = Scorer(plan)
    for batch in batches:
        scorer.add(batch)
    return scorer.finish()


def _conclude(
    plan: Plan, tables: dict[str, Table], before: Table | None, gate: Gate | None, named: set[str], inputs: Inputs
) -> Evaluation:
    def scored(table: Table, pairing: Pairing | None = None) -> Scored:
        metrics = shown_metrics(table, plan.metrics, named)
        inputs.warnings += [f"{table.config_id}: {text}" for text in warnings_about(table, plan.golden)]
        return Scored(table, metrics, summarise(table, metrics, plan.corpus is not None), pairing)

    configs = {name: scored(table, Pairing(before, table) if before else None) for name, table in tables.items()}
    baseline = scored(before) if before else None
    reasons = []
    for name, config in configs.items():
        summary = config.summary
        if config.pairing is not None:
            summary.comparison = compare(config.pairing, config.metrics)
        if gate is not None:
            summary.gate = apply_gate(gate, config.table, plan.golden.index if plan.golden else {}, config.pairing)
            summary.decision = decide(summary.gate)
            missed = sorted((rule for rule in summary.gate if not rule.passed), key=lambda rule: not rule.critical)
            reasons += [f"{name}: {rule.message}" if len(configs) > 1 else rule.message for rule in missed]
    summaries = {name: config.summary for name, config in configs.items()}
    overall = Summary(
        schema_version=SUMMARY_VERSION,
        decision=decide(rule for summary in summaries.values() for rule in summary.gate) if gate else None,
        reasons=reasons,
        configs=summaries,
        baseline=baseline.summary if baseline else None,
        comparison=next(iter(summaries.values())).comparison,
        warnings=inputs.warnings,
        run=describe_run(inputs.files),
    )
    return Evaluation(overall, configs, baseline)


def _baseline_table(tables: dict[str, Table], config_id: str | None, own: dict[str, Table] | None) -> Table:
    if own:
        if len(own) > 1:
            raise InputError(
                f"the baseline holds several configs ({', '.join(own)}); "
                "pass its files among the traces, and name one config as --baseline"
            )
        return next(iter(own.values()))
    if config_id not in tables:
        raise InputError(f"{config_id}: the baseline is no file, folder or config id{nearest(config_id or '', tables)}")
    if len(tables) == 1:
        raise InputError(f"the traces hold only the baseline {config_id!r}; add those of a candidate")
    return tables.pop(config_id)


def _names_files(location: str) -> bool:
    return os.path.exists(location) or "*" in location or location.endswith((".jsonl", "/"))


def _read_gate(gate: Location | Mapping[str, Any], inputs: Inputs) -> Gate:
    from ragtrace_evaluator.decide.gatefile import read_gate

    if not isinstance(gate, Mapping) and os.path.isfile(gate):
        inputs.file(gate, "gate")
    return read_gate(gate)


def _read_schema(schema: Location | Mapping[str, Any] | None, inputs: Inputs) -> Mapping[str, Any] | None:
    if schema is None or isinstance(schema, Mapping):
        return schema
    from ragtrace_evaluator.read.documents import read_document

    return read_document(inputs.file(schema, "answer schema")) or {}


def _check_must_pass(gate: Gate, plan: Plan) -> None:
    known = plan.golden.index if plan.golden else {}
    for name in gate.must_pass:
        if name not in known:
            raise InputError(f"the gate's must_pass names {name!r}, which is no golden case{nearest(name, known)}")


def _listed(value: str | Iterable[str] | None) -> Sequence[str]:
    items = [value] if isinstance(value, str) else value or ()
    return [part.strip() for item in items for part in item.split(",") if part.strip()]
