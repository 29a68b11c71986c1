"""ui."""

import threading
from typing import Any
from urllib.parse import quote

import click

from ragtrace_evaluator.cli.base import OUTPUT, PATH, Bar
from ragtrace_evaluator.cli.options import calibration_option, case_options, golden_option, judge_options
from ragtrace_evaluator.report.escape import one_line


@click.command()
@click.argument("traces", nargs=-1, type=PATH)
@golden_option
@click.option("--labels", type=OUTPUT, metavar="F.jsonl", help="Where labels go.  [default: beside the golden set]")
@click.option("--port", type=int, default=4747, show_default=True, help="0 picks a free one.")
@click.option("--host", default="127.0.0.1", show_default=True, help="Any but loopback needs --token.")
@click.option("--token", envvar="RAGTRACE_UI_TOKEN", show_envvar=True, help="The secret that visitors need.")
@click.option("--no-open", is_flag=True, help="Do not open the browser.")
@case_options
@calibration_option
@judge_options
def ui(
    traces: tuple[str, ...], host: str, port: int, token: str | None, no_open: bool, bar: Bar, **options: Any
) -> None:
    """Read requests, label them, and follow runs, in the browser.

    TRACES are files, folders or globs, and traces/ by default. New requests show as they are written.

    \b
    Example:
      ragtrace ui traces/ --golden golden.jsonl
    """
    import webbrowser

    from ragtrace_evaluator.score.options import Options
    from ragtrace_evaluator.ui.app import serve
    from ragtrace_evaluator.ui.workbench import Workbench

    labels = options.pop("labels")
    bench = Workbench(traces or ["traces"], Options(**options), labels)

    def ready(address: str) -> None:
        address += f"/?token={quote(token, safe='')}" if token else "/"
        click.echo(f"The workbench is at {address}")
        click.echo(one_line(f"{bench.desk.golden.notice()} Labels go to {bench.desk.labels.path}."), err=True)
        if not no_open:
            threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()

    serve(bench, host, port, token, ready)
