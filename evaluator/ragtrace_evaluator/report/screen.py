"""The evaluation on one screen of a terminal, the answer first."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

from rich.console import Console
from rich.text import Text

from ragtrace_evaluator.decide.evaluation import Evaluation, ScoredConfig
from ragtrace_evaluator.decide.summary import ConfigSummary, Summary
from ragtrace_evaluator.read.text import counted, shortened
from ragtrace_evaluator.report import findings, groups, standings, views
from ragtrace_evaluator.report.columns import column_notes
from ragtrace_evaluator.report.escape import one_line
from ragtrace_evaluator.report.terminal import (
    case_line,
    config_line,
    decision_line,
    group_lines,
    metric_cells,
    new_console,
    ranked_lines,
    topic_lines,
)

MOST_LINES = 40
_LOG_WIDTH = 80
# Who gets the lines, in turn: a part of the screen, and how many of its entries it may have by then.
_TURNS = (
    *(("winner", 1), ("ranked config", 6), ("ranking note", 2), ("reason", 1), ("warning", 2), ("config", 1)),
    *(("cause", 1), ("ranked config", 40), ("ranking note", 6), ("warning", 3), ("reason", 3), ("config", 4)),
    *(("cause", 1), ("warning", 6)),
    *(("change", 1), ("what-if", 1), ("stage", 1), ("metric", 3), ("case", 1), ("groups", 1)),
    *(("topic", 3), ("hint", 1), ("cause", 2), ("warning", 10)),
    *(("column note", 1), ("reason", 6), ("case", 2), ("config", 40), ("metric", 12), ("topic", 5)),
    *(("case", 3), ("warning", 40)),
    *(("reason", 40), ("cause", 4), ("metric", 40), ("column note", 4), ("skipped check", 3), ("case", 5)),
    *(("judge", 4), ("version", 1)),
)


@dataclass
class _Part:
    """Entries in order of urgency, of which the first `shown` are printed."""

    kind: str
    entries: list[Text]
    heading: list[Text] = field(default_factory=list)
    under: "_Part | None" = None
    """The config that it tells of, without whose line it would mislead."""
    total: int = 0
    """How many there are, where that is more than the entries."""
    shown: int = 0

    @property
    def left_out(self) -> int:
        return max(self.total, len(self.entries)) - self.shown

    def lines(self) -> list[Text]:
        lines = [*self.heading, *self.entries[: self.shown]] if self.shown else []
        if self.left_out and self.kind == "warning":
            more = counted(self.left_out, "more warning")
            lines.append(Text(f"warning: {more}; read them with --verbose before you rely on this", "yellow"))
        elif self.left_out and self.kind == "reason":
            lines.append(Text(f"  - and {self.left_out:,} more"))
        return lines


def show(evaluation: Evaluation, named: Collection[str], closing: Sequence[str], above: int = 0) -> None:
    """Print at most `MOST_LINES` lines, counting wrapped ones, the `closing` ones and those already `above`."""
    console, errors, summary = new_console(), new_console(stderr=True), evaluation.summary
    # A log's lines stay whole, for grep, but are counted as a narrow terminal would wrap them.
    width = console.width if console.is_terminal else _LOG_WIDTH
    parts = list(_parts(evaluation, named, width))
    ending = [Text(text) for text in closing]
    to_copy = [text for text in ending if text is ending[-1] or text.plain.startswith("  ragtrace ")]

    def screen() -> list[tuple[Console, Text]]:
        lines = [(console, decision_line(summary))] if summary.decision else []
        lines += [(errors if part.kind == "warning" else console, line) for part in parts for line in part.lines()]
        lines += [(console, line) for line in (Text(), _left_out(parts), *ending)]
        return lines if lines[0][1] else lines[1:]

    heights: dict[str, int] = {}

    def height(line: Text) -> int:
        if line.plain not in heights:
            heights[line.plain] = len(_wrapped(line, console, width))
        return heights[line.plain]

    for part in _turns(parts):
        part.shown += 1
        if sum(height(line) for _, line in screen()) > MOST_LINES - above:
            part.shown -= 1
    for stream, line in screen():
        # What closes the screen is a path or a command, which must survive being copied.
        whole = not stream.is_terminal or any(line is text for text in to_copy)
        for piece in [line] if whole else _wrapped(line, console, width):
            stream.print(piece, soft_wrap=True)


def _turns(parts: list[_Part]) -> Iterator[_Part]:
    """The part to lengthen next. Configs take turns, so that the first does not fill the screen."""
    for kind, most in _TURNS:
        same = [part for part in parts if part.kind == kind]
        if kind == "config":
            yield from (part for part in same[:most] if not part.shown)
            continue
        for place in range(most):
            for part in same:
                if part.shown == place < len(part.entries) and (part.under is None or part.under.shown):
                    yield part


def _wrapped(line: Text, console: Console, width: int) -> list[Text]:
    """Later lines of an indented entry hang under its first."""
    if line.cell_len <= width:
        return [line]
    indent = 4 if line.plain.startswith(" ") else 2
    first, *rest = line.wrap(console, max(width - indent, 10), overflow="fold")
    return [first, *(Text(" " * indent) + piece for piece in rest)]


def _parts(evaluation: Evaluation, named: Collection[str], width: int) -> Iterator[_Part]:
    summary = evaluation.summary
    if ranking := summary.ranking:
        header, *rows = ranked_lines(ranking, width)
        yield _Part("winner", [Text(one_line(ranking.verdict), "bold")])
        yield _Part("ranked config", rows, [Text(), _line("", standings.title(ranking)), header])
        yield _Part("ranking note", [_line("", text, "dim") for text in standings.notes(ranking)])
    reasons = [_line("  - ", text) for text in _reasons(summary)[:MOST_LINES]]
    yield _Part("reason", reasons, [Text()] if ranking else [], total=len(summary.reasons))
    warnings = _warnings(summary)
    warning = _Part("warning", [_line("warning: ", t, "yellow") for t in warnings[:MOST_LINES]], total=len(warnings))
    if summary.decision:
        yield warning
    order = ("FAIL", "CONDITIONAL_PASS", "PASS", None)
    configs = sorted(evaluation._configs.items(), key=lambda item: order.index(item[1].summary.decision))
    if ranking and len(configs) > 2:
        # The table has a line for each. What room is left goes to the one to take.
        names = [ranking.winner, *(row.config for row in ranking.configs)]
        first = next(name for name in names if name is not None and name in evaluation._configs)
        configs = [(first, evaluation._configs[first])]
    for place, (name, scored) in enumerate(configs):
        config = _Part("config", [config_line(name, scored.summary, len(summary.configs) > 1)], [Text()])
        yield config
        for part in _config_parts(scored, summary, named, width) if place < MOST_LINES else ():
            part.under = part.under or config
            yield part
    notes = column_notes(summary.columns_used, summary.columns_unused, most=4)
    yield _Part("column note", [Text(one_line(note), "dim") for note in notes])
    if hint := groups.hint(summary):
        yield _Part("hint", [Text(hint, "dim")])
    if not summary.decision:
        yield warning


def _config_parts(scored: ScoredConfig, overall: Summary, named: Collection[str], width: int) -> Iterator[_Part]:
    summary, comparison = scored.summary, scored.summary.comparison
    if comparison:
        yield _Part("change", [_line("", f"Against {comparison.baseline}: {findings.change_counts(comparison)}")])
    yield _Part("cause", [_line("Cause: ", text) for text in findings.causes(summary)])
    if summary.what_if and summary.what_if.best:
        yield _Part("what-if", [_line("What if: ", summary.what_if.best)])
    if comparison and comparison.versions_changed:
        yield _Part("version", [_line("Changed ", "; ".join(findings.version_changes(comparison)))])
    if summary.failed_stages:
        yield _Part("stage", [_line("First failed stage: ", views.failed_stages(summary))])
    if found := summary.evidence_groups:
        # All or nothing: some of the groups would read as all of them.
        *heading, last = group_lines(found)
        yield (sorting := _Part("groups", [last], [Text(), *heading]))
        title, *topics = topic_lines(found, width)
        yield _Part("topic", topics, [title], under=sorting)
    yield _metrics(scored, overall.baseline, named, width)
    rows = views.worst_rows(scored, 5)
    cases = [case_line(case, 2 * width - 28) for case in scored.cases(rows)] if rows else []
    total = summary.outcomes.get("failed", 0) + summary.outcomes.get("flagged", 0)
    yield _Part("case", cases, [Text(), Text("Worst cases", "dim")], total=total)
    if (judge := summary.judge) and (judge.scored or judge.failed):
        yield _Part(
            "judge", [_line("", text, "dim") for text in (*views.judge_lines(judge), *views.judge_bill(overall))]
        )
    yield _Part("skipped check", [_line("", text, "dim") for text in summary.skipped_checks])


def _metrics(scored: ScoredConfig, baseline: ConfigSummary | None, named: Collection[str], width: int) -> _Part:
    """A table that gives up its least needed columns before it wraps."""
    chosen = findings.key_metrics(scored, baseline, named)
    rows = [metric_cells(row) for row in chosen[:MOST_LINES]]
    widths = {name: max(len(name), *(row[name].cell_len for row in rows)) for name in (rows[0] if rows else ())}
    widths = {name: size for name, size in widths.items() if any(row[name] for row in rows)}

    def fits() -> bool:
        return sum(widths.values()) + 2 * (len(widths) - 1) <= width

    for name in ("95% interval", "n"):
        if not fits():
            widths.pop(name, None)
    between = "  " if fits() else " "

    def joined(cells: dict[str, Text]) -> Text:
        line = Text()
        for name, size in widths.items():
            gap = " " * (size - cells[name].cell_len)
            line += Text.assemble(*((cells[name], gap) if name in ("metric", "gate") else (gap, cells[name])), between)
        line.rstrip()
        return line

    header = joined({name: Text(name, "dim") for name in widths})
    total = sum(1 for _ in views.metric_rows(scored, baseline, brief=True, named=named))
    return _Part("metric", [joined(row) for row in rows], [Text(), header], total=total)


def _reasons(summary: Summary) -> list[str]:
    """Those that fail the gate come first, whichever config they are about."""
    failing = {
        text
        for name, config in summary.configs.items()
        for rule in config.gate
        if rule.critical and not rule.passed
        for text in (rule.message, f"{name}: {rule.message}")
    }
    return sorted(summary.reasons, key=lambda text: text not in failing)


def _warnings(summary: Summary) -> list[str]:
    """One of each kind before a second of any, so that a flood of one kind hides no other."""
    seen: Counter[str] = Counter()
    ranked = []
    said_of_candidates = {
        rest for name, _, rest in (t.partition(": ") for t in summary.warnings) if name in summary.configs
    }
    for text in dict.fromkeys(summary.warnings):
        subject, colon, rest = text.partition(": ")
        if summary.baseline and subject not in summary.configs and rest in said_of_candidates:
            continue
        kind = re.sub(r"'[^']*'|\S*[\d/.]\S*", "", rest if colon else text)[:40]
        # A remark on one row or column of a file says less about the verdict than one on the whole run.
        about_a_file = bool(colon) and subject not in summary.configs and bool(re.search(r"\.\w|, line", subject))
        ranked.append((seen[kind], about_a_file, text))
        seen[kind] += 1
    return [text for *_, text in sorted(ranked, key=lambda item: item[:2])]


def _left_out(parts: list[_Part]) -> Text:
    counts = dict.fromkeys(
        ("ranked config", "ranking note", "config", "cause", "topic", "metric", "case", "skipped check", "column note"),
        0,
    )
    for part in parts:
        if part.kind in counts:
            counts[part.kind] += part.left_out
    listed = ", ".join(counted(count, kind) for kind, count in counts.items() if count)
    return Text(f"Left out: {listed}. " * bool(listed) + "--verbose gives the rest.", "dim")


def _line(lead: str, text: str, style: str = "") -> Text:
    return Text.assemble((lead, "" if style else "bold"), shortened(one_line(text), 300), style=style)
