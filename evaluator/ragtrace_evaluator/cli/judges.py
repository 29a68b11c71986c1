"""calibrate and export."""

from pathlib import Path
from typing import Any

import click

from ragtrace_evaluator.cli.base import OUTPUT, PATH, Bar, print_reading, warn
from ragtrace_evaluator.cli.options import (
    corpus_option,
    golden_option,
    judge_options,
    reading_options,
    relevance_option,
    take_reading,
)
from ragtrace_evaluator.errors import InputError


@click.command()
@click.argument("labels", type=PATH)
@click.option(
    "--metric",
    type=click.Choice(["faithfulness", "answer_correctness", "context_sufficiency"]),
    help="What the labels are about.  [default: by the columns]",
)
@click.option("--out", type=OUTPUT, default="calibration.json", show_default=True, metavar="FILE")
@relevance_option
@reading_options
@judge_options
def calibrate(labels: str, metric: str | None, out: str, judge: Any, bar: Bar, **options: Any) -> None:
    """Hold a judge against people's labels, and find its best threshold.

    LABELS has question, answer and human_label (1 for a good answer), with contexts or a reference answer.
    For context_sufficiency it has question, contexts and human_label (1 if they can answer it).
    It may also be an earlier calibration, which is refitted from the rows that it kept.

    \b
    Example:
      ragtrace calibrate labels.csv --out calibration.json
      ragtrace score traces/ --calibration calibration.json
    """

    from ragtrace_evaluator.judge.calibrate import calibrate
    from ragtrace_evaluator.judge.choose import choose_rater, make_judge
    from ragtrace_evaluator.read.stored import stored_text
    from ragtrace_evaluator.read.text import shortened
    from ragtrace_evaluator.report.files import replacing
    from ragtrace_evaluator.report.terminal import new_console, text_table

    chosen: Any = make_judge(judge) if isinstance(judge, str) else judge
    # A `relevance` in ragtrace.yaml is meant for `score`, and must not change what is calibrated.
    is_typed = click.get_current_context().get_parameter_source("relevance") is click.core.ParameterSource.COMMANDLINE
    if (relevance := options.pop("relevance")) and (is_typed or metric == "context_sufficiency"):
        chosen, metric = choose_rater(relevance, None), metric or "context_sufficiency"
    if chosen is None:
        raise InputError("--judge none cannot be calibrated")
    reading = take_reading(options)
    found = calibrate(labels, chosen, metric, reading)
    bar.close()
    path = Path(out) if out.endswith(".json") else Path(out, "calibration.json")
    with replacing(path) as file:
        file.write(stored_text(found))

    print_reading(reading)
    words = {"answer_correctness": "correct", "context_sufficiency": "sufficient"}
    console, word = new_console(), words.get(found.metric, "unfaithful")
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
        (
            d.id,
            shortened((d.question or "") if word == "sufficient" else d.answer, 80),
            word if d.people_say else f"not {word}",
            f"{d.score:.2f}",
        )
        for d in found.disagreements
    ]
    if wrong:
        text = "question" if word == "sufficient" else "answer"
        console.print(text_table((f"disagreements ({len(wrong):,})", text, "people", "score"), wrong[:10], left=3), "")
    if found.n < 30:
        warn([f"{found.n} labels say little; label 100 or more"])
    click.echo(f"Wrote {path}. It holds the labelled questions, answers and contexts: guard it as you do them.")
    if word != "sufficient" and found.picked:
        drawn = found.n - found.picked
        rests = f"which rests on the {drawn:,} drawn at random" if drawn else "so there is none: label the random queue"
        click.echo(f"Picked labels ({found.picked:,}) help set the threshold.")
        click.echo(f"They are kept out of the bias correction, {rests}.")
    elif word != "sufficient":
        click.echo("Corrected rates hold only if these answers are a random sample of those you score.")


@click.command()
@click.argument("traces", nargs=-1, required=True, type=PATH)
@click.option("--layout", type=click.Choice(["ragas", "deepeval", "langsmith"]), required=True)
@click.option("--out", type=OUTPUT, required=True, metavar="FILE", help="A .jsonl, .json or .csv file.")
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
