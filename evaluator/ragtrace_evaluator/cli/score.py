"""score, show, demo and metrics."""

import atexit
import functools
import gc
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ragtrace_evaluator.cli.base import OUTPUT, PATH, Bar, config_option, print_columns, warn
from ragtrace_evaluator.cli.options import (
    baseline_corpus_option,
    calibration_option,
    case_options,
    gate_option,
    golden_option,
    judge_options,
    plugin_option,
)
from ragtrace_evaluator.errors import InputError, public_name

if TYPE_CHECKING:
    from ragtrace_evaluator import Evaluation

verbose_option = click.option("--verbose", is_flag=True, help="Print every metric, slice and warning.")
history_option = click.option("--no-history", is_flag=True, help="Do not file the summary under .ragtrace/runs/.")


def _quickly(command: Callable[..., None]) -> Callable[..., None]:
    """Spares a fifth of a second: idle BLAS threads spin, and collections at the start and end free nothing of use."""

    @functools.wraps(command)
    def wrapped(**options: Any) -> None:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before anything imports NumPy
        atexit.register(gc.freeze)
        before = gc.get_threshold()
        gc.set_threshold(200_000)
        try:
            command(**options)
        finally:
            gc.set_threshold(*before)

    return wrapped


@click.command()
@click.argument("traces", nargs=-1, required=True, type=PATH)
@golden_option
@click.option("--tag", "tags", multiple=True, metavar="TAG", help="Only the golden cases with this tag. Repeatable.")
@click.option("--limit", type=click.IntRange(min=1), metavar="N", help="Only the first N golden cases.")
@gate_option
@click.option("--baseline", type=click.UNPROCESSED, metavar="TRACES", help="Traces to compare with, or a config id.")
@baseline_corpus_option
@click.option("--metrics", multiple=True, metavar="A,B", help="Names and groups, such as ranking.  [default: all]")
@click.option("--rank-by", metavar="METRIC", help="Rank several configs by this.  [default: by the labels]")
@click.option("--slice-by", multiple=True, metavar="A,B", help="Attributes to report by, beside tag and difficulty.")
@click.option(
    "--format", "formats", multiple=True, metavar="A,B", help="json, jsonl, csv, md, html, junit.  [default: all]"
)
@click.option("--out", type=PATH, default="ragtrace-report", show_default=True, metavar="DIR", help="For the reports.")
@history_option
@click.option(
    "--jobs",
    type=click.IntRange(min=0),
    default=0,
    metavar="N",
    help="Processes.  [default: the cores, for large input]",
)
@click.option("--scheduler", metavar="ADDRESS", help="Score on this Dask cluster.")
@case_options
@calibration_option
@click.option("--dry-run", is_flag=True, help="Estimate the judge's bill, and call nothing.")
@verbose_option
@_quickly
@judge_options
def score(
    traces: tuple[str, ...], out: str, no_history: bool, dry_run: bool, verbose: bool, bar: Bar, **options: Any
) -> None:
    """Score traces, compare them with a baseline, and apply a gate.

    TRACES are files, folders, globs or s3:// URLs of trace lines, OTLP spans, TREC runs or tables of results;
    - is standard input.

    \b
    Examples:
      ragtrace score traces/
      ragtrace score new.jsonl --golden golden.jsonl --baseline old.jsonl --gate gate.yaml
    """
    from ragtrace_evaluator.score.options import Options, comma_list
    from ragtrace_evaluator.score.pipeline import evaluate_with

    history = not (dry_run or no_history)
    evaluation = evaluate_with(
        traces, Options(out=None if dry_run else out, history=history, progress=bar.traces, **options)
    )
    bar.close()
    if dry_run and (bill := evaluation.summary.judge_cost):
        cost = "an unknown sum: give --judge-price" if bill.cost_usd is None else f"about ${bill.cost_usd:.4f}"
        click.echo(f"The judge would make {bill.calls:,} calls, for {cost}. {bill.cached:,} replies are cached.")
        return
    print_evaluation(evaluation, [f"Reports are in {public_name(out)}"], verbose, comma_list(options["metrics"]))
    if evaluation.decision == "FAIL":
        raise click.exceptions.Exit(1)


