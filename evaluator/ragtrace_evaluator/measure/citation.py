"""Do the citations point at the right chunks, and do those bear the claims out?"""

import math
import re
from collections.abc import Iterable

from ragtrace_evaluator.measure.case import Case
from ragtrace_evaluator.measure.documents import wanted_by
from ragtrace_evaluator.measure.label import ranks_of
from ragtrace_evaluator.measure.labelling import is_quote
from ragtrace_evaluator.measure.matching import Matcher
from ragtrace_evaluator.measure.metric import UNKNOWN, metric
from ragtrace_evaluator.measure.ranking import scored_ranking
from ragtrace_exporters.contract import Trace, chunk_ids

MARKER = re.compile(r"[\[【]\^?([^\[\]【】\n]{1,300})[\]】](?!\()")
_LIKE_AN_ID = re.compile(r"[A-Za-z][\w.-]*[-_]\d+|(?i:chunk|doc|source|passage|[cdps])\d+")
_SEPARATOR = re.compile(r"[,;，](?!\s*(?:page|pg\.?|p\.?) ?\d)", re.IGNORECASE)
_LEAD_IN = re.compile(r"^(?:source|file|doc(?:ument)?|ref|see)s?: +", re.IGNORECASE)
_FILE = re.compile(r"\w\.(?:pdf|mdx?|txt|html?|docx?|pptx?|xlsx?|csv|rst)(?:$|[#:, ])", re.IGNORECASE)
_NUMBERS = re.compile(r"\s*[-−]?\d+(?:\.\d+)?(?:\s*[,;]\s*[-−]?\d+(?:\.\d+)?)+\s*")
_BEFORE_INTERVAL = re.compile(r"(?:\b(?:in|range|interval|between|within|array|list|vector|shape)(?: of| is)?|[=∈]) ?$")
_QUOTED_LEAD = 8
_TIME_OR_SLICE = re.compile(r"[-\d:]+")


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
    return marked_in(_without_quoted_lists(trace.answer, case), citable(case) or []) or ([] if whole else None)


def configs_citing_inline(traces: Iterable[Trace]) -> frozenset[str]:
    """Those that record no citations, and mark a chunk that they were given in an answer."""
    found = set()
    for trace in traces:
        if trace.citations is None and trace.claims is None and trace.answer:
            given = chunk_ids(trace.context_chunks or trace.reranked_chunks or trace.retrieved_chunks or ())
            if not set(given).isdisjoint(marked_in(_without_quoted_lists(trace.answer, Case._of(trace)), given)):
                found.add(str(trace.config_id))
    return frozenset(found)


def marked_in(text: str, context: list[str]) -> list[str]:
    """The chunks that `[chunk-id]` and `[1]` markers name, and the sources of `[guide.pdf, p. 2]`.

    A number counts places in the context.
    """
    cited = []
    for match in MARKER.finditer(text):
        marker, is_subscript = match[1], text[match.start() - 1 : match.start()].isidentifier()
        if marker not in context and _is_interval(match, len(context)):
            continue
        for name in [marker] if marker in context else [part.strip() for part in _SEPARATOR.split(marker)]:
            if name in context:
                cited.append(name)
            elif name.isdecimal() and len(name) < 3:
                if 0 < int(name) <= len(context):
                    cited.append(context[int(name) - 1])
                elif not is_subscript:
                    cited.append(name)
            elif _FILE.search(name := _LEAD_IN.sub("", name)) or name in context:
                cited.append(name)
            elif " " not in name and (":" in name or "#" in name or _LIKE_AN_ID.fullmatch(name)):
                cited += [name] * (not _TIME_OR_SLICE.fullmatch(name))
    return list(dict.fromkeys(cited))


def _is_interval(marker: re.Match[str], places: int) -> bool:
    """`[0, 1]` and `[0.5, 2]` are mathematics. So is `[2, 40]` after a word such as "range"."""
    if not _NUMBERS.fullmatch(marker[1]):
        return False
    numbers = [part.strip() for part in re.split("[,;]", marker[1])]
    if any(not number.isdecimal() or not 0 < int(number) < 100 for number in numbers):
        return True
    lead = marker.string[max(marker.start() - 20, 0) : marker.start()]
    return bool(_BEFORE_INTERVAL.search(lead)) and (max(map(int, numbers)) > places or not lead.endswith("in "))


