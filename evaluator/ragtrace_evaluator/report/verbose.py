"""The whole evaluation in a terminal, in the order of the one screen."""

from collections.abc import Collection, Iterator

from rich.console import Console
from rich.text import Text

from ragtrace_evaluator.decide.evaluation import Evaluation, ScoredConfig
from ragtrace_evaluator.decide.summary import ConfigSummary, Summary
from ragtrace_evaluator.read.text import shortened
from ragtrace_evaluator.report import findings, groups, standings, views, what_if
from ragtrace_evaluator.report.escape import one_line, printable
from ragtrace_evaluator.report.terminal import (
    case_line,
    config_line,
    decision_line,
    group_lines,
    metric_cells,
    new_console,
    ranked_lines,
    styled,
    text_table,
    topic_lines,
)

_MOST_SLICES = 24
_MOST_CASES = 20


def show(evaluation: Evaluation, named: Collection[str]) -> None:
    console, summary = new_console(), evaluation.summary
    if summary.decision is not None:
        console.print(decision_line(summary))
        for reason in summary.reasons:
            console.print(f"  - {one_line(reason)}", soft_wrap=True)
    if ranking := summary.ranking:
        table = ranked_lines(ranking, console.width)
        for line in (ranking.verdict, "", standings.title(ranking), *table, *standings.notes(ranking)):
            console.print(line if isinstance(line, Text) else one_line(line), soft_wrap=True)
    for place, (name, scored) in enumerate(evaluation._configs.items()):
        if place or summary.decision or ranking:
            console.print()
        console.print(config_line(name, scored.summary, len(summary.configs) > 1))
        for text in _findings(scored.summary):
            console.print(one_line(text), soft_wrap=True)
        console.print()
        if (found := scored.summary.what_if) and found.curves:
            console.print(text_table(*what_if.table(found)), Text(what_if.caveat(found), "dim"))
            console.print()
        if sorting := scored.summary.evidence_groups:
            topics = topic_lines(sorting, 300) if sorting.topics else []
            rest = groups.rest(sorting, len(sorting.topics))
            for line in (*group_lines(sorting), one_line(groups.method(sorting)), *topics, *filter(None, [rest]), ""):
                console.print(line, soft_wrap=True)
        _show_metrics(scored, summary.baseline, named, console)
        _show_cases(scored, console)
        _show_slices(scored.summary, console)
        _show_checks(scored.summary, summary, console)
    if hint := groups.hint(summary):
        console.print(hint, style="dim", soft_wrap=True)


def _findings(summary: ConfigSummary) -> Iterator[str]:
    comparison = summary.comparison
    if comparison:
        yield f"Against {comparison.baseline}: {findings.change_counts(comparison)}"
    yield from (f"Cause: {text}" for text in findings.causes(summary))
    if summary.what_if and summary.what_if.best:
        yield f"What if: {summary.what_if.best}"
    if comparison:
        yield from (f"Changed {text}" for text in findings.version_changes(comparison))
        if comparison.outputs:
            yield f"Overlap with the baseline: {views.overlaps(comparison.outputs)}"
    if summary.failed_stages:
        yield f"First failed stage: {views.failed_stages(summary)}"


def _show_metrics(
    scored: ScoredConfig, baseline: ConfigSummary | None, named: Collection[str], console: Console
) -> None:
    if rows := [metric_cells(row) for row in views.metric_rows(scored, baseline, brief=True, named=named)]:
        console.print(text_table(list(rows[0]), [list(row.values()) for row in rows]), "")
    latencies = views.stage_latencies(scored.summary)
    if len(latencies) > 1:
        levels = sorted({level for found in latencies.values() for level in found})
        timings = [
            (stage, *(f"{found[p]:,.2f}" if p in found else "" for p in levels)) for stage, found in latencies.items()
        ]
        console.print(text_table(("latency, ms", *(f"p{level}" for level in levels)), timings), "")


def _show_cases(scored: ScoredConfig, console: Console) -> None:
    if rows := views.worst_rows(scored, _MOST_CASES):
        console.print("Worst cases", style="dim")
        for case in scored.cases(rows):
            console.print(case_line(case, 600), soft_wrap=True)
        if more := sum(scored.summary.outcomes.get(outcome, 0) for outcome in ("failed", "flagged")) - len(rows):
            console.print(f"and {more:,} more in cases.jsonl", style="dim")
        console.print()


def _show_slices(summary: ConfigSummary, console: Console) -> None:
    columns, found = views.slice_columns(summary)[:3], views.slice_rows(summary)
    rows: list[tuple[str | Text, ...]] = [
        (
            styled(f"{row.dimension}={row.value}", "FAIL" if row.missed else None),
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


def _show_checks(summary: ConfigSummary, overall: Summary, console: Console) -> None:
    if (judge := summary.judge) and (judge.scored or judge.failed):
        to_review = [
            f"  review {shortened(r.id, 40)}  risk {r.risk:.2f}  {shortened(r.claim or '', 80)}" for r in judge.review
        ]
        for text in (*views.judge_lines(judge), *to_review[:3], *views.judge_bill(overall)):
            console.print(printable(text).replace("\n", " "))
    for text in summary.skipped_checks:
        console.print(one_line(text), style="dim")