def print_evaluation(
    evaluation: "Evaluation", closing: Sequence[str], verbose: bool, metrics: Sequence[str] = (), above: int = 0
) -> None:
    """`metrics` are the names and groups that the user asked for. `above` lines of the screen are taken."""
    from ragtrace_evaluator.measure import catalog
    from ragtrace_evaluator.report import screen
    from ragtrace_evaluator.report.verbose import show as show_all

    named = {metric.name for name in metrics if (metric := catalog.find(name))}
    if groups := [name for name in metrics if name != "all" and not catalog.find(name)]:
        measured = {name for found in evaluation.summary.configs.values() for name, m in found.metrics.items() if m.n}
        named |= measured & {metric.name for metric in catalog.select(groups, None)}
    if not verbose:
        screen.show(evaluation, named, closing, above)
        return
    show_all(evaluation, named)
    print_columns(evaluation.summary.columns_used, evaluation.summary.columns_unused)
    warn(evaluation.summary.warnings)
    click.echo("\n".join(["", *closing]))


@click.command()
@click.argument("traces", nargs=-1, required=True, type=PATH)
@click.option(
    "--id", "wanted", metavar="ID", help="A query_id, or the start of a trace_id.  [default: the last request]"
)
@golden_option
@case_options
@_quickly
def show(traces: tuple[str, ...], wanted: str | None, **options: Any) -> None:
    """Print one request's path from retrieval to answer.

    \b
    Example:
      ragtrace show traces/ --id leave-01 --golden golden.jsonl
    """
    from ragtrace_evaluator.index.finding import find_requests
    from ragtrace_evaluator.report.request import show_request
    from ragtrace_evaluator.report.terminal import new_console
    from ragtrace_evaluator.score.options import Options

    if wanted is None and len(traces) > 1 and not Path(traces[-1]).exists():
        traces, wanted = traces[:-1], traces[-1]
    found = find_requests(traces, wanted, Options(**options))
    for view in found.views:
        show_request(view, new_console())
    warn(found.warnings)


@click.command()
@click.option(
    "--out", type=OUTPUT, default="ragtrace-demo", show_default=True, metavar="DIR", help="For the traces and reports."
)
@history_option
@verbose_option
@config_option
def demo(out: str, no_history: bool, verbose: bool) -> None:
    """Run a small RAG app in two configs, and score it. Works offline.

    \b
    Example:
      ragtrace demo --out /tmp/demo
    """
    import shlex

    from ragtrace_evaluator.demo.run import run_demo, story, ui_command

    evaluation, command = run_demo(Path(out), history=not no_history)
    commands = [f"  {shlex.join(words)}" for words in (command, ui_command(Path(out)))]
    invitation = f"Open {Path(out, 'report.html')}, score the same traces yourself, or browse them:"
    print_evaluation(evaluation, [story(evaluation), invitation, *commands], verbose)


@click.command()
@click.argument("group", required=False)
@plugin_option
@config_option
def metrics(group: str | None) -> None:
    """List the metrics, with their meanings and inputs.

    \b
    Example:
      ragtrace metrics citation
    """
    from ragtrace_evaluator.measure import catalog
    from ragtrace_evaluator.report.terminal import new_console, text_table

    if group is not None and group not in catalog.LAYERS:
        raise InputError(f"unknown group {group!r}; choose from {', '.join(catalog.LAYERS)}")
    chosen = [item for item in catalog.everything() if group in (None, item.layer)]
    rows = [(item.name, item.layer, item.direction, item.meaning, item.inputs) for item in chosen]
    new_console().print(text_table(("metric", "group", "better", "meaning", "needs"), rows, left=5))
