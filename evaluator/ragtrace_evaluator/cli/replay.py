"""replay and shadow."""

import functools
import os
import signal
from pathlib import Path
from typing import Any

import click

from ragtrace_evaluator.cli.base import OUTPUT, PATH, Bar, print_reading, progress
from ragtrace_evaluator.cli.options import (
    POSITIVE,
    Command,
    baseline_corpus_option,
    calibration_option,
    case_options,
    gate_option,
    golden_option,
    json_pairs,
    judge_options,
    pairs,
    reading_options,
    take_reading,
    together,
)
from ragtrace_evaluator.cli.score import print_evaluation, verbose_option
from ragtrace_evaluator.errors import InputError

_CALLING = together(
    click.argument("target"),
    click.option("--config-id", metavar="ID", help="The candidate's name.  [default: the app's own, or candidate]"),
    click.option(
        "--concurrency", type=click.IntRange(min=1), default=4, show_default=True, metavar="N", help="Calls at once."
    ),
    click.option("--rate", type=POSITIVE, metavar="N", help="Calls per second, at most."),
    click.option("--timeout", type=POSITIVE, default=60, show_default=True, metavar="SECONDS", help="Per call."),
    click.option(
        "--retries",
        type=click.IntRange(min=0),
        default=2,
        show_default=True,
        metavar="N",
        help="After time-outs, 429 and 5xx.",
    ),
    click.option(
        "--request-key",
        "request_keys",
        multiple=True,
        metavar="PART=PATH",
        callback=pairs,
        help="Where to put question, history, messages, user_context, user_id, metadata, id or session.",
    ),
    click.option(
        "--request-field",
        "request_fields",
        multiple=True,
        metavar="PATH=VALUE",
        callback=json_pairs,
        help="Sent with every request.",
    ),
    click.option(
        "--response-key",
        "response_keys",
        multiple=True,
        metavar="FIELD=PATH",
        callback=pairs,
        help="As in answer=reply.text or contexts=sources.snippet.",
    ),
    click.option(
        "--header",
        "headers",
        multiple=True,
        metavar="NAME=VALUE",
        callback=pairs,
        help="For HTTP. $VARIABLES are expanded.",
    ),
)


def _with_calling(command: Command) -> Command:
    @functools.wraps(command)
    def wrapped(**options: Any) -> None:
        from ragtrace_evaluator.replay.calling import CallOptions
        from ragtrace_evaluator.replay.exchange import FieldPaths

        keys = FieldPaths(options.pop("request_keys"), options.pop("response_keys"), options.pop("request_fields"))
        headers = {name: os.path.expandvars(value) for name, value in options.pop("headers").items()}
        rest = {
            name: options.pop(name) for name in ("target", "config_id", "concurrency", "rate", "timeout", "retries")
        }
        command(calling=CallOptions(keys=keys, headers=headers, **rest), **options)

    return _CALLING(wrapped)


@click.command()
@golden_option
@click.option("--traces", type=PATH, multiple=True, metavar="TRACES", help="Captured requests to ask again.")
@click.option("--out", type=OUTPUT, required=True, metavar="F.jsonl", help="The trace file to write.")
@click.option("--tag", "tags", multiple=True, metavar="TAG", help="Only cases with one of these tags.")
@click.option("--limit", type=click.IntRange(min=1), metavar="N", help="Only the first N cases.")
@click.option(
    "--repeats", type=click.IntRange(min=1), default=1, metavar="N", help="Ask each N times, to find flaky cases."
)
@click.option(
    "--resume/--restart", default=None, help="Keep what is in --out, or not.  [default: keep it if unfinished]"
)
@_with_calling
@reading_options
def replay(calling: Any, golden: str | None, traces: tuple[str, ...], out: str, **options: Any) -> None:
    """Run a golden set, or captured traces, through a candidate.

    TARGET is module:function, an HTTP URL or lambda:NAME.

    \b
    Example:
      ragtrace replay app:ask --golden golden.jsonl --config-id v2 --out v2.jsonl
    """
    from ragtrace_evaluator.read.inputs import Inputs
    from ragtrace_evaluator.replay.run import replay

    typed = [
        name
        for name in ("golden", "traces")
        if click.get_current_context().get_parameter_source(name) is click.core.ParameterSource.COMMANDLINE
    ]
    if len(typed) > 1 or not (golden or traces):
        raise InputError("give either --golden or --traces")
    inputs = Inputs(take_reading(options))
    with progress("Replaying") as bar:
        found = replay(
            calling, inputs, None if typed == ["traces"] else golden, traces, Path(out), progress=bar.advance, **options
        )
    print_reading(inputs.reading)
    counts = {"resumed": found.resumed, "failed": found.errors, "retries": found.retries, "flaky cases": found.flaky}
    counts["follow-ups asked bare (their traces have no history)"] = found.bare
    counts |= {f"not replayable ({reason})": count for reason, count in found.not_replayable.items()}
    click.echo(
        f"Wrote {found.traces:,} traces to {out}"
        + "".join(f"; {name}: {count:,}" for name, count in counts.items() if count)
    )


@click.command()
@click.option("--traces", type=PATH, required=True, metavar="DIR", help="The live app's trace folder.")
@click.option("--out", type=OUTPUT, required=True, metavar="DIR", help="For the pairs, the checkpoint and the reports.")
@click.option(
    "--sample", type=click.FloatRange(0, 1), default=1.0, show_default=True, help="The share of requests to replay."
)
@click.option("--once", is_flag=True, help="Drain what is there, and exit.")
@click.option("--interval", type=POSITIVE, default=10, show_default=True, metavar="SECONDS", help="Between reports.")
@baseline_corpus_option
@gate_option
@_with_calling
@case_options
@calibration_option
@verbose_option
@judge_options
def shadow(
    calling: Any,
    traces: str,
    out: str,
    sample: float,
    once: bool,
    interval: float,
    verbose: bool,
    bar: Bar,
    **scoring: Any,
) -> None:
    """Follow live traffic, replay it to a candidate, and keep a paired report current.

    TARGET is module:function, an HTTP URL or lambda:NAME. It goes on where it stopped, even after a kill.

    \b
    Example:
      ragtrace shadow candidate:ask --traces traces/ --sample 0.1 --out shadow/
    """
    from ragtrace_evaluator.replay.shadow import Shadow
    from ragtrace_evaluator.score.options import Options

    follower = Shadow(Path(traces), Path(out), sample, Options(**scoring), click.echo)
    click.get_current_context().call_on_close(follower.close)
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        follower.run(calling, once, interval)
    finally:
        signal.signal(signal.SIGTERM, before)
    bar.close()
    if follower.evaluation is not None:
        # Two lines are left for the notice of how far behind the shadow was.
        print_evaluation(follower.evaluation, [f"Reports are in {out}"], verbose, above=2)
        if follower.evaluation.decision == "FAIL":
            raise click.exceptions.Exit(1)
    elif scoring["gate"] is not None:
        raise InputError("no request was replayed, so the gate cannot be applied")
