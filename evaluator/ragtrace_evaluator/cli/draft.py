"""draft."""

import shlex
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ragtrace_evaluator.cli.base import OUTPUT, PATH, print_reading, progress, warn
from ragtrace_evaluator.cli.options import case_options, golden_option, provider_options, take_provider_settings
from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read.text import counted
from ragtrace_evaluator.report.escape import one_line

if TYPE_CHECKING:
    from ragtrace_evaluator.golden.draft.from_documents import Drafted
    from ragtrace_evaluator.golden.draft.sources import Sorted
    from ragtrace_evaluator.judge.llm.spending import Spending
    from ragtrace_evaluator.read.golden import GoldenCase
    from ragtrace_evaluator.read.lines import Reading
    from ragtrace_evaluator.score.options import Options

_REVIEW = 'Review each case in `ragtrace ui --golden {}`, or mend it in the file and set "reviewed" to true.'


@click.command()
@click.argument("sources", nargs=-1, required=True, type=PATH)
@click.option(
    "--out", type=OUTPUT, default="golden.jsonl", show_default=True, metavar="F.jsonl", help="Drafts are added to it."
)
@click.option("--model", "--judge", "model", metavar="SPEC", help="For documents: openai:MODEL or bedrock:MODEL.")
@click.option(
    "--cases",
    type=click.IntRange(min=1),
    default=50,
    show_default=True,
    metavar="N",
    help="How many drafts the sources should have, earlier ones included.",
)
@click.option("--dry-run", is_flag=True, help="Estimate the model's bill, and write nothing.")
@provider_options
@golden_option
@case_options
def draft(
    sources: tuple[str, ...], out: str, model: str | None, cases: int, dry_run: bool, golden: str | None, **options: Any
) -> None:
    """Draft golden cases, labelled by quotes, from documents or from traces.

    SOURCES are files, folders or globs. Markdown, text, HTML, PDF and corpus files need a --model. Traces need none.
    What --out holds stays as it is, and questions that are in it or in --golden are left out.

    \b
    Examples:
      ragtrace draft docs/ --out golden.jsonl --model openai:gpt-4o-mini --cases 40
      ragtrace draft traces/ --out golden.jsonl
    """
    from ragtrace_evaluator.golden.appending import known_cases
    from ragtrace_evaluator.golden.draft.sources import sort_sources
    from ragtrace_evaluator.judge.choose import is_hosted
    from ragtrace_evaluator.read.inputs import Inputs
    from ragtrace_evaluator.score.options import Options

    settings = take_provider_settings(options) | {"dry_run": dry_run}
    scoring = Options(**options)
    reading = scoring.new_reading()
    if model and not (is_hosted(model) and model.partition(":")[2]):
        # ragtrace.yaml may name a judge that cannot write, for the other commands.
        if click.get_current_context().get_parameter_source("model") is click.core.ParameterSource.COMMANDLINE:
            raise InputError(f"--model {model}: use openai:MODEL or bedrock:MODEL; traces need no model")
        model = None
    found = sort_sources(sources, [Path(name) for name in (out, golden) if name], reading)
    # ragtrace.yaml may name the very set that is yet to be drafted.
    golden = None if golden and Path(golden).resolve() == Path(out).resolve() else golden
    known = known_cases(Path(out), golden, Inputs(reading.fresh()))
    documents = [*found.documents, *found.corpora]
    if documents and model:
        if found.traces:
            reading.warn(f"passed over traces, such as {found.traces[0]}; draft from them without --model")
        _from_documents(found, model, settings, known, cases, Path(out), reading)
    elif found.traces:
        if documents:
            reading.warn(f"passed over documents, such as {documents[0]}; draft from them with --model")
        if model:
            reading.warn(f"{model} was not called: drafting from traces needs no model")
        _from_traces(found, scoring, known, cases, None if dry_run else Path(out), reading)
    else:
        raise InputError(
            f"{documents[0]}: drafting from documents needs --model openai:MODEL or bedrock:MODEL; "
            "for a local server, add --judge-base-url"
        )


