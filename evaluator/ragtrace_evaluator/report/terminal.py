"""The evaluation as a terminal shows it."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ragtrace_evaluator.decide.evaluation import Evaluation, ScoredConfig
from ragtrace_evaluator.decide.summary import ConfigSummary
from ragtrace_evaluator.read.text import shortened
from ragtrace_evaluator.report import views
from ragtrace_evaluator.report.escape import one_line, printable

_STYLES = {"PASS": "green", "ok": "green", "better": "green", "CONDITIONAL_PASS": "yellow", "WARN": "yellow"}
_MOST_SLICES = 24


def new_console(stderr: bool = False) -> Console:
    """Markup is off, so that brackets in users' text are printed as they are."""
    console = Console(markup=False, emoji=False, highlight=False, stderr=stderr)
    if not console.is_terminal:
        console.width = max(console.width, 140)
    return console


def text_table(headers: Sequence[str], rows: Iterable[Sequence[str | Text]], left: int = 1) -> Table:
    """A table without its empty columns. The first `left` columns are text, and the rest mostly numbers."""
    filled = [list(row) for row in rows]
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True, header_style="dim")
    kept = [place for place in range(len(headers)) if any(str(row[place]) for row in filled)]
    for place in kept:
        is_text = place < left or headers[place] in ("gate", "failed at", "note")
        table.add_column(one_line(headers[place]), justify="left" if is_text else "right", overflow="fold")
    for row in filled:
        table.add_row(*(cell if isinstance(cell := row[place], Text) else Text(one_line(cell)) for place in kept))
    return table


def show(evaluation: Evaluation, console: Console) -> None:
    summary = evaluation.summary
    for name, scored in evaluation._configs.items():
        title = f"{name} against {summary.comparison.baseline}" if summary.comparison else name
        console.print(Text.assemble("\n", (one_line(title), "bold"), f": {views.case_counts(scored.summary)}\n"))
        _show_metrics(scored, summary.baseline, console)
        _show_slices(scored.summary, console)
        _show_failures(scored, console)
        if (judge := scored.summary.judge) and (judge.scored or judge.failed):
            to_review = [
                f"  review {shortened(r.id, 40)}  risk {r.risk:.2f}  {shortened(r.claim or '', 80)}"
                for r in judge.review
            ]
            for text in (*views.judge_lines(judge), *to_review[:3], *views.judge_bill(summary)):
                console.print(printable(text).replace("\n", " "))
        for text in scored.summary.skipped_checks:
            console.print(one_line(text), style="dim")
    if summary.decision is not None:
        console.print()
        console.print(summary.decision, style=f"bold {_STYLES.get(summary.decision, 'red')}")
        for reason in summary.reasons:
            console.print(f"  - {one_line(reason)}")


def _styled(text: str, word: str | None) -> Text:
    return Text(one_line(text), _STYLES.get(word, "red") if word else "")


def _show_metrics(scored: ScoredConfig, baseline: ConfigSummary | None, console: Console) -> None:
    rows = [
        (
            row.metric.name,
            row.value,
            Text(row.interval, "dim"),
            row.sample,
            row.baseline,
            _styled(row.change, row.delta.verdict if row.delta else None),
            _styled(f"{row.status} {row.threshold}", row.status),
        )
        for row in views.metric_rows(scored, baseline, brief=True)
    ]
    console.print(text_table(("metric", "value", "95% interval", "n", "baseline", "change", "gate"), rows), "")
    latencies = views.stage_latencies(scored.summary)
    if len(latencies) > 1:
        levels = sorted({level for found in latencies.values() for level in found})
        timings = [
            (stage, *(f"{found[p]:,.2f}" if p in found else "" for p in levels)) for stage, found in latencies.items()
        ]
        console.print(text_table(("latency, ms", *(f"p{level}" for level in levels)), timings), "")


def _show_slices(summary: ConfigSummary, console: Console) -> None:
    columns, found = views.slice_columns(summary)[:3], views.slice_rows(summary)
    rows: list[tuple[str | Text, ...]] = [
        (
            _styled(f"{row.dimension}={row.value}", "FAIL" if row.missed else None),
            f"{row.found.cases:,}",
            *map(row.cell, columns),
            row.failures,
        )
        for row in found[:_MOST_SLICES]
    ]
    if rows:
        console.print(text_table(("slice", "cases", *columns, "failed at"), rows))
        if len(found) > len(rows):
            console.print(f"and {len(found) - len(rows)} more slices in summary.json", style="dim")
        console.print()


def _show_failures(scored: ScoredConfig, console: Console) -> None:
    summary = scored.summary
    if comparison := summary.comparison:
        console.print(
            f"{comparison.improved:,} improved, {comparison.regressed:,} regressed, {comparison.unchanged:,} unchanged"
        )
        if comparison.new_failures:
            console.print(f"New failures come from: {views.stage_counts(comparison.new_failures)}")
        if comparison.outputs:
            console.print(f"Overlap with the baseline: {views.overlaps(comparison.outputs)}")
        for key, change in comparison.versions_changed.items():
            console.print(
                one_line(
                    f"Changed {key}: {', '.join(change.baseline) or 'none'} -> {', '.join(change.candidate) or 'none'}"
                )
            )
    if summary.failed_stages:
        console.print(f"First failed stage: {views.stage_counts(summary.failed_stages)}")
    for case in scored.cases(views.failed_rows(scored, 5)) if len(scored.table.details) else ():
        name, evidence = one_line(shortened(case.name, 40)), one_line(case.evidence)
        console.print(Text.assemble(f"  {name}  ", (case.first_failed_stage, "red"), f"  {evidence}"))
