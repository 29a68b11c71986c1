"""Decide which cases a judge sees, and put its judgements into them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from msgspec.structs import replace

from ragtrace_evaluator.judge.base import Judge, JudgeInput, Judgement, Statement
from ragtrace_evaluator.measure.case import Case, CheckedClaim
from ragtrace_evaluator.measure.judge_scores import SUFFICIENCY
from ragtrace_evaluator.read.golden import accepted_answers

JUDGE_FAILED = "the judge failed"
NO_CLAIM = "the answer makes no claim that could be checked"
STAGE_OF_METRIC = {
    "faithfulness": "faithfulness",
    "hallucination_rate": "faithfulness",
    "hallucination_risk": "faithfulness",
    "critical_hallucination_count": "faithfulness",
    "citation_support": "citation",
    "answer_correctness": "correctness",
    "binary_correctness": "correctness",
}
"""A gate that names one of these lets the judge fail cases at that stage."""


@dataclass(frozen=True)
class Judging:
    judge: Judge
    binding: Mapping[str, float] = field(default_factory=dict)
    """The stages that the judge may fail, each with its threshold. Elsewhere it only advises."""

    def apply(self, cases: Sequence[Case], tallies: Counter[str], examples: dict[str, str]) -> None:
        chosen = [(case, item) for case in cases if (item := self._prepare(case, tallies))]
        judgements = self.judge.judge_batch([item for _, item in chosen]) if chosen else []
        for (case, item), judgement in zip(chosen, judgements, strict=True):
            fault = judgement.error or _fault(judgement, item)
            if fault:
                case.not_judged = f"{JUDGE_FAILED}: {fault}"
                examples.setdefault("judge_failed", fault)
            else:
                self._take(case, judgement, tallies)
                if judgement.caveat:
                    case.judge_caveat = judgement.caveat
                    tallies[f"judge_caveat:{judgement.caveat}"] += 1
                if judgement.not_evaluable:
                    case.not_judged = judgement.not_evaluable
                    tallies[f"not_evaluable:{judgement.not_evaluable}"] += 1
            if fault or judgement.scores or not judgement.not_evaluable:
                tallies["judge_failed" if fault else "judge_scored"] += 1

    def _prepare(self, case: Case, tallies: Counter[str]) -> JudgeInput | None:
        trace = case.trace
        if case.failed or case.refused or case.empty:
            tallies["judge_not_applicable"] += 1
            return None
        altered = trace.altered or {}
        context, reason = None, None
        if case.violations:
            reason = "its evidence is inadmissible"
        elif trace.answer is None or "answer" in altered:
            reason = f"the answer was {altered.get('answer', 'not captured')}"
        else:
            context, reason = whole_context(case)
        if reason:
            case.not_judged = reason
            tallies[f"not_evaluable:{reason}"] += 1
        if case.violations or trace.answer is None or "answer" in altered:
            return None
        references = tuple(filter(str.strip, accepted_answers(case.golden))) if case.expected == "answer" else ()
        if context is None and not references and self.judge._traits.needs_evidence:
            return None
        statements = None
        if case.claims and "claims" not in altered and all(claim.text for claim in case.claims):
            statements = [Statement(claim.text or "", claim.cited) for claim in case.claims]
        question = (None if "question" in altered else trace.question) or (
            case.golden.question if case.golden else None
        )
        item = JudgeInput(question, trace.answer, context, references, tuple(case.citations or ()), statements)
        item.history = tuple(case.history)
        if item.history and isinstance(trace.query_rewrite, str) and "query_rewrite" not in altered:
            item.standalone_question = trace.query_rewrite
        return item

    def _take(self, case: Case, judgement: Judgement, tallies: Counter[str]) -> None:
        scores, own = dict(judgement.scores), case.claims or []
        case.sufficiency = scores.pop(SUFFICIENCY, None)
        claims = [replace(claim, judged=True) for claim in judgement.claims or ()]
        for claim in claims:
            # A judge knows chunks by id. A source's name that it cannot place is no false citation.
            by_name = set(claim.cited).difference(case.context or (), case.stray_citations or ())
            if by_name and claim.verdict == "supported" and not claim.citation_holds:
                claim.citation_holds = None
        risk, threshold = scores.get("hallucination_risk"), self.binding.get("faithfulness", 0.5)
        if claims and risk is not None and threshold != 0.5:
            _set_verdicts(claims, risk >= threshold)
        if own and all(claim.verdict != "unknown" for claim in own):
            # The ledger has settled every claim, and a guess beside it would only confuse.
            scores["hallucination_risk"] = float(any(claim.verdict != "supported" for claim in own))
        elif own and len(own) == len(claims):
            pairs = zip(own, claims, strict=True)
            case.claims = [
                replace(new, answer_point=old.answer_point) if old.verdict == "unknown" else old for old, new in pairs
            ]
        elif claims:
            case.claims = claims
        elif judgement.claims == []:
            case.not_judged = NO_CLAIM
            tallies[f"not_evaluable:{case.not_judged}"] += 1
            scores.pop("hallucination_risk", None)
        case.scores, case.binding = scores, self.binding


def whole_context(case: Case) -> tuple[dict[str, str] | None, str | None]:
    """The whole context, or why there is none. A part is never judged as if it were the whole."""
    if case.context is None:
        return None, "the trace does not record the context"
    if not case.corpus and case.context and getattr((case.trace.context_chunks or ())[0], "text", None) is None:
        return None, "the context's text was not captured; use capture='context' or --corpus"
    texts = case.context_texts()
    if None in texts.values():
        return None, "the context's text is missing, masked, or not what the trace hashed"
    if any("cut by a length limit" in text or "has gaps" in text for text in case.trace.warnings or ()):
        return None, "the context may have been cut"
    return {name: text or "" for name, text in texts.items()}, None


def _fault(judgement: Judgement, item: JudgeInput) -> str | None:
    if judgement.claims is None and not judgement.scores and item.context is not None and not judgement.not_evaluable:
        return "it gave no verdict and no score"
    return next(
        (f"{name} is {value}, outside 0 to 1" for name, value in judgement.scores.items() if not 0 <= value <= 1), None
    )


def _set_verdicts(claims: list[CheckedClaim], flagged: bool) -> None:
    """Make the claims agree with a calibrated threshold on the whole answer's risk."""
    if not flagged:
        for claim in claims:
            claim.verdict = "supported"
    elif all(claim.verdict == "supported" for claim in claims):
        max(claims, key=lambda claim: claim.risk or 0).verdict = "unsupported"
