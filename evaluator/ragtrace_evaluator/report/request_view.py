"""The one view of a request, which the workbench, `show` and report.html all draw."""

from collections.abc import Iterator

from msgspec import Struct

from ragtrace_evaluator.diagnose.result import CaseResult, ChunkPath
from ragtrace_evaluator.measure.case import CheckedClaim
from ragtrace_evaluator.read.corpus import Corpus
from ragtrace_evaluator.report import findings, groups
from ragtrace_evaluator.report.chunk_text import RecordedChunks
from ragtrace_evaluator.report.marks import Piece, Searched, pieces
from ragtrace_evaluator.report.waterfall import Waterfall, waterfall_of
from ragtrace_exporters.contract import Trace


class Evidence(Struct, gc=False):
    """Offsets in the characters of the chunk's text."""

    chunk_id: str
    start: int
    end: int


class ClaimView(Struct, gc=False):
    number: int
    claim: CheckedClaim
    evidence: list[Evidence]
    """Empty when the check named no passage, or the chunk's text is not at hand."""


class ChunkView(Struct, gc=False):
    path: ChunkPath
    ranks: list[int | None]
    """One for each of `RequestView.stages`."""
    text: str | None
    pieces: list[Piece]
    note: str | None
    origin: str | None
    is_aside: bool
    """It had no part in the answer, and no label asks for it."""


class Stage(Struct, gc=False):
    name: str
    size: int | None
    """None for a lane."""


class RequestView(Struct, gc=False):
    trace: Trace
    case: CaseResult
    verdict: str
    finding: str
    diagnosis: list[tuple[str, str]]
    """Facts by name. The name of an estimate says that it is one."""
    answer: list[Piece]
    claims: list[ClaimView]
    stages: list[Stage]
    chunks: list[ChunkView]
    waterfall: Waterfall


def view_of(trace: Trace, case: CaseResult, corpus: Corpus | None) -> RequestView:
    recorded = RecordedChunks(trace, corpus)
    texts = {path.chunk_id: recorded.text_of(path.chunk_id) for path in case.chunks}
    searched = {name: Searched(found.text) for name, found in texts.items() if found.text}
    claims = [
        ClaimView(number, claim, list(_evidence(trace, number, claim, searched)))
        for number, claim in enumerate(case.claims or (), 1)
    ]
    lanes = list(dict.fromkeys(lane for path in case.chunks for lane in path.lanes or ()))
    chunks = []
    for path in case.chunks:
        text, note, origin = texts[path.chunk_id]
        ranks = [*map((path.lanes or {}).get, lanes), *(getattr(path, stage) for stage in case.sizes)]
        spans = [(c.number, at.start, at.end) for c in claims for at in c.evidence if at.chunk_id == path.chunk_id]
        is_aside = "context" in case.sizes and not (path.context or path.required or path.cited or path.problem)
        chunks.append(ChunkView(path, ranks, text, pieces(text or "", spans), note, origin, is_aside))
    return RequestView(
        trace,
        case,
        findings.outcome_of(case),
        findings.evidence_on(case),
        _diagnosis(case),
        pieces(case.answer or "", _places_in_answer(case.answer or "", claims)),
        claims,
        [*(Stage(lane, None) for lane in lanes), *(Stage(*stage) for stage in case.sizes.items())],
        chunks,
        waterfall_of(trace),
    )


def _evidence(trace: Trace, number: int, claim: CheckedClaim, texts: dict[str, Searched]) -> Iterator[Evidence]:
    if claim.evidence_id is None or claim.evidence_id not in texts:
        return
    quotes = [claim.evidence] if claim.evidence else []
    if not claim.judged and number <= len(trace.claims or ()):
        quotes += (trace.claims or ())[number - 1].support_phrases or ()
    for quote in quotes:
        if found := texts[claim.evidence_id].find(quote):
            yield Evidence(claim.evidence_id, *found)


def _places_in_answer(answer: str, claims: list[ClaimView]) -> Iterator[tuple[int, int, int]]:
    searched, after = Searched(answer), 0
    for view in claims:
        if found := searched.find(view.claim.text or "", after):
            after = found[1]
            yield view.number, *found


def _diagnosis(case: CaseResult) -> list[tuple[str, str]]:
    sufficiency = case.metrics.get("context_sufficiency")
    facts = [
        ("Group (estimate)", case.evidence_group and groups.title_of(case.evidence_group)),
        ("Sufficiency (estimate)", None if sufficiency is None else f"{sufficiency:.2f}"),
        ("Likely cause", case.root_cause),
        ("Try first", case.try_first),
        *(("Violation", violation.message) for violation in case.violations[1:]),
        ("Not judged", case.not_judged),
        *(("Warning", text) for text in case.warnings or ()),
    ]
    return [(name, value) for name, value in facts if value]
