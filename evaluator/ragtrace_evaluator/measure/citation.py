"""Do the citations point at the right chunks, and do those bear the claims out?"""

import re
from collections.abc import Iterable, Sequence

from ragtrace_evaluator.measure.case import Case
from ragtrace_evaluator.measure.metric import UNKNOWN, metric
from ragtrace_evaluator.measure.ranking import scored_ranking
from ragtrace_exporters.contract import Trace, chunk_ids

MARKER = re.compile(r"[\[【]\^?([^\[\]【】\n]{1,300})[\]】](?!\()")
_LIKE_AN_ID = re.compile(r"[A-Za-z][\w.-]*[-_]\d+|(?i:chunk|doc|source|passage|[cdps])\d+")


def citable(case: Case) -> list[str] | None:
    """The context. For a trace that records none, all that was retrieved."""
    return scored_ranking(case) if case.context is None else case.context


def read_citations(case: Case, cites_inline: bool) -> list[str] | None:
    """The recorded citations, else those of the claims, else the markers in the answer.

    An answer without markers cites nothing if the app is known to cite that way. Otherwise there is no telling.
    """
    trace = case.trace
    if trace.citations is not None:
        return chunk_ids(trace.citations)
    if trace.claims is not None:
        return list(dict.fromkeys(str(claim.citation_id) for claim in trace.claims if claim.citation_id is not None))
    if not trace.answer:
        return None
    whole = cites_inline and (trace.altered or {}).get("answer") in (None, "masked")
    return marked_in(trace.answer, citable(case) or []) or ([] if whole else None)


def configs_citing_inline(traces: Iterable[Trace]) -> frozenset[str]:
    """Those that record no citations, and mark a chunk that they were given in an answer."""
    found = set()
    for trace in traces:
        if trace.citations is None and trace.claims is None and trace.answer:
            given = chunk_ids(trace.context_chunks or trace.reranked_chunks or trace.retrieved_chunks or ())
            if not set(given).isdisjoint(marked_in(trace.answer, given)):
                found.add(str(trace.config_id))
    return frozenset(found)


def marked_in(text: str, context: list[str]) -> list[str]:
    """The chunks that `[chunk-id]` and `[1]` markers name. A number counts places in the context."""
    cited = []
    for match in MARKER.finditer(text):
        marker, is_subscript = match[1], text[match.start() - 1 : match.start()].isidentifier()
        for name in [marker] if marker in context else [part.strip() for part in re.split("[,;，]", marker)]:
            if name in context:
                cited.append(name)
            elif name.isdecimal() and len(name) < 3:
                if 0 < int(name) <= len(context):
                    cited.append(context[int(name) - 1])
                elif not is_subscript:
                    cited.append(name)
            elif " " not in name and (":" in name or "#" in name or _LIKE_AN_ID.fullmatch(name)):
                cited.append(name)
    return list(dict.fromkeys(cited))


def note_citations(case: Case, cites_inline: bool) -> None:
    """Set what was cited, what of that is outside the context, and what should have been cited."""
    cited = case.citations = read_citations(case, cites_inline)
    if cited:
        allowed = citable(case)
        case.stray_citations = None if allowed is None else _outside(cited, allowed, case)
    if case.expected == "answer" and case.golden is not None and (wanted := case.golden.must_cite):
        if len(wanted) > 1 or case.label_problems:
            wanted = tuple(name for name in dict.fromkeys(wanted) if name not in case.label_problems)
        case.must_cite, case.uncited = wanted, _outside(wanted, cited or (), case)


def _outside(names: Sequence[str], chunks: Sequence[str], case: Case) -> Sequence[str]:
    """The names that are neither one of the chunks nor the document of one."""
    absent: list[str] = []
    for name in names:
        if name not in chunks and name not in map(case.document, chunks):
            absent.append(name)
    return absent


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