def _without_quoted_lists(answer: str, case: Case) -> str:
    """Numbers in brackets that the answer only repeats from the question or a passage cite nothing."""
    sources: list[str | None] = []

    def unless_quoted(marker: re.Match[str]) -> str:
        if _NUMBERS.fullmatch(marker[1]):
            wanted = marker[0]
        elif marker[1].isdecimal() and marker.start() >= _QUOTED_LEAD:
            # A lone number may well be a citation, unless the words before it were copied with it.
            wanted = answer[marker.start() - _QUOTED_LEAD : marker.end()]
        else:
            return marker[0]
        if not sources:
            sources.extend([case.trace.question, *case.context_texts().values()])
        texts = (text for text in sources if text and "[" in text)
        return "" if any(wanted.replace(" ", "") in text.replace(" ", "") for text in texts) else marker[0]

    return MARKER.sub(unless_quoted, answer) if "[" in answer else answer


def note_citations(case: Case, cites_inline: bool) -> None:
    """Set what was cited, what of that is outside the context, and what should have been cited."""
    cited = case.citations = read_citations(case, cites_inline)
    allowed = citable(case) if cited else None
    meant: dict[str, list[str] | None] = {}
    if cited and allowed is None:
        case.stray_citations = None
    elif cited and allowed is not None and (others := [name for name in cited if name not in allowed]):
        meant = {name: _chunks_meant(name, allowed, case) for name in others}
        stray = [name for name, chunks in meant.items() if chunks == []]
        case.stray_citations = stray if stray or None not in meant.values() else None
    if case.expected == "answer" and case.golden is not None and (wanted := case.golden.must_cite):
        if len(wanted) > 1 or case.label_problems:
            wanted = tuple(name for name in dict.fromkeys(wanted) if name not in case.label_problems)
        case.must_cite = wanted
        if absent := [name for name in wanted if name not in (cited or ())]:
            chunks = [chunk for name in cited or () for chunk in meant.get(name) or [name]]
            found = {name: _is_cited(name, chunks, case) for name in absent}
            case.uncited = [name for name in absent if found[name] is False]
            case.must_cite = [name for name in wanted if found.get(name, True) is not None]


def _chunks_meant(name: str, allowed: list[str], case: Case) -> list[str] | None:
    """The chunks of the context that a source's name stands for. None when they do not say where they are from."""
    if by_id := [chunk for chunk in allowed if case.document(chunk) == name]:
        return by_id
    if name.isdecimal():
        return []
    matcher = Matcher(case)
    label = matcher.document(name, strictly=True)
    if found := [chunk for chunk in allowed if chunk in label.held_by]:
        return found
    # A table of results has passages and no ids.
    if all(chunk.startswith("sha256:") for chunk in allowed) and allowed and not matcher.names_documents:
        return [chunk for chunk in matcher.chunks_naming(name) if chunk in allowed] or None
    return [] if label.unreadable.isdisjoint(allowed) else None


def _is_cited(name: str, chunks: list[str], case: Case) -> bool | None:
    if name in chunks or name in map(case.document, chunks):
        return True
    if not chunks or name in case.corpus or name in (case.retrieved or ()) or (name in case.grades and not case.labels):
        return False
    wanted = wanted_by(name)
    if any(wanted_by(chunk) == wanted for chunk in chunks):
        return True
    matcher, ranks = Matcher(case), ranks_of(chunks)
    label = matcher.document(name, strictly=True)
    if not label.held_by and is_quote(name):
        label = matcher.quote(name)
    return True if label.depth(ranks) < math.inf else False if label.can_be_told(ranks) else None


@metric(
    "Share of `must_cite` that is cited, and 0 if any citation is outside the context.",
    inputs="must_cite; citations, context_chunks",
    layer="citation",
)
def citation_correctness(case: Case) -> float | None:
    if case.golden is None:
        return None
    if case.stray_citations:
        return 0.0
    if case.expected != "answer" or not case.golden.must_cite:
        return None
    if case.failed:
        return 0.0
    wanted = len(case.must_cite)
    if not wanted or case.stray_citations is None or (case.citations is None and not case.refused):
        return UNKNOWN
    return (wanted - len(case.uncited)) / wanted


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
