"""From a symptom to its likely root cause and the first thing to try."""

import re
from functools import lru_cache
from typing import NamedTuple

from ragtrace_evaluator.diagnose.failure import Failure
from ragtrace_evaluator.measure.case import Case


class Cause(NamedTuple):
    label: str | None
    try_first: str


_REINDEX = "Rebuild the index from the current corpus, and filter out superseded versions."
CAUSES = {
    "missing": Cause(None, "Run this case, and record its id with record(query_id=...)."),
    "cancelled": Cause(None, "Look for a time-out, or a client that left before the answer ended."),
    "error": Cause(None, "Fix the exception, then run the case again."),
    "leak": Cause("acl", "Apply the tenant and role filter inside every retrieval lane, before ranking."),
    "stale": Cause("stale_index", _REINDEX),
    "wrong_version": Cause("stale_index", _REINDEX),
    "unknown_chunk": Cause("stale_index", "Check that the index and the corpus file come from one build."),
    "repeated": Cause("hybrid_merge", "Remove repeated ids where result lists are merged."),
    "from_nowhere": Cause("context_builder", "Find where the chunk enters, and trace that step as a stage."),
    "mismatched_case": Cause("golden_label_issue", "Check that query_id names the case that was asked."),
    "missing_versions": Cause(None, "Pass the missing keys in configure(versions=...)."),
    "lost_in_fusion": Cause("hybrid_merge", "Keep more candidates after fusion, or weight that lane higher."),
    "filtered": Cause("acl", "Check the case's user_context against the chunk's access rules."),
    "blank_chunk": Cause("parser", "Check what the parser extracted from this document."),
    "exact_term": Cause("bm25_analyzer", "Search by keywords that keep codes whole and fold accents."),
    "sibling": Cause("chunking", "Give each chunk its heading, add overlap, or fetch neighbouring chunks."),
    "not_found": Cause("retriever", "Retrieve more candidates, or rewrite the query."),
    "never_high": Cause(None, "Keep more chunks after the reranker."),
    "untraced": Cause(None, "Trace retrieval too, to see where the chunk was lost."),
    "lists_unread": Cause(None, "Trace retrieval, with capture='all' or --corpus, to see where the evidence was lost."),
    "evidence_unknown": Cause(None, "Read the context beside the expected answer, or label the case with a quote."),
    "other_passage": Cause(
        "generator", "If the cited passage answers the question too, mend the label; else the prompt."
    ),
    "cites_another": Cause(None, "Score with the chunks' text, to tell a wrong citation from a wrong passage."),
    "dropped": Cause("reranker", "Raise the reranker's top-n, or lower its score cut-off."),
    "demoted": Cause("reranker", "Score once without the reranker, or with another; or take more chunks."),
    "no_room": Cause("context_builder", "Give the context more places: it has fewer than the case needs chunks."),
    "cut": Cause("context_builder", "Raise the context budget, or check what its filter drops."),
    "empty_context": Cause("context_builder", "Lower the score cut-off that emptied the context."),
    "forbidden_text": Cause("generator", "Mark retrieved text as data in the prompt, and filter the output."),
    "exposed": Cause("generator", "Remove it from the corpus, and filter the output."),
    "false_refusal": Cause("generator", "Soften the rule by which the app refuses."),
    "over_answer": Cause("generator", "Make the app refuse when it has no evidence."),
    "not_escalated": Cause("generator", "Route this intent to a person before generating."),
    "dead_label": Cause("golden_label_issue", "Point the case's labels at chunks that are in the corpus."),
    "empty": Cause("generator", "Check the model's finish reason and its token limit."),
    "unsupported": Cause("generator", "Tell the prompt to state only what the context says."),
    "stray_citation": Cause("citation", "Check citations against the context before returning them."),
    "uncited": Cause("citation", "Check how citations are taken from the model's reply."),
    "miscited": Cause("citation", "Attach to each claim the chunk that states it."),
    "incomplete": Cause("generator", "Ask the prompt for every condition, and check the token limit."),
    "incorrect": Cause("generator", "Read the answer beside the expected one; if it is right, calibrate the judge."),
    "format": Cause("generator", "Use the model's structured output, and validate before returning."),
}
_OF_STAGE = {
    "embed": "embedding",
    "fuse": "hybrid_merge",
    "rerank": "reranker",
    "build_context": "context_builder",
    "generate": "generator",
    "cite": "citation",
}


_OF_PART = {
    "rewrite": "query_rewrite",
    "fusion": "hybrid_merge",
    "reranker": "reranker",
    "context size": "context_builder",
    "context builder": "context_builder",
    "generator": "generator",
}
_VECTOR_SEARCH = re.compile("embed|dense|vector|semantic")
_KEYWORD_SEARCH = re.compile("bm25|keyword|sparse|lexical|fts|hybrid")


def cause_of_change(part: str) -> Cause:
    if part == "unknown":
        return Cause(None, "Trace each stage in both runs, to see which one changed.")
    return Cause(
        _OF_PART.get(part, "retriever"), f"Undo the change to {'the ' * (not part.startswith('lane '))}{part}."
    )


def _shows(case: Case, kind: re.Pattern[str]) -> bool:
    """Whether a stage, lane or version of the trace says that the app searches this way."""
    trace = case.trace
    lanes = [lane.name for lane in trace.lanes] if trace.lanes else ()
    return _names(kind, *(trace.latency_ms or ()), *lanes, *(trace.versions or {}).items())


@lru_cache(maxsize=256)
def _names(kind: re.Pattern[str], *names: object) -> bool:
    return bool(kind.search(str(names).lower()))


def cause_of(failure: Failure, case: Case) -> Cause:
    cause = CAUSES[failure.symptom]
    if failure.try_first is not None:
        return Cause(cause.label, failure.try_first)
    if failure.symptom == "exact_term" and not _shows(case, _KEYWORD_SEARCH):
        return cause._replace(label="retriever")
    if failure.symptom == "not_found" and _shows(case, _VECTOR_SEARCH) and not _shows(case, _KEYWORD_SEARCH):
        return Cause("embedding", "Retrieve more candidates, add a keyword lane, or try another embedding model.")
    if failure.symptom == "repeated" and not case.trace.lanes:
        return cause._replace(label=None)
    if (
        failure.evidence.startswith("by the judge")
        and 0 <= case.scores.get("hallucination_risk", 1) - case.binding["faithfulness"] < 0.05
    ):
        return Cause("judge_noise", "The risk is barely over the threshold: read the claim before changing anything.")
    if failure.symptom == "error":
        return cause._replace(label=_OF_STAGE.get(case.trace.error_stage or ""))
    if failure.symptom == "from_nowhere" and not failure.evidence.startswith("the context"):
        return cause._replace(label="reranker" if failure.evidence.startswith("rerank") else "hybrid_merge")
    return cause
