"""report.md: short enough for a pull-request comment, with the long tables folded."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TextIO

from ragtrace_evaluator.decide.evaluation import Evaluation, ScoredConfig
from ragtrace_evaluator.decide.gate import formatted
from ragtrace_evaluator.decide.summary import ConfigSummary, EvidenceGroups, Summary
from ragtrace_evaluator.measure.metric import DECLARED
from ragtrace_evaluator.measure.operations import LATENCY
from ragtrace_evaluator.read.text import shortened
from ragtrace_evaluator.report import findings, groups, standings, views, what_if
from ragtrace_evaluator.report.escape import markdown
from ragtrace_exporters.sensitive import mask_pii

# GitHub refuses a comment of more than 65,536 characters.
_MOST_CHARS = 60_000
_MOST_CASES = 15
_MOST_ROWS = 40


def write(evaluation: Evaluation, file: TextIO) -> None:
    summary = evaluation.summary
    text = ""
    for block in _blocks(evaluation):
        if len(text) + len(block) > _MOST_CHARS:
            text += "Cut short to fit a comment; report.html has the rest.\n\n"
            break
        text += block + "\n\n"
    file.write(text + _run(summary) + "\n")


def _blocks(evaluation: Evaluation) -> Iterator[str]:
    summary = evaluation.summary
    found = summary.decision or findings.outcome_counts(summary.configs.values())
    yield f"# RAG evaluation report: {found}" if found else "# RAG evaluation report"
    yield findings.advice(summary)
    if ranking := summary.ranking:
        rows = standings.cells(ranking)
        yield f"## {markdown(standings.title(ranking))}"
        yield markdown(ranking.verdict)
        yield _table(list(rows[0]), (list(row.values()) for row in rows))
        yield from map(markdown, standings.notes(ranking))
    for items in (summary.reasons, [f"Warning: {text}" for text in summary.warnings]):
        if items:
            yield _bullets(items)
    for name, scored in evaluation._configs.items():
        against = f" against {markdown(summary.comparison.baseline)}" if summary.comparison else ""
        yield f"## Config {markdown(name)}{against}"
        yield from _config(scored, summary.baseline)
    if hint := groups.hint(summary):
        yield markdown(hint)


def _config(scored: ScoredConfig, baseline: ConfigSummary | None) -> Iterator[str]:
    summary = scored.summary
    comparison = summary.comparison
    yield from _findings(summary)
    if summary.evidence_groups:
        yield from _groups(summary.evidence_groups)
    yield "### Key metrics"
    yield _metrics(findings.key_metrics(scored, baseline))
    yield from _cases(scored)
    yield _folded("All metrics", _metrics(views.metric_rows(scored, baseline, brief=True)))
    if summary.gate:
        rules = sorted(summary.gate, key=lambda rule: rule.passed)[:_MOST_ROWS]
        notes = {"UNSURE": " (may be noise)", "WARN": " (not critical)"}
        ticks = (
            f"- [{'x' if r.passed else ' '}] {markdown(r.rule)}{notes.get(views.rule_status(r), '')}" for r in rules
        )
        yield _folded("Release gate", "\n".join(ticks))
    if comparison and comparison.outputs and comparison.outputs.most_changed:
        changed = ((item.id, item.question or "", item.what) for item in comparison.outputs.most_changed[:10])
        yield _folded("Requests that changed most", _table(("Case", "Question", "Change"), changed))
    if (judge := summary.judge) and (judge.scored or judge.failed):
        yield "### Judge"
        yield _bullets(views.judge_lines(judge))
        if judge.review:
            yield _table(
                ("To review", "Risk", "Claim"), ((r.id, f"{r.risk:.2f}", r.claim or "") for r in judge.review[:10])
            )

    columns = views.slice_columns(summary)
    if slices := views.slice_rows(summary)[:_MOST_ROWS]:
        rows = ((f"{r.dimension}={r.value}", str(r.found.cases), *map(r.cell, columns), r.failures) for r in slices)
        yield _folded("Results by tag and difficulty", _table(("Slice", "Cases", *columns, "Main failures"), rows))
    if costs := "\n\n".join(_latency_and_cost(scored)):
        yield _folded("Latency and cost", costs)
    if summary.versions:
        versions = ((key, ", ".join(values)) for key, values in summary.versions.items())
        yield _folded("Versions", _table(("Part", "Version"), versions))
    if summary.skipped_checks:
        yield _folded("Known limitations: checks that were skipped", _bullets(summary.skipped_checks))


def _findings(summary: ConfigSummary) -> Iterator[str]:
    counts = "; ".join(filter(None, (views.case_counts(summary), findings.outcome_counts([summary]))))
    failed = f" First failed stage: {views.failed_stages(summary)}." if summary.failed_stages else ""
    yield markdown(f"{counts}.{failed}")
    if comparison := summary.comparison:
        yield "### What changed"
        lines = [findings.change_counts(comparison), *findings.causes(summary)]
        lines += [text.replace(" -> ", " → ") for text in findings.version_changes(comparison)]
        if comparison.outputs:
            lines.append(f"Overlap with the baseline: {views.overlaps(comparison.outputs)}")
        yield _bullets(lines)
    if (found := summary.what_if) and found.curves:
        yield "### What if"
        if found.best:
            yield markdown(found.best)
        yield _table(*what_if.table(found))
        yield what_if.caveat(found)


def _groups(found: EvidenceGroups) -> Iterator[str]:
    yield f"### {groups.TITLE}"
    rows = ((row.title, f"{row.requests:,}", row.share, row.look_at) for row in groups.rows(found))
    yield _table(("Group", "Requests", "Share", "Look at"), rows)
    yield markdown(groups.method(found))
    if topics := found.topics[:_MOST_CASES]:
        yield f"### {groups.TOPICS_TITLE}"
        listed = ((t.name, groups.asked(t, found), mask_pii(" · ".join(t.examples))) for t in topics)
        yield _table(("Topic", "Requests with missing evidence", "Examples"), listed)
        yield f"{groups.rest(found, len(topics))} {groups.TOPICS_NOTE}".strip()


def _metrics(rows: Iterable[views.MetricRow]) -> str:
    return _table(
        ("Metric", "Current", "95% interval", "n", "Baseline", "Change", "Threshold", "Status"),
        ((r.metric.name, r.value, r.interval, r.sample, r.baseline, r.change, r.threshold, r.status) for r in rows),
    )


def _cases(scored: ScoredConfig) -> Iterator[str]:
    cases = list(scored.cases(views.worst_rows(scored, _MOST_CASES)))
    if not cases:
        return
    yield "### Worst cases"
    yield _table(
        ("Case", "Question", "Expected", "Actual", "Change", "Outcome", "Evidence", "Root cause", "Owner"),
        (
            (
                c.name,
                c.question or "",
                shortened(str(c.expected_answer or c.expected_behavior or ""), 80),
                # This file is made to be posted, and the answer of a failed case may be the very leak.
                "" if c.first_failed_stage == "admissibility" else shortened(mask_pii(c.answer or ""), 80),
                c.change or "",
                findings.outcome_of(c),
                c.evidence or "",
                c.root_cause or "",
                str((c.metadata or {}).get("owner") or ""),
            )
            for c in cases
        ),
    )


def _latency_and_cost(scored: ScoredConfig) -> Iterator[str]:
    if latencies := views.stage_latencies(scored.summary):
        rows = ((stage, *(f"{f[p]:,.2f}" if p in f else "" for p in (50, 95, 99))) for stage, f in latencies.items())
        yield _table(("Stage", "p50, ms", "p95, ms", "p99, ms"), rows)
    cost = DECLARED["cost_per_request_usd"]
    for title, column in (("Slowest", LATENCY), ("Dearest", cost.name)):
        if cases := list(scored.cases(views.highest(scored, column))):
            values = [case.metrics.get(column) for case in cases]
            shown = [formatted(cost, value) if column == cost.name else f"{value:,.1f} ms" for value in values]
            yield _table(
                (title, "Question", ""), ((c.name, c.question or "", v) for c, v in zip(cases, shown, strict=True))
            )


def _run(summary: Summary) -> str:
    run = summary.run
    lines = [
        f"Run {run.id} at {run.time}",
        f"Git commit {run.git_commit or 'unknown'}",
        f"ragtrace {run.ragtrace_version}",
    ]
    lines += views.judge_bill(summary)
    lines += [f"{item.role}: {shortened(item.path, 120)}, {item.checksum}" for item in run.inputs[:12]]
    return _folded("Run and inputs", _bullets(lines))


def _table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    filled = list(rows)
    kept = [place for place in range(len(headers)) if any(row[place] for row in filled)]
    lines = [[markdown(shortened(row[place], 240)) for place in kept] for row in (headers, *filled)]
    lines.insert(1, ["---"] * len(kept))
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines) if kept else "Nothing could be measured."


def _bullets(items: Iterable[str]) -> str:
    return "\n".join(f"- {markdown(shortened(item, 400))}" for item in list(items)[:_MOST_ROWS])


def _folded(title: str, body: str) -> str:
    return f"<details><summary>{title}</summary>\n\n{body}\n\n</details>"