def _from_documents(
    sources: "Sorted",
    model: str,
    settings: dict[str, Any],
    known: list["GoldenCase"],
    wanted: int,
    out: Path,
    reading: "Reading",
) -> None:
    from ragtrace_evaluator.golden.appending import append_cases
    from ragtrace_evaluator.golden.draft.from_documents import TRIES_PER_CASE, draft_from_documents
    from ragtrace_evaluator.golden.draft.passages import read_passages
    from ragtrace_evaluator.golden.draft.prompts import VERSION
    from ragtrace_evaluator.judge.llm.client import Client

    provider, _, name = model.partition(":")
    client = Client(provider, name, f"{model}/draft/{VERSION}", json_only=False, **settings)
    passages = read_passages(sources.documents, sources.corpora, reading)
    print_reading(reading)
    with progress("Drafting cases") as bar:
        found = draft_from_documents(passages, client, model, known, wanted, bar.advance)
    click.echo(f"Read {counted(found.passages, 'passage')} in {counted(found.documents, 'document')}.")
    spent = client.spending
    if client.is_dry_run:
        cost = "an unknown sum: give --judge-price" if spent.cost_usd is None else f"about ${spent.cost_usd:.4f}"
        click.echo(
            f"The model would get {counted(spent.calls, 'call')}, for {cost}. {spent.cached:,} replies are cached."
        )
        click.echo(
            f"That is if no draft is dropped: up to {TRIES_PER_CASE} are tried for a case. --judge-budget caps it."
        )
        return
    append_cases(out, found.cases)
    _print_drafted(found, spent, out)
    if (total := len(found.cases) + found.earlier) < wanted:
        why = found.stopped or "the passages or the tries ran out; raise --cases, add documents or try a stronger model"
        if not total:
            raise InputError(f"no case could be drafted: {why}")
        warn([f"{total:,} of the {wanted:,} cases that were asked for: {why}"])


def _print_drafted(found: "Drafted", spent: "Spending", out: Path) -> None:
    kinds = Counter(case["drafted"]["kind"] for case in found.cases)
    used = {source["document"] for case in found.cases for source in case["drafted"]["sources"]}
    line = f"Added {counted(len(found.cases), 'unreviewed case')} to {out}"
    if found.cases:
        line += f", on {counted(len(used), 'document')}: " + ", ".join(f"{n:,} {k}" for k, n in kinds.most_common())
    click.echo(one_line(line + f"; it had {found.earlier:,} from these documents already" * bool(found.earlier) + "."))
    click.echo(f"Dropped {counted(found.dropped.total(), 'draft')}{':' if found.dropped else '.'}")
    for reason, count in found.dropped.most_common(12):
        click.echo(f"{count:5,}  {one_line(reason)}")
    cost = "unknown" if spent.cost_usd is None else f"${spent.cost_usd:.4f}"
    click.echo(f"Model cost: {cost} for {counted(spent.calls, 'call')}; {spent.cached:,} replies were cached.")
    if found.cases:
        click.echo(one_line(_REVIEW.format(shlex.quote(str(out)))))


def _from_traces(
    sources: "Sorted", scoring: "Options", known: list["GoldenCase"], wanted: int, out: Path | None, reading: "Reading"
) -> None:
    from ragtrace_evaluator.golden.appending import append_cases
    from ragtrace_evaluator.golden.draft.from_traces import BIAS, draft_from_traces
    from ragtrace_evaluator.read.inputs import Inputs
    from ragtrace_evaluator.score.pipeline import evaluate_with

    # What came through a pipe is in a file of ours by now.
    names = [source.name if Path(source.name).is_file() else source.location for source in sources.traces]
    evaluation, again = evaluate_with(names, scoring, reading), Inputs(reading.fresh())
    corpus = None if scoring.corpus is None else again.corpus(scoring.corpus)
    traces = (trace for batch in again.traces(names).distinct_batches(again.reading) for trace in batch)
    found = draft_from_traces(evaluation, traces, corpus, known, wanted)
    if not found.questions:
        raise InputError(f"{sources.traces[0]}: no request has a usable question; record questions, unmasked and whole")
    print_reading(reading)
    if out is not None:
        append_cases(out, found.cases)
    quoted = sum("reference_texts" in case for case in found.cases)
    added = counted(len(found.cases), "unreviewed case")
    click.echo(
        (one_line(f"Added {added} to {out}") if out else f"Would add {added}, at no cost")
        + f", of {counted(found.questions, 'different question')}: {quoted:,} with quotes, "
        f"{len(found.cases) - quoted:,} for you to label."
    )
    click.echo(
        f"Left out: {found.earlier:,} in the set already, {counted(found.duplicates, 'duplicate')} in other words, "
        f"and {counted(found.unusable, 'request')} with no usable question."
    )
    if quoted:
        click.echo(f"Mind that {BIAS}.")
    elif found.cases:
        click.echo("Quotes need supported answers and the context's text: use capture='context' or --corpus.")
    if out and found.cases:
        click.echo(one_line(_REVIEW.format(shlex.quote(str(out)))))
