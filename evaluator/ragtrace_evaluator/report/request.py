"""One request's path through the pipeline, for the terminal."""

from rich.console import Console
from rich.text import Text

from ragtrace_evaluator.diagnose.result import CaseResult, ChunkPath
from ragtrace_evaluator.report import findings, groups
from ragtrace_evaluator.report.escape import one_line
from ragtrace_evaluator.report.terminal import styled, text_table


def show_case(case: CaseResult, console: Console) -> None:
    verdict = styled(findings.outcome_of(case), case.outcome)
    console.print(Text.assemble("\n", (one_line(case.name), "bold"), f" in {one_line(case.config_id)}: ", verdict))
    expected = case.expected_answer
    cost = case.metrics.get("cost_per_request_usd")
    sufficiency = case.metrics.get("context_sufficiency")
    facts = [
        ("Trace", case.trace_id),
        *((f"Earlier, {turn.role}", turn.content) for turn in case.history),
        ("Question", case.question),
        ("Answer", case.answer),
        ("Expected", " / ".join(expected) if isinstance(expected, list) else expected),
        *(
            (f"Required {label.kind}", label.text + ("" if label.share is None else f" ({label.share:.0%} arrived)"))
            for label in case.labels
        ),
        ("Behaviour", case.observed_behavior if case.observed_behavior != "answer" else None),
        ("Confidence", case.confidence),
        ("Evidence", findings.evidence_on(case)),
        ("Group (estimate)", case.evidence_group and groups.title_of(case.evidence_group)),
        ("Sufficiency (estimate)", None if sufficiency is None else f"{sufficiency:.2f}"),
        ("Likely cause", case.root_cause),
        ("Try first", case.try_first),
        *(("Violation", violation.message) for violation in case.violations[1:]),
        *(("Claim", f"{claim.verdict}: {claim.text} [{', '.join(claim.cited)}]") for claim in case.claims or ()),
        (
            "Latency, ms",
            ", ".join(f"{stage} {ms:g}" for stage, ms in (case.latency_ms or {}).items() if ms is not None),
        ),
        ("Cost, USD", None if cost is None else f"{cost:.6f}"),
        *(("Warning", text) for text in case.warnings or ()),
    ]
    table = text_table(
        ("", ""), [(Text(name, "dim"), str(value)) for name, value in facts if value not in (None, "")], left=2
    )
    table.show_header = False
    console.print(table)
    if case.chunks:
        lanes = list(dict.fromkeys(lane for chunk in case.chunks for lane in chunk.lanes or ()))
        headers = ("chunk", *lanes, *(f"{stage} ({size})" for stage, size in case.sizes.items()), "note")
        console.print()
        console.print(text_table(headers, [_row(chunk, lanes, list(case.sizes)) for chunk in case.chunks]))


def _row(chunk: ChunkPath, lanes: list[str], stages: list[str]) -> list[str | Text]:
    ranks = [*((chunk.lanes or {}).get(lane) for lane in lanes), *(getattr(chunk, stage) for stage in stages)]
    notes = [note for note in ("required" * chunk.required, "cited" * chunk.cited, chunk.problem) if note]
    name = Text(one_line(chunk.chunk_id), "red" if chunk.problem else "bold" if chunk.required else "")
    return [name, *(str(rank or "-") for rank in ranks), ", ".join(notes)]
