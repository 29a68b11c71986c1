"""Draft cases from real requests, with no model."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from ragtrace_evaluator.decide.evaluation import Evaluation
from ragtrace_evaluator.diagnose.result import CaseResult
from ragtrace_evaluator.golden.appending import taken_keys
from ragtrace_evaluator.golden.draft import quoting, vetting
from ragtrace_evaluator.golden.promote import note_request, requests_of
from ragtrace_evaluator.judge.local.evidence import Context
from ragtrace_evaluator.judge.local.terms import stems_of, terms_of
from ragtrace_evaluator.read.corpus import Corpus
from ragtrace_evaluator.read.golden import GoldenCase
from ragtrace_exporters.contract import Chunk, Trace

BIAS = "the quotes come from what the app retrieved, so they favour the retriever that made these traces"
_FAILING_WEIGHT = 3

_Draft = dict[str, Any]


class Sampled(NamedTuple):
    cases: list[_Draft]
    questions: int
    earlier: int
    """Questions of these traces that the set had already."""
    duplicates: int
    unusable: int


def draft_from_traces(
    evaluation: Evaluation, traces: Iterable[Trace], corpus: Corpus | None, known: Sequence[GoldenCase], wanted: int
) -> Sampled:
    """`traces` are those of the evaluation again, for the text of their chunks."""
    drafts: dict[str, _Draft] = {}
    supported: dict[str, CaseResult] = {}
    unusable = 0
    for request in requests_of(evaluation):
        case, key, faults = request
        if key is None:
            unusable += 1
            continue
        faults += ["refused"] * (case.observed_behavior == "abstain")
        note_request(drafts, key, request)
        if not faults and case.claims and all(claim.verdict == "supported" for claim in case.claims):
            supported.setdefault(key, case)
    taken, ids = taken_keys(known), {case.id for case in known}
    earlier = [draft for key, draft in drafts.items() if key in taken]
    room = wanted - sum(draft["id"] in ids for draft in earlier)
    chosen, duplicates = _varied([draft for key, draft in drafts.items() if key not in taken], earlier, room)
    # An answer may be true to its context and still not what was asked for.
    quotable = {d["id"]: d for d in chosen if "thumbs-down" not in d["tags"]}
    answered = {key: case for key, case in supported.items() if f"draft-{key}" in quotable}
    for key, context in _contexts(answered, traces, corpus).items():
        if quotes := _quotes(answered[key], context):
            draft = drafts[key]
            draft["reference_texts"] = quotes
            draft["drafted"] |= {"quotes": "the evidence of a supported answer", "config": answered[key].config_id}
            draft["drafted"]["caveat"] = BIAS
    return Sampled(chosen, len(drafts), len(earlier), duplicates, unusable)


def _varied(drafts: list[_Draft], earlier: list[_Draft], room: int) -> tuple[list[_Draft], int]:
    """The frequent and the failing first. A question counts for less, the more it is like one that was chosen."""
    terms = {draft["id"]: vetting.terms_asked(draft["question"]) for draft in (*drafts, *earlier)}
    left, nearest = {draft["id"]: draft for draft in drafts}, dict.fromkeys(terms, 0.0)
    chosen: list[_Draft] = []

    def account_for(taken: _Draft) -> None:
        for name, other in list(left.items()):
            if likeness := vetting.likeness(terms[name], terms[taken["id"]]):
                nearest[name] = max(nearest[name], likeness)
                same_setting = all(other.get(key) == taken.get(key) for key in ("user_context", "history"))
                if same_setting and vetting.is_same_question(terms[name], terms[taken["id"]]):
                    del left[name]

    def urgency(draft: _Draft) -> tuple[bool, float, str]:
        weight = draft["times_seen"] * (_FAILING_WEIGHT if len(draft["tags"]) > 1 else 1)
        return weight > 1, weight * (1 - nearest[draft["id"]]), draft["id"]

    for draft in earlier if room > 0 else ():
        account_for(draft)
    while left and len(chosen) < room:
        chosen.append(left.pop(max(left.values(), key=urgency)["id"]))
        account_for(chosen[-1])
    return chosen, len(drafts) - len(left) - len(chosen)


def _contexts(
    answered: Mapping[str, CaseResult], traces: Iterable[Trace], corpus: Corpus | None
) -> dict[str, dict[str, str]]:
    """By key, the text of each chunk that the answer was given."""
    keys: dict[tuple[str | None, ...], list[str]] = {}
    for key, case in answered.items():
        keys.setdefault((case.trace_id, case.question, case.answer), []).append(key)
    found = {}
    for trace in traces if keys else ():
        for key in keys.pop(
            (None if trace.trace_id is None else str(trace.trace_id), trace.question, trace.answer), ()
        ):
            every = (*(trace.retrieved_chunks or ()), *(trace.reranked_chunks or ()), *(trace.context_chunks or ()))
            given = [path.chunk_id for path in answered[key].chunks if path.context]
            texts = {name: corpus.chunks[name].text for name in given if corpus and name in corpus.chunks}
            texts |= {str(chunk.chunk_id): chunk.text for chunk in every if isinstance(chunk, Chunk) and chunk.text}
            found[key] = {name: text for name in given if (text := texts.get(name))}
    return found


def _quotes(case: CaseResult, chunks: Mapping[str, str]) -> list[str]:
    context, quotes = Context(chunks), []
    for claim in case.claims or ():
        nearest = context.nearest(terms_of(claim.text or "").stems, [claim.evidence_id] if claim.evidence_id else None)
        if (
            nearest
            and len(stems_of(nearest[0].text) & stems_of(claim.text or "")) >= len(stems_of(claim.text or "")) / 2
        ):
            text = chunks[nearest[0].chunk_id]
            quotes += [quoting.as_quote(text, span) for span in quoting.find(nearest[0].text, text)[:1]]
    return list(dict.fromkeys(filter(None, quotes)))
