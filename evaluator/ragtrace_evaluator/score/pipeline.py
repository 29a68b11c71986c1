"""Read, measure, diagnose, compare, decide, report."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from ragtrace_evaluator.decide.evaluation import Evaluation
from ragtrace_evaluator.decide.gate import LEAK_METRICS
from ragtrace_evaluator.decide.rules import Gate
from ragtrace_evaluator.decide.table import Table
from ragtrace_evaluator.errors import InputError, nearest
from ragtrace_evaluator.judge.base import Judge
from ragtrace_evaluator.judge.calibration import Calibration, read_calibration
from ragtrace_evaluator.judge.choose import make_judge
from ragtrace_evaluator.judge.judging import STAGE_OF_METRIC, Judging
from ragtrace_evaluator.measure import catalog
from ragtrace_evaluator.measure.citation import configs_citing_inline
from ragtrace_evaluator.measure.joining import Rules
from ragtrace_evaluator.measure.metric import Metric
from ragtrace_evaluator.measure.refusal import RefusalPhrases
from ragtrace_evaluator.read.inputs import Chunks, Golden, Inputs, TraceInput, Traces
from ragtrace_evaluator.read.lines import Reading
from ragtrace_evaluator.read.sources import Location, is_url
from ragtrace_evaluator.report.files import check_formats, write_reports
from ragtrace_evaluator.score.provenance import RunRecorder
from ragtrace_evaluator.score.scorer import Plan
from ragtrace_evaluator.score.shards import Workers, score
from ragtrace_evaluator.score.verdict import Terms, conclude


def evaluate(
    traces: Traces,
    *,
    golden: Golden | None = None,
    corpus: Chunks | None = None,
    gate: Location | Mapping[str, Any] | None = None,
    baseline: Traces | None = None,
    metrics: str | Iterable[str] | None = None,
    slice_by: Iterable[str] = (),
    tags: str | Iterable[str] = (),
    limit: int | None = None,
    min_grade: float = 1,
    refusal_phrases: RefusalPhrases = (),
    required_versions: Iterable[str] = (),
    answer_schema: Location | Mapping[str, Any] | None = None,
    judge: str | Judge = "local",
    calibration: Location | Iterable[Location] = (),
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    skip_bad_lines: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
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
        tags: Only the golden cases with one of these tags, as in a smoke run.
        limit: Only the first golden cases.
        min_grade: The lowest grade that is relevant, for cases without `expected_chunk_ids`.
        refusal_phrases: More phrases that mean `abstain`, or a dict from behaviour to phrases.
        required_versions: Keys that a trace's `versions` must have to be admissible.
        answer_schema: A JSON Schema that every answer must fit.
        judge: As `--judge`, or a `Judge`, such as one from `make_judge`.
        calibration: Files from `ragtrace calibrate`.
        columns: Your names for columns, as in `{"question": "Frage"}`.
        encoding: The code page of files that are not Unicode.
        skip_bad_lines: Carry on past broken rows, and count them.
        jobs: Processes. By default, on Linux, the cores when the input is large.
        scheduler: The address of a Dask cluster that can read the traces.
        out: The folder for the reports. Without it nothing is written.
        formats: Some of json, jsonl, csv, md, html and junit. By default all.
        progress: Called with the number of traces after each batch.

    Raises:
        InputError: An input is missing or malformed. The message names the file, the row and the fix.
    """
    job = prepare(
        traces,
        golden=golden,
        corpus=corpus,
        gate=gate,
        baseline=baseline,
        metrics=metrics,
        slice_by=slice_by,
        tags=tags,
        limit=limit,
        min_grade=min_grade,
        refusal_phrases=refusal_phrases,
        required_versions=required_versions,
        answer_schema=answer_schema,
        judge=judge,
        calibration=calibration,
        columns=columns,
        encoding=encoding,
        skip_bad_lines=skip_bad_lines,
        jobs=jobs,
        scheduler=scheduler,
        formats=formats,
        progress=progress,
    )
    tables, before = score(job.plan, job.traces, job.reading, job.workers), None
    if isinstance(job.baseline, TraceInput):
        before = _baseline_table(tables, None, score(job.plan, job.baseline, job.reading, job.workers))
    elif job.baseline is not None:
        before = _baseline_table(tables, job.baseline, None)
    evaluation = conclude(job.plan, tables, before, job.terms, job.reading, job.run)
    if out is not None:
        write_reports(evaluation, out, check_formats(_listed(formats)))
    return evaluation


class Job(NamedTuple):
    """Everything but the traces, read and checked."""

    plan: Plan
    traces: TraceInput
    baseline: TraceInput | str | None
    terms: Terms
    reading: Reading
    workers: Workers
    run: RunRecorder


