"""The console, and the pieces that whatever is printed on it shares."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console, ConsoleOptions, ConsoleRenderable, RenderHook, RenderResult
from rich.segment import Segment
from rich.table import Table
from rich.text import Text

from ragtrace_evaluator.decide.summary import ConfigSummary, EvidenceGroups, Ranking, Summary
from ragtrace_evaluator.diagnose.result import CaseResult
from ragtrace_evaluator.read.text import shortened
from ragtrace_evaluator.report import findings, groups, standings, views
from ragtrace_evaluator.report.escape import one_line

_COLOURS = {
    **dict.fromkeys(("PASS", "ok", "better", "passed"), "green"),
    **dict.fromkeys(("CONDITIONAL_PASS", "WARN", "UNSURE", "flagged"), "yellow"),
    "unchecked": "dim",
}


class _Trimmed:
    """Without the spaces that rich pads lines with."""

    def __init__(self, inner: ConsoleRenderable) -> None:
        self._inner = inner

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        for line in Segment.split_lines(console.render(self._inner, options)):
            while line and not line[-1].text.strip():
                line.pop()
            yield from (*line[:-1], *(Segment(last.text.rstrip(), last.style) for last in line[-1:]), Segment.line())


class _Trimming(RenderHook):
    def process_renderables(self, renderables: list[ConsoleRenderable]) -> list[ConsoleRenderable]:
        return [_Trimmed(item) for item in renderables]


def new_console(stderr: bool = False) -> Console:
    """Markup is off, so that brackets in users' text are printed as they are."""
    console = Console(markup=False, emoji=False, highlight=False, stderr=stderr)
    console.push_render_hook(_Trimming())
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


def styled(text: str, word: str | None) -> Text:
    """In the colour of a decision, a status or an outcome."""
    return Text(one_line(text), _COLOURS.get(word, "red") if word else "")


def decision_line(summary: Summary) -> Text:
    line = Text.assemble(styled(summary.decision or "", summary.decision), f"  {findings.advice(summary)}")
    line.stylize("bold")
    return line


def config_line(name: str, summary: ConfigSummary, with_decision: bool) -> Text:
    counts = [styled(f"{count:,} {outcome}", outcome) for outcome, count in findings.outcomes([summary]).items()]
    line = Text.assemble((one_line(shortened(name, 60)), "bold"), f": {views.case_counts(summary)}")
    if counts:
        line += Text("; ") + Text(", ").join(counts)
    if with_decision and summary.decision:
        line += Text("  ") + styled(summary.decision, summary.decision)
    return line


def case_line(case: CaseResult, longest: int) -> Text:
    name, verdict = one_line(shortened(case.name, 32)), findings.verdict_on(case)
    evidence, room = one_line(findings.evidence_on(case)), max(longest - len(name) - len(verdict), 40)
    # Whole clauses, where there are any: half of one can say the opposite.
    clauses = evidence[: room + 1].rpartition("; ")[0] if len(evidence) > room else evidence
    evidence = clauses if len(clauses) > room // 2 else shortened(evidence, room)
    return Text.assemble(f"  {name}  ", styled(verdict, case.outcome), f"  {evidence}")


def group_lines(found: EvidenceGroups) -> list[Text]:
    rows = groups.rows(found)
    digits = max(len(f"{row.requests:,}") for row in rows)
    lines = [Text(f"  {row.requests:>{digits},} {row.share:>4}  {row.title}") for row in rows]
    return [Text(f"{groups.TITLE} (an estimate)", "dim"), *lines]


def topic_lines(found: EvidenceGroups, longest: int) -> list[Text]:
    """The title, and a line for each topic."""
    lines = [Text(f"{groups.TOPICS_TITLE}: questions with missing evidence, most asked first", "dim")]
    for topic in found.topics:
        asked = groups.asked(topic, found).rjust(len(groups.asked(found.topics[0], found)))
        line = Text.assemble(f"  {asked}  ", (one_line(topic.name), "bold"), f": {one_line(topic.examples[0])}")
        line.truncate(longest, overflow="ellipsis")
        lines.append(line)
    return lines


def ranked_lines(ranking: Ranking, width: int) -> list[Text]:
    """The header and a line for each config. Columns go, and then names shorten, before a line wraps."""
    rows = [{name: Text(one_line(cell)) for name, cell in row.items()} for row in standings.cells(ranking)]
    widths = {name: max(len(name), *(row[name].cell_len for row in rows)) for name in rows[0]}

    def excess(gap: int) -> int:
        return sum(widths.values()) + gap * (len(widths) - 1) - width

    for name in ("95% interval", *["chars"] * ("tokens" in widths)):
        if excess(2) > 0:
            widths.pop(name, None)
    gap = 2 if excess(2) <= 0 else 1
    room = widths["config"] - max(excess(gap), 0)
    for row, standing in zip(rows, ranking.configs, strict=True):
        if row["config"].cell_len > room:
            row["config"] = Text(one_line(standings.name_of(standing, max(room - 11 * standing.is_baseline, 13))))
        row["config"].stylize("bold" if standing.config == ranking.winner else "")
        if "gate" in row:
            row["gate"] = styled(row["gate"].plain, standing.decision)
    widths["config"] = max(len("config"), *(row["config"].cell_len for row in rows))
    lines = []
    for row in ({name: Text(name, "dim") for name in widths}, *rows):
        for name, size in widths.items():
            row[name].align("left" if name in standings.TEXT_COLUMNS else "right", size)
        lines.append(Text(" " * gap).join(row[name] for name in widths))
        lines[-1].rstrip()
    return lines


def metric_cells(row: views.MetricRow) -> dict[str, Text]:
    return {
        "metric": Text(one_line(row.metric.name)),
        "value": Text(row.value),
        "95% interval": Text(row.interval, "dim"),
        "n": Text(row.sample),
        "baseline": Text(row.baseline),
        "change": styled(row.change, row.delta.verdict if row.delta else None),
        "gate": styled(f"{row.status} {row.threshold}", row.status),
    }
