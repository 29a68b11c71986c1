"""Do the citations point at the right chunks, and do those bear the claims out?"""

import re
from collections.abc import Sequence

from ragtrace_evaluator.measure.case import Case
from ragtrace_evaluator.measure.metric import UNKNOWN, metric
from ragtrace_evaluator.measure.ranking import scored_ranking
from ragtrace_exporters.contract import chunk_ids

MARKER = re.compile(r"[\[【]\^?([^\[\]【】\n]{1,300})[\]】](?!\()")


def citable(case: Case) -> list[str] | None:
    """The context. For a trace that records none, all that was retrieved."""
    return scored_ranking(case) if case.context is None else case.context


def read_citations(case: Case) -> list[str] | None:
    """The recorded citations, else those of the claims, else the markers in the answer."""
    trace = case.trace
    if trace.citations is not None:
        return chunk_ids(trace.citations)
    if trace.claims is not None:
        return list(dict.fromkeys(str(claim.citation_id) for claim in trace.claims if claim.citation_id is not None))
    return (marked_in(trace.answer, citable(case) or []) or None) if trace.answer else None


def marked_in(text: str, context: list[str]) -> list[str]:
    """The chunks that `[chunk-id]` and `[1]` markers name. A number counts places in the context."""
    cited = []
    for marker in MARKER.findall(text):
        for name in [marker] if marker in context else [part.strip() for part in re.split("[,;，]", marker)]:
            if name in context:
                cited.append(name)
            elif name.isdecimal() and len(name) < 3:
                cited.append(context[int(name) - 1] if 0 < int(name) <= len(context) else name)
            elif " " not in name and (":" in name or "#" in name):
                cited.append(name)
    return list(dict.fromkeys(cited))


def note_citations(case: Case) -> None:
    """Set what was cited, what of that is outside the context, and what should have been cited."""
    cited = case.citations = read_citations(case)
    if cited:
        allowed = citable(case)
        case.stray_citations = None if allowed is None else _outside(cited, allowed, case)
    if case.expected == "answer" and case.golden is not None and (wanted := case.golden.must_cite):
        if len(wanted) > 1 or case.label_problems:
            wanted = tuple(name for name in dict.fromkeys(wanted) if name not in case.label_problems)
        case.must_cite, case.uncited = wanted, _outside(wanted, cited or (), case)


def _outside(names: Sequence[str], chunks: Sequence[str], case: Case) -> Sequence[str]:
    """The names that are neither one of the chunks nor the document of one."""
    absent = [name for name in names if name not in chunks]
    documents = set(map(case.document, chunks)) if absent else ()
    return [name for name in absent if name not in documents] if absent else ()


@metric(
    "Share of `must_cite` that is cited, and 0 if any citation is outside the context.",
    inputs="must_cite; citations, context_chunks",
    layer="citation",
)
def citation_correctness(case: Case) -> float | None:
    if case.golden is None:
        return None
    if case.failed:
        return 0.0
    stray = case.stray_citations
    if stray is None or (case.citations is None and not case.refused):
        return UNKNOWN
    if stray:
        return 0.0
    wanted = len(case.must_cite)
    return (wanted - len(case.uncited)) / wanted if wanted else 1.0


@metric(
    "Share of the citations that are in the context, and 0 for an answer with none.",
    inputs="citations, context_chunks",
    layer="citation",
)
def citation_validity(case: Case) -> float | None:
    if case.failed:
        return 0.0 if case.expected == "answer" else None
    if not case.citations:
        return None if case.refused else UNKNOWN if case.citations is None else 0.0
    stray = case.stray_citations
    return UNKNOWN if stray is None else 1 - len(set(stray)) / len(set(case.citations)) if stray else 1.0


@metric(
    "Share of answers that cite nothing, or something outside the context.",
    inputs="citations, context_chunks",
    direction="lower",
    layer="citation",
    per_request=True,
)
def citation_failure_rate(case: Case) -> float | None:
    validity = None if case.failed else citation_validity(case)
    return validity if validity in (None, UNKNOWN) else validity != 1


@metric("Share of the claims that cite a chunk.", inputs="claims, or a judge", layer="citation")
def citation_coverage(case: Case) -> float | None:
    if not case.claims or case.citations is None:
        return UNKNOWN if case.claims else without_claims(case)
    return sum(bool(claim.cited) for claim in case.claims) / len(case.claims)


@metric(
    "Share of the claims that the chunk they cite supports.",
    inputs="context text; claims, or a judge",
    layer="citation",
)
def citation_support(case: Case) -> float | None:
    if not case.claims or case.citations is None:
        return UNKNOWN if case.claims else without_claims(case)
    holds = [claim.citation_holds for claim in case.claims]
    return UNKNOWN if None in holds else holds.count(True) / len(holds)


def without_claims(case: Case) -> float | None:
    """A claim metric's value when there are no claims. A refusal is an outcome of its own; silence earns nothing."""
    if case.failed:
        return 0.0 if case.expected == "answer" else None
    return None if case.refused else UNKNOWN if case.claims is None else 0.0
