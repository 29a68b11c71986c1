"""Read and check everything that a run needs but the traces, so that a mistake shows before the work starts."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ragtrace_evaluator.decide.gate import LEAK_METRICS
from ragtrace_evaluator.decide.rules import Gate
from ragtrace_evaluator.errors import InputError, nearest
from ragtrace_evaluator.judge.base import Judge
from ragtrace_evaluator.judge.calibration import Calibration, read_calibration
from ragtrace_evaluator.judge.choose import choose_rater, make_judge
from ragtrace_evaluator.judge.judging import STAGE_OF_METRIC, Judging
from ragtrace_evaluator.judge.sufficiency import Sufficiency
from ragtrace_evaluator.measure import catalog
from ragtrace_evaluator.measure.joining import CaseRules
from ragtrace_evaluator.measure.judge_scores import SUFFICIENCY
from ragtrace_evaluator.measure.metric import Metric
from ragtrace_evaluator.read.corpus import Corpus
from ragtrace_evaluator.read.golden import GoldenSet
from ragtrace_evaluator.read.inputs import Inputs, TraceInput, Traces
from ragtrace_evaluator.read.lines import Reading
from ragtrace_evaluator.read.sources import Location, is_url
from ragtrace_evaluator.report.files import check_folder, check_formats
from ragtrace_evaluator.score.columns import settle_columns
from ragtrace_evaluator.score.options import Options, comma_list
from ragtrace_evaluator.score.provenance import RunRecorder
from ragtrace_evaluator.score.scorer import Plan
from ragtrace_evaluator.score.shards import Workers


class Job(NamedTuple):
    plan: Plan
    traces: TraceInput
    baseline: TraceInput | str | None
    """Its own traces, or the config id of some of `traces`."""
    gate: Gate | None
    named_metrics: set[str]
    calibrations: Sequence[Calibration]
    formats: Sequence[str]
    reading: Reading
    workers: Workers
    run: RunRecorder
    rank_by: Metric | None = None


def prepare(
    traces: Traces,
    options: Options,
    keep_times: bool = False,
    control: str | None = None,
    reading: Reading | None = None,
    hashes: bool = True,
) -> Job:
    """`control` is the config id of a baseline that is not paired case by case. `reading` has read other inputs."""
    inputs, run = Inputs(reading or options.new_reading()), RunRecorder(hashes, _selection(options))
    formats = check_formats(comma_list(options.formats))
    check_folder(options.out)
    gate = None if options.gate is None else _read_gate(options.gate, inputs)
    given, baseline = inputs.traces(traces), _read_baseline(options, inputs)
    run.hash(inputs.files)
    calibrations = _read_calibrations(options, inputs)

    rank_by = catalog.resolve(options.rank_by, "--rank-by") if options.rank_by else None
    names = [*_metric_names(options, gate, calibrations), *([rank_by.name] if rank_by else [])]
    names += [SUFFICIENCY] if options.relevance else []
    named = {metric.name for name in names if (metric := catalog.find(name))}
    judge = _choose_judge(options.judge, names)
    metrics = catalog.select(names, judge._traits.gives if judge else frozenset())
    of_contexts = [found for found in calibrations if found.metric == SUFFICIENCY]
    calibrations = [found for found in calibrations if found.metric != SUFFICIENCY]
    golden = _read_labels(options, inputs, given, lazily=judge is None or judge._traits.is_lightweight)
    sides = [side for side in (given, baseline) if isinstance(side, TraceInput)]
    corpus = None if options.corpus is None else inputs.corpus(options.corpus)
    baseline_corpus = _read_baseline_corpus(options, inputs, baseline is not None or control is not None)
    sample = settle_columns(inputs.reading, golden, corpus, sides)
    slices = gate.slices if gate else ()
    plan = Plan(
        metrics,
        golden,
        corpus,
        _case_rules(options, gate, inputs).learned_from(sample, golden),
        list(dict.fromkeys([*comma_list(options.slice_by), *(group.dimension for group in slices)])),
        keep_details=formats != ["json"],
        keep_identities=baseline is not None,
        keep_times=keep_times,
        feedback=inputs.feedback,
        judging=_judging(judge, gate, calibrations),
        calibrated=[found.metric for found in calibrations],
        baseline_corpus=baseline_corpus,
        baseline_config=baseline if isinstance(baseline, str) else control,
        sufficiency=_sufficiency(options, judge, of_contexts, named, inputs.reading)
        if any(metric.name == SUFFICIENCY for metric in metrics)
        else None,
    )
    inputs.reading.use_as_slices(plan.dimensions)
    if gate is not None:
        _check_must_pass(gate, plan)
    run.hash(inputs.files)
    workers = Workers(options.jobs, options.scheduler, options.progress)
    return Job(plan, given, baseline, gate, named, calibrations, formats, inputs.reading, workers, run, rank_by)


def _read_baseline(options: Options, inputs: Inputs) -> TraceInput | str | None:
    baseline = options.baseline
    if baseline is None or (isinstance(baseline, str) and not _names_files(baseline)):
        return baseline
    return inputs.traces(baseline, "baseline traces")


def _read_baseline_corpus(options: Options, inputs: Inputs, has_baseline: bool) -> Corpus | None:
    if options.baseline_corpus is None:
        return None
    if not has_baseline:
        raise InputError("--baseline-corpus is the corpus that the baseline ran on; give --baseline too")
    if options.corpus is None:
        raise InputError("--baseline-corpus alone would check the baseline and not the candidate; give --corpus too")
    return inputs.corpus(options.baseline_corpus, "baseline corpus")


def _read_calibrations(options: Options, inputs: Inputs) -> list[Calibration]:
    given = options.calibration
    locations = [given] if isinstance(given, str | os.PathLike) else given
    return [read_calibration(source) for source in inputs.sources(locations, "calibration")]


def _read_labels(options: Options, inputs: Inputs, traces: TraceInput, lazily: bool) -> GoldenSet | None:
    golden = inputs.labels_of(traces) if options.golden is None else inputs.golden(options.golden, lazily)
    if not (tags := comma_list(options.tags)) and options.limit is None:
        return golden
    if golden is None:
        raise InputError("--tag and --limit choose golden cases; give --golden")
    return golden.narrowed(tags, options.limit)


def _selection(options: Options) -> str | None:
    flags = [f"--tag {tag}" for tag in sorted(set(comma_list(options.tags)))]
    return " ".join(flags + [f"--limit {options.limit}"] * (options.limit is not None)) or None


def _metric_names(options: Options, gate: Gate | None, calibrations: Sequence[Calibration]) -> list[str]:
    """Those asked for, and those that the gate, the comparison and the calibrations need."""
    names = comma_list(options.metrics) or ["all"]
    if gate is not None:
        names += [*(metric.name for metric in gate.metrics), *LEAK_METRICS]
    if options.baseline is not None or (gate is not None and gate.must_pass):
        names.append("pass_rate")
    return [*names, *(found.metric for found in calibrations)]


def _choose_judge(judge: str | Judge, names: Sequence[str]) -> Judge | None:
    """The default judge is not even loaded unless a metric may need it."""
    if not isinstance(judge, str):
        return judge
    needed = any(metric.is_judged or metric.layer == "custom" for metric in catalog.select(names, frozenset()))
    return make_judge(judge) if needed or judge != "local" else None


def _judging(judge: Judge | None, gate: Gate | None, calibrations: Sequence[Calibration]) -> Judging | None:
    for found in calibrations:
        if not found.is_for(used := judge.name if judge else "none"):
            raise InputError(f"the calibration is for the judge {found.judge}, not {used}; calibrate again")
    if judge is None:
        return None
    binding = {
        STAGE_OF_METRIC[metric.name]: 0.5 for metric in (gate.metrics if gate else ()) if metric.name in STAGE_OF_METRIC
    }
    return Judging(judge, binding | {STAGE_OF_METRIC[found.metric]: found.threshold for found in calibrations})


def _sufficiency(
    options: Options, judge: Judge | None, calibrations: Sequence[Calibration], named: set[str], reading: Reading
) -> Sufficiency | None:
    rater = choose_rater(options.relevance, judge)
    for found in calibrations:
        if rater is None or not found.is_for(rater.name):
            raise InputError(
                f"the calibration of {SUFFICIENCY} is for {found.judge}, not {rater.name if rater else 'this run'}; "
                "give the same --relevance or --judge, or calibrate again"
            )
        reading.warnings.extend(filter(None, [found.outdated(rater.name)]))
    if rater is None:
        return None
    threshold = calibrations[-1].threshold if calibrations else 0.5
    return Sufficiency(rater, threshold, is_judge=not options.relevance, is_named=SUFFICIENCY in named)


def _case_rules(options: Options, gate: Gate | None, inputs: Inputs) -> CaseRules:
    return CaseRules(
        options.min_grade,
        options.refusal_phrases,
        (*comma_list(options.required_versions), *(gate.required_versions if gate else ())),
        _read_schema(options.answer_schema, inputs),
    )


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
    from ragtrace_evaluator.read.yaml_files import read_yaml

    return read_yaml(inputs.sources([schema], "answer schema")[0]) or {}


def _check_must_pass(gate: Gate, plan: Plan) -> None:
    known = plan.golden.index if plan.golden else {}
    for name in gate.must_pass:
        if name not in known:
            raise InputError(f"the gate's must_pass names {name!r}, which is no golden case{nearest(name, known)}")
