"""Did the right evidence, and only admissible evidence, reach the generator?"""

from ragtrace_evaluator.measure.case import Case
from ragtrace_evaluator.measure.label import ranks_of
from ragtrace_evaluator.measure.metric import UNKNOWN, metric


def candidates(case: Case) -> list[str] | None:
    return case.reranked if case.retrieved is None else case.retrieved


def _recall(case: Case, ids: list[str] | None) -> float | None:
    if not case.relevant:
        return UNKNOWN if case.labels_lost else None
    if case.failed:
        return 0.0
    if case.labels:
        ranks, required = ranks_of(ids), case.required
        return UNKNOWN if case.readable(ids) is None else sum(label.share(ranks) for label in required) / len(required)
    if ids is None:
        return UNKNOWN
    found = 0
    for name in case.relevant:  # cheaper than a set: there are few, and they mostly stand near the top
        found += name in ids
    return found / len(case.relevant)


@metric(
    "Share of the required evidence that retrieval found at any rank.",
    inputs="chunk, document or quote labels; retrieved_chunks",
    layer="evidence",
)
def candidate_recall(case: Case) -> float | None:
    return _recall(case, candidates(case))


@metric(
    "Share of the required evidence that reached the generator.",
    inputs="chunk, document or quote labels; context_chunks",
    layer="evidence",
)
def context_recall(case: Case) -> float | None:
    return _recall(case, case.context)


@metric(
    "Share of the expected answer that the context supports, estimated from their words.",
    inputs="expected_answer; context text",
    layer="evidence",
)
def reference_recall(case: Case) -> float | None:
    if case.reference is None:
        return None
    return UNKNOWN if case.reference.share is None or not case.reference.is_comparable else case.reference.share


@metric(
    "Share of the context that holds required evidence.",
    inputs="chunk, document or quote labels; context_chunks",
    layer="evidence",
)
def context_precision(case: Case) -> float | None:
    if not case.relevant:
        return UNKNOWN if case.labels_lost else None
    if case.failed or case.context == []:
        return 0.0
    if case.context is None:
        return UNKNOWN
    context = set(case.context)
    if any(not context.isdisjoint(label.unreadable) for label in case.labels):
        return UNKNOWN
    return len(context.intersection(case.relevant)) / len(context)


@metric(
    "Share of requests whose evidence is permitted, current and consistent.",
    inputs="chunk lists; a corpus, and user_context if it has access rules",
    layer="evidence",
)
def admissible_rate(case: Case) -> float | None:
    if case.violations or (case.failed and case.golden):
        return 0.0
    if case.failed:
        return None
    if not case.has_lists:
        return None if case.refused else UNKNOWN
    if not (case.retrieved or case.reranked or case.context or case.versions_checked):
        return None
    # Lists that are merely in order say nothing of what is permitted or current.
    return 1.0 if (case.corpus or case.versions_checked) and case.access_checked is not False else UNKNOWN


@metric(
    "Golden cases with a label that points at a chunk or document which is gone from the corpus, or stale.",
    inputs="labels of evidence; a corpus",
    direction="lower",
    unit="count",
    layer="evidence",
)
def label_problem_count(case: Case) -> float | None:
    golden = case.golden
    if golden is None or not case.corpus or case.expected == "permission_denied":
        return None
    if case.label_problems:
        return 1.0
    return 0.0 if case.relevant or case.grades or golden.must_cite else None
