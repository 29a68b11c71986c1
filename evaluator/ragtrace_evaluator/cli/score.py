"""score, show, demo and metrics."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ragtrace_evaluator.cli.base import PATH, config_option, progress, warn
from ragtrace_evaluator.errors import InputError

if TYPE_CHECKING:
    from ragtrace_evaluator import Evaluation


def _phrases(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for text in given:
        behavior, equals, phrase = text.partition("=")
        named = equals and behavior.isidentifier()
        found.setdefault(behavior if named else "abstain", []).append(phrase if named else text)
    return found


def _load_plugins(_: click.Context, __: click.Parameter, names: tuple[str, ...]) -> None:
    if names:
        from ragtrace_evaluator.loading import load_module

        for name in names:
            load_module(name)


plugin_option = click.option(
    "--plugin",
    "plugins",
    multiple=True,
    type=click.UNPROCESSED,
    metavar="MODULE",
    callback=_load_plugins,
    expose_value=False,
    help="A module or .py file that declares metrics of your own.",
)
corpus_option = click.option(
    "--corpus", type=PATH, metavar="FILE", help="The chunks, with their text and access rules."
)
_CASE_OPTIONS = (
    click.option("--golden", type=PATH, metavar="FILE", help="Labelled cases. Without them, label-free metrics only."),
    corpus_option,
    click.option("--min-grade", type=float, default=1, show_default=True, help="The lowest grade that is relevant."),
    click.option(
        "--refusal-phrase",
        "refusal_phrases",
        multiple=True,
        metavar="TEXT",
        callback=_phrases,
        help="Your app's words for abstaining. Or permission_denied=TEXT, escalate=TEXT.",
    ),
    click.option(
        "--required-versions", multiple=True, metavar="A,B", help="Keys that every trace's versions must have."
    ),
    click.option(
        "--answer-schema", type=click.UNPROCESSED, metavar="FILE", help="A JSON Schema that answers must fit."
    ),
    plugin_option,
    config_option,
)


def case_options(command: Callable[..., None]) -> Callable[..., None]:
    """The flags that decide how a case is measured."""
    for option in reversed(_CASE_OPTIONS):
        command = option(command)
    return command


@click.command()
@click.argument("traces", nargs=-1, required=True, type=PATH)
@click.option(
    "--gate", type=click.UNPROCESSED, metavar="FILE", help="Thresholds to decide by: a YAML file or a preset."
)
@click.option("--baseline", type=click.UNPROCESSED, metavar="TRACES", help="Traces to compare with, or a config id.")
@click.option("--metrics", multiple=True, metavar="A,B", help="Names and groups, such as ranking.  [default: all]")
@click.option("--slice-by", multiple=True, metavar="A,B", help="Attributes to report by, beside tag and difficulty.")
@click.option(
    "--format", "formats", multiple=True, metavar="A,B", help="json, jsonl, csv, md, html, junit.  [default: all]"
)
@click.option("--out", type=PATH, default="ragtrace-report", show_default=True, metavar="DIR", help="For the reports.")
@case_options
def score(traces: tuple[str, ...], out: str, **options: Any) -> None:
    """Score traces, compare them with a baseline, and apply a gate.

    TRACES are files, folders or globs of trace lines or OTLP spans.

    \b
    Examples:
      ragtrace score traces/
      ragtrace score new.jsonl --golden golden.jsonl --baseline old.jsonl --gate gate.yaml
    """
    from ragtrace_evaluator import evaluate

    with progress("Scoring traces") as advance:
        evaluation = evaluate(traces, out=out, progress=advance, **options)
    present(evaluation, out)
    if evaluation.decision == "FAIL":
        raise click.exceptions.Exit(1)


def present(evaluation: "Evaluation", out: str | Path) -> None:
    from ragtrace_evaluator.report.terminal import new_console, show

    show(evaluation, new_console())
    warn(evaluation.summary.warnings)
    click.echo(f"\nReports are in {out}")


@click.command()
@click.argument("traces", nargs=-1, required=True, type=PATH)
@click.option(
    "--id", "wanted", metavar="ID", help="A query_id, or the start of a trace_id.  [default: the last request]"
)
@case_options
def show(traces: tuple[str, ...], wanted: str | None, **options: Any) -> None:
    """Print one request's path from retrieval to answer.

    \b
    Example:
      ragtrace show traces/ --id leave-01 --golden golden.jsonl
    """
    from ragtrace_evaluator.lookup import find_cases
    from ragtrace_evaluator.report.path import show_case
    from ragtrace_evaluator.report.terminal import new_console

    if wanted is None and len(traces) > 1 and not Path(traces[-1]).exists():
        traces, wanted = traces[:-1], traces[-1]
    for case in find_cases(traces, wanted, **options):
        show_case(case, new_console())


@click.command()
@click.option("--out", default="ragtrace-demo", show_default=True, metavar="DIR", help="For the traces and reports.")
def demo(out: str) -> None:
    """Run a small RAG app in two configs, and score it. Works offline.

    \b
    Example:
      ragtrace demo --out /tmp/demo
    """
    import shlex

    from ragtrace_evaluator.demo.run import run_demo
    from ragtrace_evaluator.report.path import show_case
    from ragtrace_evaluator.report.terminal import new_console

    evaluation, command = run_demo(Path(out))
    present(evaluation, out)
    if regressed := next((case for case in evaluation.cases() if case.change == "regressed"), None):
        click.echo("\nOne of the regressions, as `ragtrace show` prints it:")
        show_case(regressed, new_console())
    click.echo(f"\nOpen {Path(out, 'report.html')}, or score the same traces yourself:\n  {shlex.join(command)}")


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
    from ragtrace_evaluator.report.terminal import grid, new_console

    if group is not None and group not in catalog.LAYERS:
        raise InputError(f"unknown group {group!r}; choose from {', '.join(catalog.LAYERS)}")
    chosen = [item for item in catalog.everything() if group in (None, item.layer)]
    rows = [(item.name, item.layer, item.direction, item.meaning, item.inputs) for item in chosen]
    new_console().print(grid(("metric", "group", "better", "meaning", "needs"), rows, left=5))


COMMANDS = (demo, score, show, metrics)
