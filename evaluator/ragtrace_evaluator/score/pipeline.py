"""Read, measure, diagnose, compare, decide, report."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ragtrace_evaluator.decide.evaluation import Evaluation
from ragtrace_evaluator.decide.table import Table
from ragtrace_evaluator.errors import InputError, nearest
from ragtrace_evaluator.judge.base import Judge
from ragtrace_evaluator.measure.refusal import RefusalPhrases
from ragtrace_evaluator.read.corpus import Corpus
from ragtrace_evaluator.read.inputs import Chunks, Golden, TraceInput, Traces
from ragtrace_evaluator.read.lines import Reading
from ragtrace_evaluator.read.recall import Recall
from ragtrace_evaluator.read.sources import Location
from ragtrace_evaluator.report.files import write_reports
from ragtrace_evaluator.score.history import file_run
from ragtrace_evaluator.score.job import Job, prepare
from ragtrace_evaluator.score.options import Options
from ragtrace_evaluator.score.scorer import config_of
from ragtrace_evaluator.score.shards import forks, score
from ragtrace_evaluator.score.verdict import conclude


def evaluate(
    traces: Traces,
    *,
    golden: Golden | None = None,
    corpus: Chunks | None = None,
    gate: Location | Mapping[str, Any] | None = None,
    baseline: Traces | None = None,
    baseline_corpus: Chunks | None = None,
    metrics: str | Iterable[str] | None = None,
    rank_by: str | None = None,
    slice_by: Iterable[str] = (),
    tags: str | Iterable[str] = (),
    limit: int | None = None,
    min_grade: float = 1,
    refusal_phrases: RefusalPhrases = (),
    required_versions: Iterable[str] = (),
    answer_schema: Location | Mapping[str, Any] | None = None,
    judge: str | Judge = "local",
    relevance: Location | None = None,
    calibration: Location | Iterable[Location] = (),
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    skip_bad_lines: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: Location | None = None,
    formats: str | Iterable[str] | None = None,
    history: bool = False,
    progress: Callable[[int], object] | None = None,
) -> Evaluation:
    """Score traces, as `ragtrace score` does. Each input is a path, or the same data in memory.

    Args:
        traces: Files, folders or globs of trace lines or OTLP spans; or `Trace` objects or dicts.
        golden: Labelled cases. Without them, only the metrics that need no labels are measured.
        corpus: The chunks, with their text and access rules. Several files are merged.
        gate: A gate file, the name of a preset, or a dict such as `{"recall@10": 0.85}`.
        baseline: The traces to compare with, or the `config_id` of some of `traces`.
        baseline_corpus: The corpus that the baseline ran on, if that is not `corpus`, as after re-indexing.
        metrics: Names and groups. By default all.
        rank_by: The metric that several configs are ranked by. By default the most telling that all of them have.
        slice_by: Attributes to report by, beside tag, difficulty and intent.
        tags: Only the golden cases with one of these tags, as in a smoke run.
        limit: Only the first golden cases.
        min_grade: The lowest grade that is relevant, for cases without `expected_chunk_ids`.
        refusal_phrases: More phrases that mean `abstain`, or a dict from behaviour to phrases.
        required_versions: Keys that a trace's `versions` must have to be admissible.
        answer_schema: A JSON Schema that every answer must fit.
        judge: As `--judge`, or a `Judge`, such as one from `make_judge`.
        relevance: A cross-encoder's hub name or folder. It gives `context_sufficiency` without labels.
        calibration: Files from `ragtrace calibrate`.
        columns: Your names for columns, as in `{"question": "Frage"}`.
        encoding: The code page of files that are not Unicode.
        skip_bad_lines: Carry on past broken rows, and count them.
        jobs: Processes. By default, on Linux, the cores when the input is large.
        scheduler: The address of a Dask cluster that can read the traces.
        out: The folder for the reports. Without it nothing is written.
        formats: Some of json, jsonl, csv, md, html and junit. By default all.
        history: File the summary under `.ragtrace/runs/` too, where `ragtrace ui` shows it.
        progress: Called with the number of traces after each batch.

    Raises:
        InputError: An input is missing or malformed. The message names the file, the row and the fix.
    """
    arguments = dict(locals())  # each but the first is a field of `Options`
    return evaluate_with(arguments.pop("traces"), Options(**arguments))


def evaluate_with(traces: Traces, options: Options, reading: Reading | None = None) -> Evaluation:
    job = prepare(traces, options, reading=reading)
    tables, before = score(job.plan, job.traces, job.reading, job.workers), None
    if isinstance(job.baseline, TraceInput):
        plan = replace(job.plan, all_baseline=True)
        before = _baseline_table(tables, None, score(plan, job.baseline, job.reading, job.workers))
    elif job.baseline is not None:
        before = _baseline_table(tables, job.baseline, None)
    evaluation = conclude(job, tables, before)
    if options.out is not None:
        write_reports(
            _with_recall(evaluation, job, traces, options), options.out, job.formats, forks(job.traces, job.workers)
        )
    if options.history:
        file_run(evaluation.summary)
    return evaluation


def _with_recall(evaluation: Evaluation, job: Job, traces: Traces, options: Options) -> Evaluation:
    def recall(source: TraceInput, given: Any, corpus: Corpus | None) -> Recall | None:
        if not source.files and not isinstance(given, Sequence):
            return None  # an iterator is used up
        found = Recall(source if source.files else replace(source, given=given), job.reading, corpus, config_of)
        return found if "html" in job.formats and found.has_text() else None

    before = (job.baseline, options.baseline) if isinstance(job.baseline, TraceInput) else (job.traces, traces)
    return replace(
        evaluation,
        _recall=recall(job.traces, traces, job.plan.corpus),
        _baseline_recall=recall(*before, job.plan.baseline_corpus or job.plan.corpus) if job.baseline else None,
    )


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
