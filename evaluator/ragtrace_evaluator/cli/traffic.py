"""monitor, promote and sweep."""

from pathlib import Path
from typing import Any

import click

from ragtrace_evaluator.cli.base import OUTPUT, PATH, Bar, print_reading, warn
from ragtrace_evaluator.cli.options import (
    baseline_corpus_option,
    calibration_option,
    case_options,
    gate_option,
    golden_option,
    judge_options,
    reading_options,
    take_reading,
)
from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.report.escape import one_line

_EXIT_CODES = {"roll_back": 1, "too_little_data": 3}


@click.command()
@click.argument("traces", nargs=-1, required=True, type=PATH)
@click.option("--window", metavar="DURATION", help="Such as 15m, 1h or 1d.  [default: about 60 windows]")
@click.option(
    "--reference", metavar="PERIOD", help="For drift: 7d from the start, or FROM..TO.  [default: the first half]"
)
@click.option("--since", metavar="TIME", help="Leave out earlier traces: 2026-05-01, or 7d for a week ago.")
@click.option("--until", metavar="TIME", help="Leave out the traces from this time on.")
@click.option("--histogram", "histograms", multiple=True, metavar="ATTRIBUTE", help="Count this attribute's values.")
@click.option("--by", multiple=True, metavar="ATTRIBUTE", help="Split each histogram by this attribute.")
@click.option("--baseline", "control", metavar="CONFIG", help="The control arm of a canary or an A/B split.")
@baseline_corpus_option
@gate_option
@click.option("--metrics", multiple=True, metavar="A,B", help="More signals. Ranking metrics need --golden.")
@golden_option
@click.option("--out", type=OUTPUT, default="ragtrace-monitor", show_default=True, metavar="DIR")
@case_options
@calibration_option
@judge_options
def monitor(
    traces: tuple[str, ...],
    window: str | None,
    reference: str | None,
    since: str | None,
    until: str | None,
    histograms: tuple[str, ...],
    by: tuple[str, ...],
    control: str | None,
    out: str,
    bar: Bar,
    **options: Any,
) -> None:
    """Chart production traces over time, find drift, and judge a canary.

    With --baseline and --gate it exits 0 to continue, 1 to roll back, and 3 on too little data.

    \b
    Examples:
      ragtrace monitor traces/ --window 1h --histogram fallback_level --by intent
      ragtrace monitor traces/ --baseline v1 --gate canary.yaml
    """
    from ragtrace_evaluator.decide.gate import formatted
    from ragtrace_evaluator.monitor.report import calm_line, drift_lines, write_monitoring
    from ragtrace_evaluator.monitor.run import monitor, signal_metrics
    from ragtrace_evaluator.report.terminal import new_console, text_table
    from ragtrace_evaluator.score.options import Options

    scoring = Options(progress=bar.traces, jobs=0, **options)
    found = monitor(traces, window, reference, histograms, by, control, scoring, since, until)
    bar.close()
    write_monitoring(found, Path(out))
    totals = [series.overall for series in found.configs.values()]
    rows = [("requests", *(f"{total.requests:,}" for total in totals))]
    rows += [(m.name, *(formatted(m, total.metrics[m.name].value) for total in totals)) for m in signal_metrics(found)]
    new_console().print(text_table(("", *found.configs), rows), "")
    lines = [f"{mark.time}: {mark.describe()}" for mark in found.version_changes[:10]]
    lines += [f"Drift: {line}" for line in drift_lines(found)] or [calm_line(found)]
    lines += [f"Not tested: {line}" for line in found.untested]
    lines += [
        f"{arm.canary}: {f.verdict.replace('_', ' ')}: {f.message}" for arm in found.canaries for f in arm.findings
    ]
    for line in (
        *lines,
        *([found.verdict.replace("_", " ").upper()] if found.verdict else ()),
        f"Reports are in {out}",
    ):
        click.echo(one_line(line))
    warn([text for text in found.warnings if text not in found.untested])
    raise click.exceptions.Exit(_EXIT_CODES.get(found.verdict or "", 0))


@click.command()
@click.argument("traces", nargs=-1, required=True, type=PATH)
@click.option(
    "--out", type=OUTPUT, default="drafts.jsonl", show_default=True, metavar="F.jsonl", help="Drafts are added to it."
)
@click.option("--limit", type=click.IntRange(min=1), metavar="N", help="Only the N most often asked.")
@golden_option
@case_options
@calibration_option
@judge_options
def promote(traces: tuple[str, ...], out: str, limit: int | None, golden: str | None, bar: Bar, **options: Any) -> None:
    """Turn failed, flagged and down-voted requests into draft golden cases.

    Questions that are in --golden or in --out already are left out.

    \b
    Example:
      ragtrace promote traces/ --golden golden.jsonl --out drafts.jsonl
    """
    from ragtrace_evaluator.golden.appending import known_cases
    from ragtrace_evaluator.golden.promote import promote
    from ragtrace_evaluator.read.inputs import Inputs
    from ragtrace_evaluator.score.options import Options
    from ragtrace_evaluator.score.pipeline import evaluate_with

    scoring = Options(progress=bar.traces, **options)
    inputs = Inputs(scoring.new_reading())
    known = known_cases(Path(out), golden, inputs)
    found = promote(evaluate_with(traces, scoring, inputs.reading), known, Path(out), limit)
    bar.close()
    click.echo(
        f"Added {found.added} unreviewed drafts to {out}; {found.repeated} requests repeated a case, "
        f"and {found.unusable} had no usable question"
    )