def prepare(
    traces: Traces,
    *,
    golden: Golden | None = None,
    corpus: Chunks | None = None,
    gate: Location | Mapping[str, Any] | None = None,
    baseline: Traces | None = None,
    metrics: str | Iterable[str] | None = None,
    slice_by: Iterable[str] = (),
    tags: str | Iterable[str] = (),
    limit: int | None = None,
    min_grade: float = 1,
    refusal_phrases: RefusalPhrases = (),
    required_versions: Iterable[str] = (),
    answer_schema: Location | Mapping[str, Any] | None = None,
    judge: str | Judge = "local",
    calibration: Location | Iterable[Location] = (),
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    skip_bad_lines: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    timed: bool = False,
    formats: str | Iterable[str] | None = None,
    progress: Callable[[int], object] | None = None,
) -> Job:
    """Takes the arguments of `evaluate`. With `timed`, the tables keep each request's time."""
    inputs = Inputs(Reading(encoding, dict(columns or {}), skip_bad_lines))
    run = RunRecorder()
    chosen_formats = check_formats(_listed(formats))
    rules = None if gate is None else _read_gate(gate, inputs)
    named = _listed(metrics)
    if rules is not None:
        named = [*(named or ["all"]), *(metric.name for metric in rules.metrics), *LEAK_METRICS]
    if baseline is not None or (rules is not None and rules.must_pass):
        named = [*(named or ["all"]), "pass_rate"]
    baseline_id = baseline if isinstance(baseline, str) and not _names_files(baseline) else None
    given = inputs.traces(traces)
    given_baseline = None if baseline is None or baseline_id else inputs.traces(baseline, "baseline traces")
    run.hash(inputs.files)
    locations = [calibration] if isinstance(calibration, str | os.PathLike) else calibration
    calibrations = [read_calibration(source) for source in inputs.sources(locations, "calibration")]
    named = [*named, *(found.metric for found in calibrations)] if named else named
    keyless = isinstance(judge, str) and ":" not in judge
    chosen = catalog.select(named, with_llm=not keyless)
    labels = inputs.labels_of(given) if golden is None else inputs.golden(golden, lazily=keyless)
    if (wanted_tags := _listed(tags)) or limit is not None:
        if labels is None:
            raise InputError("--tag and --limit choose golden cases; give --golden")
        labels = labels.narrowed(wanted_tags, limit)
    sides = [given, given_baseline] if any(metric.measure for metric in chosen) else []
    sample = (trace for side in sides if side is not None for trace in side.sample(inputs.reading))
    plan = Plan(
        chosen,
        labels,
        None if corpus is None else inputs.corpus(corpus),
        Rules(
            min_grade,
            refusal_phrases,
            (*_listed(required_versions), *(rules.required_versions if rules else ())),
            _read_schema(answer_schema, inputs),
            configs_citing_inline(sample),
        ),
        list(dict.fromkeys([*_listed(slice_by), *(group.dimension for group in (rules.slices if rules else ()))])),
        keep_details=chosen_formats != ["json"],
        keep_identities=baseline is not None,
        keep_times=timed,
        feedback=inputs.feedback,
        judging=_judging(judge, chosen, rules, calibrations),
        calibrated=[found.metric for found in calibrations],
    )
    if rules is not None:
        _check_must_pass(rules, plan)

    terms = Terms(rules, {metric.name for name in named if (metric := catalog.find(name))}, calibrations)
    workers = Workers(jobs, scheduler, progress)
    run.hash(inputs.files)
    return Job(plan, given, given_baseline or baseline_id, terms, inputs.reading, workers, run)


def _judging(
    judge: str | Judge, metrics: Sequence[Metric], gate: Gate | None, calibrations: Sequence[Calibration]
) -> Judging | None:
    if judge == "local" and not any(metric.is_judged or metric.layer == "custom" for metric in metrics):
        return None
    chosen = make_judge(judge) if isinstance(judge, str) else judge
    for found in calibrations:
        if found.judge != (used := chosen.name if chosen else "none"):
            raise InputError(f"the calibration is for the judge {found.judge}, not {used}; calibrate again")
    if chosen is None:
        return None
    binding = {
        STAGE_OF_METRIC[metric.name]: 0.5 for metric in (gate.metrics if gate else ()) if metric.name in STAGE_OF_METRIC
    }
    binding |= {STAGE_OF_METRIC[found.metric]: found.threshold for found in calibrations}
    return Judging(chosen, binding, needs_inputs=chosen.name.startswith(("local/", "nli:")))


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
    return os.path.exists(location) or "*" in location or is_url(location) or location.endswith((".jsonl", "/"))


def _read_gate(gate: Location | Mapping[str, Any], inputs: Inputs) -> Gate:
    from ragtrace_evaluator.decide.gatefile import read_gate

    if not isinstance(gate, Mapping) and (os.path.isfile(gate) or is_url(gate)):
        inputs.sources([gate], "gate")
    return read_gate(gate)


def _read_schema(schema: Location | Mapping[str, Any] | None, inputs: Inputs) -> Mapping[str, Any] | None:
    if schema is None or isinstance(schema, Mapping):
        return schema
    from ragtrace_evaluator.read.documents import read_document

    return read_document(inputs.sources([schema], "answer schema")[0]) or {}


def _check_must_pass(gate: Gate, plan: Plan) -> None:
    known = plan.golden.index if plan.golden else {}
    for name in gate.must_pass:
        if name not in known:
            raise InputError(f"the gate's must_pass names {name!r}, which is no golden case{nearest(name, known)}")


def _listed(value: str | Iterable[str] | None) -> Sequence[str]:
    items = [value] if isinstance(value, str) else value or ()
    return [part.strip() for item in items for part in item.split(",") if part.strip()]
