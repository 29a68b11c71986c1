"""What all commands share: errors, the config file and progress."""

import contextlib
import os
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ragtrace_evaluator.errors import InputError, refuse_url
from ragtrace_evaluator.report.escape import one_line

if TYPE_CHECKING:
    from ragtrace_evaluator.read.lines import Reading

CANNOT_EVALUATE = 2
_LINE_EVERY_S = 30
_SEVERAL_FILES = "for several files, give their folder or a quoted glob"
_GIVEN_ONCE = {
    "--golden": _SEVERAL_FILES,
    "--baseline": _SEVERAL_FILES,
    "--traces": _SEVERAL_FILES,
    "--gate": "put all rules in one file, which can start from a preset with `preset: NAME`",
    "--answer-schema": "join the schemas with allOf",
}
PATH = click.Path(path_type=str)
"""In a config file, such a value is relative to that file."""


class _LocalPath(click.Path):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        refuse_url(value, param.opts[0] if param else "")
        return super().convert(value, param, ctx)


OUTPUT = _LocalPath(path_type=str)
"""A file or folder to write, which a URL cannot be."""


class Group(click.Group):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._sections: dict[str, tuple[click.Command, ...]] = {}

    def add_section(self, task: str, *commands: click.Command) -> None:
        self._sections[task] = commands
        for command in commands:
            self.add_command(command)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """By task. A long description wraps, where click would cut it off."""
        width = max(map(len, self.commands))
        for task, commands in self._sections.items():
            with formatter.section(task):
                formatter.write_dl([(f"{c.name:{width}}", c.get_short_help_str(limit=200)) for c in commands])

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        """Refuse a second value for an input that takes one. Click would keep the last, and drop the first unseen."""
        name, command, rest = super().resolve_command(ctx, args)
        if command is not None and not ctx.resilient_parsing:
            given = command.make_parser(click.Context(command, ctx, resilient_parsing=True)).parse_args(list(rest))[2]
            for option in given:
                if (fix := _GIVEN_ONCE.get(option.opts[0])) and not option.multiple and given.count(option) > 1:
                    raise InputError(f"{option.opts[0]} is given more than once; {fix}")
        return name, command, rest

    def invoke(self, ctx: click.Context) -> Any:
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(AttributeError, ValueError):
                stream.reconfigure(errors="replace")  # type: ignore[union-attr]  # a legacy code page lacks some text
        try:
            return super().invoke(ctx)
        except InputError as error:
            click.echo(f"ragtrace: {one_line(error)}", err=True)
        except MemoryError:
            click.echo("ragtrace: out of memory; split the input, or save it as JSONL, which is streamed", err=True)
        except KeyboardInterrupt:
            click.echo("ragtrace: interrupted", err=True)
            ctx.exit(130)
        except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except Exception:
            # Python's own exit code for a crash is 1, which CI would read as a failed gate.
            import traceback

            traceback.print_exc()
        raise click.exceptions.Exit(CANNOT_EVALUATE)


def _load_config(ctx: click.Context, _: click.Parameter, name: str | None) -> None:
    if name is not None or os.path.isfile("ragtrace.yaml"):
        from ragtrace_evaluator.cli.config import defaults_for

        ctx.default_map = defaults_for(ctx, Path(name or "ragtrace.yaml"))


config_option = click.option(
    "--config",
    metavar="FILE",
    is_eager=True,
    expose_value=False,
    callback=_load_config,
    help="Take defaults for these flags from a YAML file.  [default: ./ragtrace.yaml]",
)


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        click.echo(f"warning: {one_line(message)}", err=True)


def print_reading(reading: "Reading", in_full: bool = False) -> None:
    """Say which columns were read, and what the reader warned of. Unless `in_full`, only of files with other names."""
    used = {name: columns for name, columns in reading.used().items() if in_full or name in reading.chosen}
    print_columns(used, reading.unused() if in_full else {})
    warn(reading.all_warnings())


def print_columns(used: Mapping[str, Mapping[str, str]], unused: Mapping[str, Sequence[str]]) -> None:
    from ragtrace_evaluator.report.columns import column_notes

    for note in column_notes(used, unused):
        click.echo(one_line(note))


class Bar:
    """Progress on standard error. A bar on a terminal, once there is some; in a log, a line now and then."""

    def __init__(self, title: str) -> None:
        self.counts_traces = True
        self._title = title
        self._shown: Any = None
        self._on_terminal, self._done, self._next_line = sys.stderr.isatty(), 0, time.monotonic() + _LINE_EVERY_S

    def advance(self, amount: int, total: int | None = None) -> None:
        self._done += amount
        if self._shown is None and self._on_terminal:
            from rich import progress as bars
            from rich.console import Console

            columns = ("{task.description}", bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeElapsedColumn())
            self._shown = bars.Progress(*columns, console=Console(stderr=True), transient=True)
            self._shown.add_task(self._title)
            self._shown.start()
        if self._shown is not None:
            self._shown.update(0, advance=amount, total=total)
        elif time.monotonic() >= self._next_line:
            self._next_line = time.monotonic() + _LINE_EVERY_S
            click.echo(f"{self._title} {self._done:,}" + (f" of {total:,}" if total else ""), err=True)

    def traces(self, amount: int) -> None:
        if self.counts_traces:
            self.advance(amount)

    def close(self) -> None:
        if self._shown is not None:
            self._shown.stop()
            self._shown = None


def progress(title: str) -> contextlib.closing[Bar]:
    return contextlib.closing(Bar(title))
