"""Build a `Case`: join a trace to its labels, then establish the facts about it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ragtrace_evaluator.measure import admissibility
from ragtrace_evaluator.measure.case import Case
from ragtrace_evaluator.measure.citation import configs_citing_inline, note_citations
from ragtrace_evaluator.measure.guardrails import Guardrails
from ragtrace_evaluator.measure.labelling import Labeller, ids_name_documents
from ragtrace_evaluator.measure.ledger import check_claims
from ragtrace_evaluator.measure.refusal import RefusalPhrases, RefusalReader
from ragtrace_evaluator.read.corpus import Corpus, CorpusChunk
from ragtrace_evaluator.read.golden import GoldenCase, GoldenSet, accepted_answers
from ragtrace_evaluator.read.text import normalised
from ragtrace_exporters.contract import BEHAVIORS, Trace, chunk_ids

_NO_GRADES: Mapping[str, float] = {}


@dataclass(frozen=True)
class CaseRules:
    """The settings that change what a case's facts are."""

    min_grade: float = 1
    refusal_phrases: RefusalPhrases = ()
    required_versions: Sequence[str] = ()
    answer_schema: Mapping[str, Any] | None = field(default=None)
    citing_inline: frozenset[str] = frozenset()
    """The configs whose answers cite with markers."""
    ids_name_documents: bool = False
    """Some of `expected_chunk_ids` are the names of documents."""

    def learned_from(self, sample: Sequence[Trace], golden: GoldenSet | None) -> "CaseRules":
        """With what only several traces together can show."""
        loose = ids_name_documents(golden, sample)
        return replace(self, citing_inline=configs_citing_inline(sample), ids_name_documents=loose)


class Joiner:
    def __init__(self, corpus: Corpus | None, rules: CaseRules) -> None:
        self._corpus, self._rules = corpus, rules
        self._chunks: Mapping[str, CorpusChunk] = corpus.chunks if corpus else {}
        self._labeller = Labeller(corpus, rules.ids_name_documents)
        self._checks_ids = corpus is not None or rules.ids_name_documents
        self._refusals = RefusalReader(rules.refusal_phrases)
        self._guardrails = Guardrails(rules.answer_schema)

    def join(self, trace: Trace, golden: GoldenCase | None, missing: bool = False) -> Case:
        """Just what ranking metrics need."""
        failed = missing or (trace.status != "ok" if trace.status else bool(trace.error))
        retrieved = None if trace.retrieved_chunks is None else chunk_ids(trace.retrieved_chunks)
        reranked = None if trace.reranked_chunks is None else chunk_ids(trace.reranked_chunks)
        if golden is None:
            return Case(trace, None, self._chunks, missing, failed, None, (), _NO_GRADES, retrieved, reranked)
        expected = BEHAVIORS[golden.expected_behavior]
        relevant, grades = golden.expected_chunk_ids, golden.relevance or _NO_GRADES
        if not relevant:
            relevant = tuple(name for name, grade in grades.items() if grade >= self._rules.min_grade)
        elif relevant != tuple(grades):
            relevant = tuple(dict.fromkeys(relevant))
            grades = {**dict.fromkeys(relevant, 1.0), **grades}
        case = Case(trace, golden, self._chunks, missing, failed, expected, relevant, grades, retrieved, reranked)
        case.forbidden = golden.forbidden_chunk_ids
        if expected == "permission_denied":
            named = (label if isinstance(label, str) else label.document for label in golden.expected_documents)
            case.forbidden, case.relevant, case.grades = (*case.forbidden, *relevant, *named), (), _NO_GRADES
        elif self._checks_ids or golden.reference_texts or golden.expected_documents:
            self._labeller.label(case, golden)
        return case

    def examine(self, case: Case) -> None:
        """Everything else: behaviour, citations, admissibility, guardrails and claims."""
        trace = case.trace
        if case.missing:
            return
        if trace.context_chunks is not None:
            case.context = chunk_ids(trace.context_chunks)
        if stated := trace.expected_behavior_observed or trace.behavior:
            case.behavior = BEHAVIORS[stated]
        elif trace.answer is not None:
            case.behavior = self._refusals.behavior(trace.answer)
            if case.behavior != "answer" and case.expected == "answer" and self._is_worded_so(case.golden):
                case.behavior = "answer" if _gives_expected(case) else case.behavior
        elif trace.claims is not None:
            case.behavior = "answer"
        case.refused = case.behavior is not None and case.behavior != "answer"
        case.empty = not case.refused and (
            trace.claims == [] or (trace.answer is not None and not trace.answer.strip())
        )
        note_citations(case, bool(inline := self._rules.citing_inline) and str(trace.config_id) in inline)
        admissibility.check(case, self._rules.required_versions, bool(self._corpus and self._corpus.has_access_rules))
        if trace.answer is not None:
            self._guardrails.check(case, trace.answer)
        if not case.failed and (trace.claims or case.empty):
            case.claims = check_claims(case, trace.claims or [])

    def _is_worded_so(self, golden: GoldenCase | None) -> bool:
        """Whether the right answer reads like a refusal itself, as "We cannot confirm bookings by phone" does."""
        return any(self._refusals.behavior(text) != "answer" for text in accepted_answers(golden))


def _gives_expected(case: Case) -> bool:
    said = normalised(case.trace.answer or "")
    return any(normalised(text).rstrip(".。") in said for text in accepted_answers(case.golden))
