"""One request's path through the pipeline, for the terminal."""

from rich.console import Console
from rich.padding import Padding
from rich.text import Text

from ragtrace_evaluator.read.text import shortened
from ragtrace_evaluator.report.escape import one_line, printable
from ragtrace_evaluator.report.request_view import ChunkView, RequestView
from ragtrace_evaluator.report.terminal import styled, text_table

_ASIDE_CHARS = 200


def show_request(view: RequestView, console: Console) -> None:
    case = view.case
    verdict = styled(view.verdict, case.outcome)
    console.print(Text.assemble("\n", (one_line(case.name), "bold"), f" in {one_line(case.config_id)}: ", verdict))
    expected, rated = case.expected_answer, case.feedback
    cost = case.metrics.get("cost_per_request_usd")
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
        ("Evidence", view.finding),
        *view.diagnosis,
        *(("Claim", f"{claim.verdict}: {claim.text} [{', '.join(claim.cited)}]") for claim in case.claims or ()),
        (
            "Latency, ms",
            ", ".join(f"{stage} {ms:g}" for stage, ms in (case.latency_ms or {}).items() if ms is not None),
        ),
        ("Cost, USD", None if cost is None else f"{cost:.6f}"),
        ("Feedback", rated and ": ".join(filter(None, (rated.rating, rated.reason, rated.comment)))),
    ]
    table = text_table(
        ("", ""), [(Text(name, "dim"), str(value)) for name, value in facts if value not in (None, "")], left=2
    )
    table.show_header = False
    console.print(table)
    if view.chunks:
        stages = (stage.name if stage.size is None else f"{stage.name} ({stage.size})" for stage in view.stages)
        console.print()
        console.print(text_table(("chunk", *stages, "note"), map(_row, view.chunks)))
        _show_texts(view, console)


def _row(chunk: ChunkView) -> list[str | Text]:
    path = chunk.path
    notes = [note for note in ("required" * path.required, "cited" * path.cited, path.problem) if note]
    name = Text(one_line(path.chunk_id), "red" if path.problem else "bold" if path.required else "")
    return [name, *(str(rank or "-") for rank in chunk.ranks), ", ".join(notes)]


def _show_texts(view: RequestView, console: Console) -> None:
    notes = {chunk.note for chunk in view.chunks}
    for chunk in view.chunks:
        note = chunk.note if len(notes) > 1 else None
        if chunk.text is None and note is None:
            continue
        text = Text.assemble(*((printable(piece.text), "underline" * bool(piece.claims)) for piece in chunk.pieces))
        if chunk.is_aside:
            text = Text(shortened(one_line(chunk.text or ""), _ASIDE_CHARS), "dim")
        name, remarks = one_line(chunk.path.chunk_id), one_line(" · ".join(filter(None, (chunk.origin, note))))
        console.print(Text.assemble("\n", (name, "bold"), (remarks and f"  {remarks}", "dim")))
        if text:
            console.print(Padding(text, (0, 0, 0, 2), expand=False))
    if len(notes) == 1 and (shared := notes.pop()):
        console.print(Text(f"\n{shared}", "dim"))
