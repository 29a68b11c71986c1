"""calibrate and export."""

from pathlib import Path
from typing import Any

import click

from ragtrace_evaluator.cli.base import PATH, Bar, print_reading, warn
from ragtrace_evaluator.cli.options import corpus_option, golden_option, judge_options, reading_options, take_reading
from ragtrace_evaluator.errors import InputError


@click.command()
@click.argument("labels", type=PATH)
@click.option(
    "--metric",
    type=click.Choice(["faithfulness", "answer_correctness"]),
    help="What the labels are about.  [default: by the columns]",
)
@click.option("--out", type=PATH, default="calibration.json", show_default=True, metavar="FILE")
@reading_options
@judge_options
def calibrate(labels: str, metric: str | None, out: str, judge: Any, bar: Bar, **options: Any) -> None:
    """Hold a judge against people's labels, and find its best threshold.

    LABELS has question, answer and human_label (1 for a good answer), with contexts or a reference answer.
    It may also be an earlier calibration, which is refitted from the rows that it kept.

    \b
    Example:
      ragtrace calibrate labels.csv --out calibration.json
      ragtrace score traces/ --calibration calibration.json
    """

    from ragtrace_evaluator.judge.calibrate import calibrate
    from ragtrace_evaluator.judge.choose import make_judge
    from ragtrace_evaluator.read.stored import stored_text
    from ragtrace_evaluator.read.text import shortened
    from ragtrace_evaluator.report.files import replacing
    from ragtrace_evaluator.report.terminal import new_console, text_table

    if (chosen := make_judge(judge) if isinstance(judge, str) else judge) is None:
        raise InputError("--judge none cannot be calibrated")
    reading = take_reading(options)
    found = calibrate(labels, chosen, metric, reading)
    bar.close()
    path = Path(out) if out.endswith(".json") else Path(out, "calibration.json")
    with replacing(path) as file:
        file.write(stored_text(found))

    print_reading(reading)
    console, word = new_console(), "correct" if found.metric == "answer_correctness" else "unfaithful"
    console.print(
        f"{found.judge} on {found.metric}: {found.n:,} answers, and {found.not_judged:,} refusals or not judged\n"
    )
    rows = [
        (
            name,
            f"{a.threshold:.3f}",
            f"{a.agreement:.3f}",
            "n/a" if a.kappa is None else f"{a.kappa:.3f}",
            *map(str, (a.true_positives, a.false_positives, a.false_negatives, a.true_negatives)),
        )
        for name, a in (("default", found.default), ("best", found.best), ("best, held out", found.held_out))
    ]
    headers = ("", "threshold", "agreement", "kappa", f"both: {word}", "only judge", "only people", "neither")
    console.print(text_table(headers, rows), "")
    wrong = [
        (d.id, shortened(d.answer, 80), word if d.people_say else f"not {word}", f"{d.score:.2f}")
        for d in found.disagreements
    ]
    if wrong:
        console.print(
            text_table((f"disagreements ({len(wrong):,})", "answer", "people", "score"), wrong[:10], left=3), ""
        )
    if found.n < 30:
        warn([f"{found.n} labels say little; label 100 or more"])
    click.echo(f"Wrote {path}. It holds the labelled questions, answers and contexts: guard it as you do them.")
    click.echo("Corrected rates hold only if these answers are a random sample of those you score.")


@click.command()
@click.argument("traces", nargs=-1, required=True, type=PATH)
@click.option("--layout", type=click.Choice(["ragas", "deepeval", "langsmith"]), required=True)
@click.option("--out", type=PATH, required=True, metavar="FILE", help="A .jsonl, .json or .csv file.")
@golden_option
@corpus_option
@reading_options
def export(
    traces: tuple[str, ...], layout: str, out: str, golden: str | None, corpus: tuple[str, ...] | None, **options: Any
) -> None:
    """Write cases in the columns of Ragas, DeepEval or LangSmith.

    \b
    Example:
      ragtrace export traces/ --golden golden.jsonl --corpus corpus.jsonl --layout ragas --out ragas.jsonl
    """
    from ragtrace_evaluator.read.text import counted
    from ragtrace_evaluator.report.export import export
    from ragtrace_evaluator.score.requests import joined_cases

    reading = take_reading(options)
    written = export(joined_cases(traces, golden, corpus, reading, Path(out)), layout, Path(out))
    print_reading(reading)
    click.echo(f"Wrote {counted(written, 'case')} to {out}")
