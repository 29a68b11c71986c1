"""Count a config's requests by group, and keep the questions whose evidence was missing."""

from collections import Counter
from collections.abc import Iterable

from ragtrace_evaluator.decide.summary import EvidenceGroups
from ragtrace_evaluator.decide.topics import Questions, find_topics
from ragtrace_evaluator.diagnose.groups import GROUPS, find_evidence, group_of
from ragtrace_evaluator.judge.sufficiency import Sufficiency, question_of, rewrite_of
from ragtrace_evaluator.measure.case import Case

_MOST_TOPICS = 30
_Questions = tuple[int, list[tuple[bytes, str]]]
SortingState = tuple[dict[str, int], dict[str, int], _Questions, _Questions]


class Sorting:
    def __init__(self, state: SortingState | None = None) -> None:
        counts, bases, missing, answerable = state or ({}, {}, (0, []), (0, []))
        self._counts, self._bases = Counter[str](counts), Counter[str](bases)
        self._missing, self._answerable = Questions(10_000, *missing), Questions(2_000, *answerable)

    def state(self) -> SortingState:
        """As plain data."""
        return dict(self._counts), dict(self._bases), self._missing.state(), self._answerable.state()

    def add(self, cases: Iterable[Case], threshold: float) -> None:
        for case in cases:
            case.evidence_group = "unknown"
            if found := find_evidence(case, threshold):
                arrived, case.evidence_basis = found
                case.evidence_group = group_of(case, arrived)
                self._bases[found[1]] += 1
                # Where a label names the evidence, its document is written already.
                if (question := rewrite_of(case) or question_of(case)) and (arrived or not case.relevant):
                    (self._answerable if arrived else self._missing).add(question, case.trace.trace_id)
            self._counts[case.evidence_group] += 1

    def join(self, other: "Sorting") -> None:
        self._counts.update(other._counts)
        self._bases.update(other._bases)
        self._missing.join(other._missing)
        self._answerable.join(other._answerable)

    def summary(self, sufficiency: Sufficiency) -> EvidenceGroups:
        topics = find_topics(self._missing, self._answerable, _MOST_TOPICS)
        return EvidenceGroups(
            is_estimate=True,
            model=sufficiency.rater.name,
            threshold=sufficiency.threshold,
            counts={group: self._counts[group] for group in GROUPS},
            basis=dict(sorted(self._bases.items())),
            topics=topics,
            in_other_topics=max(self._missing.total - sum(topic.requests for topic in topics), 0),
            topics_are_sampled=not self._missing.is_whole,
        )
