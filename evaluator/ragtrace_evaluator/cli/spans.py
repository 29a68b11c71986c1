"""convert and collect."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ragtrace_evaluator.cli.base import PATH, config_option, warn
from ragtrace_evaluator.errors import InputError

if TYPE_CHECKING:
    from ragtrace_exporters.flatten import Flattener


def _with_flattener(command: Callable[..., None]) -> Callable[..., None]:
    @click.option("--config-id", metavar="ID", help="For requests whose spans name none.")
    @click.option(
        "--capture",
        type=click.Choice(["ids", "answer", "context", "all"]),
        default="context",
        show_default=True,
        help="The most text to keep, of what the spans hold.",
    )
    @click.option("--mask", is_flag=True, help="Mask e-mail addresses, phone and card numbers and API keys.")
    @click.option(
        "--prices", type=click.UNPROCESSED, metavar="FILE", help="YAML: model to {input, output} USD per million."
    )
    @config_option
    @functools.wraps(command)
    def wrapped(config_id: str | None, capture: Any, mask: bool, prices: Any, **options: Any) -> None:
        from ragtrace_evaluator.read.yaml_files import read_yaml
        from ragtrace_exporters.flatten import Flattener
        from ragtrace_exporters.prices import Prices
        from ragtrace_exporters.privacy import Privacy
        from ragtrace_exporters.sensitive import mask_pii

        listed = read_yaml(Path(prices)) if isinstance(prices, str) else prices
        try:
            own = Prices(dict(listed or {}))
        except (ValueError, TypeError) as error:
            raise InputError(f"--prices: {error}") from None
        privacy = Privacy(capture, mask_pii if mask else None)
        command(flattener=Flattener(config_id, {}, privacy, privacy, own), **options)

    return wrapped


@click.command()
@click.argument("spans", nargs=-1, required=True, type=PATH)
@click.option("--out", type=PATH, required=True, metavar="F.jsonl", help="The trace file to write.")
@_with_flattener
def convert(spans: tuple[str, ...], out: str, flattener: "Flattener") -> None:
    """Turn files of OTLP spans into trace lines.

    SPANS are OTLP/JSON or protobuf files from ragtrace, OpenTelemetry GenAI, OpenInference or OpenLLMetry.

    \b
    Example:
      ragtrace convert spans/*.jsonl --out traces.jsonl
    """
    from ragtrace_evaluator.collect.convert import convert
    from ragtrace_evaluator.read.text import counted

    warnings: list[str] = []
    try:
        click.echo(f"Wrote {counted(convert(spans, Path(out), flattener, warnings), 'trace')} to {out}")
    finally:
        warn(warnings)


_POSITIVE = click.FloatRange(min=0, min_open=True)


@click.command(context_settings={"show_default": True})
@click.option("--out", type=PATH, default="traces", metavar="DIR", help="A folder, or a .jsonl file.")
@click.option("--host", default="127.0.0.1", help="The address to listen on.")
@click.option("--port", type=int, default=4318, help="0 picks a free one.")
@click.option("--token", envvar="RAGTRACE_COLLECT_TOKEN", show_envvar=True, help="The bearer token that senders need.")
@click.option(
    "--settle", type=_POSITIVE, default=6, metavar="SECONDS", help="How long a whole trace waits for stragglers."
)
@click.option(
    "--expire-after", type=_POSITIVE, default=300, metavar="SECONDS", help="How long a trace waits for its root."
)
@click.option("--max-body-mb", type=_POSITIVE, default=16, metavar="MB", help="The largest request, unpacked.")
@click.option("--max-waiting-mb", type=_POSITIVE, default=256, metavar="MB", help="Beyond this, senders must back off.")
@_with_flattener
def collect(
    out: str,
    host: str,
    port: int,
    token: str | None,
    settle: float,
    expire_after: float,
    max_body_mb: float,
    max_waiting_mb: float,
    flattener: "Flattener",
) -> None:
    """Receive spans over OTLP/HTTP, and write trace lines.

    \b
    Example:
      ragtrace collect --out traces/
      OTEL_EXPORTER_OTLP_ENDPOINT=http://127.0.0.1:4318 node app.js
    """
    from ragtrace_evaluator.collect.server import serve
    from ragtrace_evaluator.collect.waiting import WaitingRoom
    from ragtrace_exporters.contract import Feedback
    from ragtrace_exporters.sink import JsonlSink, feedback_beside

    sink = JsonlSink(out)
    try:
        sink.check()
    except OSError as error:
        raise InputError(f"{out}: cannot be written: {error.strerror}; choose another --out") from None
    if not token and host not in ("127.0.0.1", "::1", "localhost"):
        warn([f"anyone who can reach {host} can write traces; set --token"])
    ratings = JsonlSink(feedback_beside(Path(out)))

    def write(item: Any) -> bool:
        return (ratings if isinstance(item, Feedback) else sink).write(item)

    room = WaitingRoom(flattener, write, settle, expire_after, int(max_waiting_mb * 2**20))
    serve(
        room,
        host,
        port,
        token,
        int(max_body_mb * 2**20),
        lambda url: click.echo(f"Listening on {url}, writing to {out}"),
    )
    counts = room.counts
    click.echo(f"Wrote {counts.lines} traces; {counts.resent_spans} spans were resent and {counts.unused_spans} unused")
    if room.unwritten:
        raise InputError(f"{out}: {len(room.unwritten)} traces could not be written; is the disk full?")
