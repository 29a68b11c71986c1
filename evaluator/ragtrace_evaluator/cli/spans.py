"""convert and collect."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ragtrace_evaluator.cli.base import OUTPUT, PATH, config_option, warn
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
@click.option("--out", type=OUTPUT, required=True, metavar="F.jsonl", help="The trace file to write.")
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
@click.option("--out", type=OUTPUT, default="traces", metavar="DIR", help="A folder, or a .jsonl file.")
@click.option("--host", default="127.0.0.1", help="The address to listen on.")
@click.option("--port", type=int, default=4318, help="For OTLP/HTTP. 0 picks a free one.")
@click.option(
    "--grpc-port", type=int, help="For OTLP/gRPC. Unless given: 4317 with --port 4318, a free one with 0, else none."
)
@click.option("--no-grpc", is_flag=True, help="Take OTLP/HTTP only.")
@click.option("--token", envvar="RAGTRACE_COLLECT_TOKEN", show_envvar=True, help="The bearer token that senders need.")
@click.option(
    "--settle", type=_POSITIVE, default=6, metavar="SECONDS", help="How long a whole trace waits for stragglers."
)
@click.option(
    "--expire-after", type=_POSITIVE, default=300, metavar="SECONDS", help="How long a trace waits for its root."
)
@click.option("--max-body-mb", type=_POSITIVE, default=64, metavar="MB", help="The largest request, unpacked.")
@click.option("--max-waiting-mb", type=_POSITIVE, default=256, metavar="MB", help="Beyond this, senders must back off.")
@_with_flattener
def collect(
    out: str,
    host: str,
    port: int,
    grpc_port: int | None,
    no_grpc: bool,
    token: str | None,
    settle: float,
    expire_after: float,
    max_body_mb: float,
    max_waiting_mb: float,
    flattener: "Flattener",
) -> None:
    """Receive spans over OTLP/HTTP and gRPC, and write trace lines.

    Spans wait in a journal in --out, so a restart loses none. It holds their text as it was sent, whatever --capture
    and --mask say, until their line is written. Only your user can read it.

    \b
    Example:
      ragtrace collect --out traces/
      OTEL_EXPORTER_OTLP_ENDPOINT=http://127.0.0.1:4318 node app.js
    """
    from ragtrace_evaluator.collect.journal import journal_of
    from ragtrace_evaluator.collect.server import Endpoint, serve
    from ragtrace_evaluator.collect.waiting import WaitingRoom
    from ragtrace_evaluator.read.text import counted

    if no_grpc and grpc_port is not None:
        raise InputError("--no-grpc and --grpc-port contradict each other; give one")
    room = WaitingRoom(flattener, Path(out), settle, expire_after, int(max_waiting_mb * 2**20))
    counts, journal = room.counts, journal_of(Path(out))
    if not token and host not in ("127.0.0.1", "::1", "localhost"):
        warn([f"anyone who can reach {host} can write traces; set --token"])

    def ready(url: str, grpc_address: str | None, warnings: list[str]) -> None:
        lines = [f"Listening on {url}, writing to {out}"]
        if grpc_address:
            lines.append(f"OTLP/gRPC on {grpc_address}")
        if counts.waiting_spans:
            lines.append(f"Resuming with {counted(counts.waiting_spans, 'span')} from {journal}")
        if flattener.privacy.hides_text:
            lines.append(f"Until its line is written, a span's full text is in {journal}, private to your user")
        click.echo("\n".join(lines))
        warn(warnings)

    serve(room, Endpoint(host, port, not no_grpc, grpc_port, token, int(max_body_mb * 2**20)), ready)
    written = counted(counts.lines, "trace")
    click.echo(f"Wrote {written}; {counts.resent_spans} spans were resent and {counts.unused_spans} unused")
    if counts.rejected_spans:
        click.echo(f"Rejected {counted(counts.rejected_spans, 'invalid span')}")
    if room.fault:
        raise InputError(f"{out}: traces could not be written: {room.fault}; they stay in {journal} for the next start")
    if counts.waiting_spans:
        click.echo(
            f"Kept {counted(counts.waiting_spans, 'span')} of unfinished requests in {journal} for the next start"
        )
