"""The words for the sorting of requests and for the topics, which every report shares."""

from typing import NamedTuple

from ragtrace_evaluator.decide.summary import EvidenceGroups, Summary, Topic
from ragtrace_evaluator.judge.sufficiency import RERANKER
from ragtrace_evaluator.read.text import counted

TITLE = "Did the evidence arrive?"
TOPICS_TITLE = "Documents to write"
TOPICS_NOTE = "Look for each in your documents first: retrieval may have missed one that exists."
_WORDS = {
    "answered_from_evidence": ("answered from evidence", ""),
    "evidence_missing_refused": ("evidence missing and refused", "documents, retrieval"),
    "evidence_missing_answered": ("evidence missing and answered anyway", "documents, when to refuse"),
    "evidence_there_refused": ("evidence there and refused", "prompt, refusal threshold"),
    "evidence_there_unsupported": ("evidence there and answer unsupported", "prompt, generator"),
    "unknown": ("unknown", ""),
}
_BASES = {"labels": "labels", "reference": "reference answers"}


class Row(NamedTuple):
    group: str
    title: str
    requests: int
    share: str
    look_at: str


def title_of(group: str) -> str:
    return _WORDS.get(group, (group, ""))[0]


def rows(found: EvidenceGroups) -> list[Row]:
    total = max(sum(found.counts.values()), 1)
    return [
        Row(group, title, count, f"{count / total:.0%}", look_at if count else "")
        for group, (title, look_at) in _WORDS.items()
        if (count := found.counts.get(group, 0)) or group != "unknown"
    ]


def method(found: EvidenceGroups) -> str:
    model = f"{found.model} at a threshold of {found.threshold:.2f}"
    parts = [f"{count:,} by {_BASES.get(basis, model)}" for basis, count in found.basis.items()]
    return f"An estimate. Requests whose evidence was assessed: {'; '.join(parts) or 'none'}."


def asked(topic: Topic, found: EvidenceGroups) -> str:
    return "~" * found.topics_are_sampled + f"{topic.requests:,}"


def rest(found: EvidenceGroups, shown: int) -> str:
    left = found.in_other_topics + sum(topic.requests for topic in found.topics[shown:])
    return f"Other topics have {'about ' * found.topics_are_sampled}{counted(left, 'request')}." if left else ""


def hint(summary: Summary) -> str:
    """For a run in which nothing can tell a retrieval miss from a bad answer."""
    if any(found.evidence_groups or found.unlabelled_traces < found.cases for found in summary.configs.values()):
        return ""
    return f"To find missing evidence without labels, add --relevance {RERANKER}"
