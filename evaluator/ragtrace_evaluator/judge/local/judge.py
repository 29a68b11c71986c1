"""Give each claim its verdict."""

from msgspec import Struct
from msgspec.structs import replace

from ragtrace_evaluator.judge.base import Judge, JudgeInput, Judgement, Statement, Traits
from ragtrace_evaluator.judge.claims import split_claims
from ragtrace_evaluator.judge.language import within_language
from ragtrace_evaluator.judge.local.citations import borne_out, cited_chunks
from ragtrace_evaluator.judge.local.contradiction import contradicting
from ragtrace_evaluator.judge.local.correctness import answer_correctness
from ragtrace_evaluator.judge.local.evidence import Context
from ragtrace_evaluator.judge.local.features import ClaimFeatures, asked_terms, claim_features
from ragtrace_evaluator.judge.local.model import FLAGGED, Models, shipped_models
from ragtrace_evaluator.judge.local.polar import bare_polarity
from ragtrace_evaluator.judge.local.talk import is_talk
from ragtrace_evaluator.judge.local.terms import terms_of
from ragtrace_evaluator.measure.case import CheckedClaim, Verdict
from ragtrace_evaluator.read.text import shortened

# In characters. Longer text is an error, because a verdict on a part would pass for one on the whole.
LONGEST_ANSWER, LONGEST_CONTEXT = 50_000, 1_000_000
_LONGEST_EVIDENCE = 600


class Examination(Struct):
    """An answer's claims, read against its context. The lists run in step."""

    context: Context
    statements: list[Statement]
    readings: list[ClaimFeatures]


class LocalJudge(Judge):
    name = "local/2"
    _traits = Traits(frozenset({"hallucination_risk", "answer_correctness"}), needs_evidence=True, is_lightweight=True)

    def __init__(self, models: Models | None = None) -> None:
        self._models = models or shipped_models()

    def judge(self, item: JudgeInput) -> Judgement:
        if problem := too_long(item):
            return Judgement(error=problem)
        examined = examine(item)
        return judgement_from(item, examined, self.risks(examined) if examined else [])

    def risks(self, examined: Examination) -> list[float]:
        if not examined.context.sentences:
            return [1.0] * len(examined.readings)
        model = self._models.records if examined.context.structured else self._models.prose
        return [model.risk(reading) for reading in examined.readings]


def too_long(item: JudgeInput) -> str | None:
    stated = sum(len(statement.text) for statement in item.statements or ())
    for part, size, limit in (
        ("answer", max(len(item.answer), stated), LONGEST_ANSWER),
        ("context", sum(map(len, (item.context or {}).values())), LONGEST_CONTEXT),
    ):
        if size > limit:
            return f"the {part} has {size:,} characters, and this judge reads at most {limit:,}"
    return None


def examine(item: JudgeInput) -> Examination | None:
    if item.context is None:
        return None
    statements, question = item.statements, item.standalone_question or item.question
    context = Context(item.context)
    if statements is None:
        found = split_claims(item.answer, list(item.context))
        asked = asked_terms(question)
        # A "yes" that is followed by its reasons stands or falls with them.
        statements = [claim for claim in found if _says_something(claim, asked, context)] or found
    if not any(statement.cited for statement in statements):
        statements = [replace(statement, cited=item.citations) for statement in statements]
    return Examination(context, statements, claim_features(statements, question, context))


def _says_something(claim: Statement, asked: set[str], context: Context) -> bool:
    terms = terms_of(claim.text)
    if not terms.stems or bare_polarity(claim.text) is not None:
        return False
    if not is_talk(claim.text, terms, asked):
        return True
    # "I checked, and you can cancel" is made of the question's words too.
    return contradicting(terms, context.nearest(terms.stems), context.postings) is not None


def judgement_from(item: JudgeInput, examined: Examination | None, risks: list[float]) -> Judgement:
    """The answer is as risky as its worst claim, so it reaches 0.5 exactly when a claim is flagged."""
    scores = {}
    if item.expected_answers:
        scores["answer_correctness"] = answer_correctness(
            item.standalone_question or item.question, item.answer, item.expected_answers
        )
    if examined is None:
        return within_language(item, Judgement(scores=scores))
    risks = [round(risk, 4) for risk in risks]
    if risks:
        scores["hallucination_risk"] = max(risks)
    found = zip(examined.statements, examined.readings, risks, strict=True)
    return within_language(item, Judgement([_checked(*each, examined.context) for each in found], scores))


def _checked(statement: Statement, reading: ClaimFeatures, risk: float, context: Context) -> CheckedClaim:
    verdict: Verdict = "supported" if risk < FLAGGED else "contradicted" if reading.against else "unsupported"
    evidence = reading.against or next(iter(reading.nearest), None)
    chunks = cited_chunks(statement.cited, context)
    return CheckedClaim(
        statement.text,
        verdict,
        cited=statement.cited,
        citation_holds=verdict == "supported" and bool(chunks) and borne_out(reading.terms, chunks, context),
        evidence_id=evidence.chunk_id if evidence else None,
        evidence=shortened(evidence.text, _LONGEST_EVIDENCE) if evidence else None,
        risk=risk,
    )
