"""check and schema."""

from pathlib import Path
from typing import Any

import click

from ragtrace_evaluator.cli.base import OUTPUT, PATH, print_reading
from ragtrace_evaluator.cli.options import corpus_option, reading_options, take_reading
from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.report.escape import one_line


@click.command()
@click.argument("golden", type=PATH)
@corpus_option
@click.option("--strict", is_flag=True, help="Exit 1 on warnings too.")
@click.option("--verbose", is_flag=True, help="List every problem, and not one line for each kind.")
@click.option(
    "--to-quotes",
    type=OUTPUT,
    metavar="OUT",
    help="Write the set to this .jsonl file, with chunk ids turned into quotes from --corpus.",
)
@reading_options
def check(
    golden: str, corpus: tuple[str, ...] | None, strict: bool, verbose: bool, to_quotes: str | None, **options: Any
) -> None:
    """Validate a golden set, and show what it covers.

    Exits 1 when a case is wrong, and 2 when the file cannot be read.

    \b
    Example:
      ragtrace check golden.jsonl --corpus corpus.jsonl
    """
    from ragtrace_evaluator.golden.check import check_golden
    from ragtrace_evaluator.golden.to_quotes import write_as_quotes
    from ragtrace_evaluator.read.inputs import Inputs
    from ragtrace_evaluator.read.text import counted
    from ragtrace_evaluator.report.problems import summed_up
    from ragtrace_evaluator.report.terminal import new_console, text_table
    from ragtrace_evaluator.score.columns import settle_columns

    inputs = Inputs(take_reading(options))
    cases = inputs.golden(golden)
    chunks = None if corpus is None else inputs.corpus(corpus)
    settle_columns(inputs.reading, cases, chunks)
    print_reading(inputs.reading, in_full=True)
    if to_quotes is None:
        problems, coverage = check_golden(cases, chunks)
        rows = [
            (group.name, str(n), str(group.suggested), "" if n >= group.suggested else "thin" if n else "none")
            for group, n in coverage.items()
        ]
        new_console().print(text_table(("group", "cases", "suggested", "note"), rows), "")
    elif chunks is None:
        raise InputError("--to-quotes needs the corpus that the labels were written for; give it as --corpus")
    else:
        inputs.spare(Path(to_quotes), "--to-quotes")
        quotes, problems = write_as_quotes(cases, inputs.files[0][1], chunks, Path(to_quotes), inputs.reading)
        click.echo(f"Wrote {one_line(to_quotes)}: {counted(quotes, 'chunk id')} turned into quotes.")
    listed = 0
    for level, is_error in (("warning", False), ("error", True)):
        messages = [problem.message for problem in problems if problem.is_error == is_error]
        for line in map(one_line, messages) if verbose else summed_up(messages):
            click.echo(f"{level}: {line}")
            listed += 1
    if listed < len(problems):
        click.echo("--verbose lists them all.")
    errors = sum(problem.is_error for problem in problems)
    click.echo(
        f"{counted(len(cases), 'case')}, {counted(errors, 'error')}, {counted(len(problems) - errors, 'warning')}"
    )
    if errors or (strict and problems):
        raise click.exceptions.Exit(1)


@click.command()
@click.argument("name", type=click.Choice(["trace", "golden", "corpus", "summary", "case"]))
def schema(name: str) -> None:
    """Print the JSON Schema of a format.

    \b
    Example:
      ragtrace schema trace > trace.schema.json
    """
    import json

    from ragtrace_evaluator.cli.schema import json_schema

    click.echo(json.dumps(json_schema(name), indent=2))