@click.command()
@click.argument("traces", nargs=-1, required=True, type=PATH)
@click.option(
    "--golden", type=PATH, required=True, metavar="FILE", help="Cases that expect an answer, and some that do not."
)
@click.option(
    "--range", "span", default="0.40:0.80:0.02", show_default=True, metavar="START:STOP:STEP", help="The thresholds."
)
@click.option("--chunk-range", metavar="START:STOP:STEP", help="Sweep a minimum chunk score as well.")
@click.option("--current", type=float, metavar="T", help="The present threshold.  [default: inferred from the answers]")
@click.option("--propose", type=float, metavar="T", help="Gate this threshold against the present one.")
@click.option(
    "--baseline", type=PATH, metavar="TRACES", help="Gate against this run: F1 not down, out-of-scope rate not up."
)
@click.option("--config-id", metavar="ID", help="When the traces hold several configs.")
@click.option("--out", type=OUTPUT, default="ragtrace-sweep", show_default=True, metavar="DIR")
@reading_options
def sweep(
    traces: tuple[str, ...],
    golden: str,
    span: str,
    chunk_range: str | None,
    current: float | None,
    propose: float | None,
    baseline: str | None,
    config_id: str | None,
    out: str,
    **options: Any,
) -> None:
    """Find the best confidence threshold from one run.

    \b
    Example:
      ragtrace sweep run.jsonl --golden golden.jsonl --current 0.6 --out sweep/
    """
    from ragtrace_evaluator.read.inputs import Inputs
    from ragtrace_evaluator.report.terminal import new_console, text_table
    from ragtrace_evaluator.score.requests import joined_cases
    from ragtrace_evaluator.sweep import run as sweeping
    from ragtrace_evaluator.sweep.report import COLUMNS, write_sweep

    reading, thresholds, warnings = take_reading(options), sweeping.steps(span, "--range"), list[str]()
    labels = Inputs(reading).golden(golden)
    requests = sweeping.requests_of(joined_cases(traces, labels, None, reading), labels, config_id, warnings)
    found = sweeping.sweep(requests, thresholds, current, warnings)
    joint = (
        sweeping.joint_sweep(requests, thresholds, sweeping.steps(chunk_range, "--chunk-range")) if chunk_range else []
    )
    found.best_joint = max(joint, key=lambda point: (point.f1, -(point.oos_fp_rate or 0)), default=None)
    if baseline is not None or propose is not None:
        if found.present is None:
            raise InputError("the gate needs the present threshold; give --current")
        now = found.present.point.threshold
        earlier = (
            sweeping.requests_of(joined_cases(baseline, labels, None, reading), labels, None, [])
            if baseline
            else requests
        )
        found.reasons = sweeping.regressions(
            sweeping.point(earlier, now), sweeping.point(requests, now if propose is None else propose)
        )
        found.reasons += sweeping.gaps(requests, labels, "run")
        found.reasons += sweeping.gaps(earlier, labels, "baseline") if baseline else []
        found.decision = "FAIL" if found.reasons else "PASS"
    write_sweep(found, requests, joint, Path(out))

    values = ([getattr(point, name) for name in COLUMNS] for point in found.points)
    new_console().print(
        text_table(
            COLUMNS, ([f"{row[0]:g}", *("n/a" if v is None else f"{v:.3f}" for v in row[1:])] for row in values), left=0
        ),
        "",
    )
    low, high = found.plateau.low, found.plateau.high
    click.echo(f"Best F1 {found.plateau.f1:.3f}, " + (f"at {low:g}" if low == high else f"from {low:g} to {high:g}"))
    if now_at := found.present:
        click.echo(
            f"The present threshold {now_at.point.threshold:g} is {now_at.position} the best: F1 {now_at.point.f1:.3f}"
        )
    if best := found.best_joint:
        click.echo(f"With a minimum chunk score: F1 {best.f1:.3f} at {best.threshold:g} and {best.min_chunk_score:g}")
    print_reading(reading)
    warn(found.warnings)
    click.echo("\n  - ".join([found.decision, *found.reasons]) if found.decision else f"Reports are in {out}")
    raise click.exceptions.Exit(int(found.decision == "FAIL"))
