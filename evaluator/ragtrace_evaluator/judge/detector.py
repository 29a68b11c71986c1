"""What trained detectors share: the model alone decides each claim, and says when a text does not fit it."""

from msgspec.structs import replace

from ragtrace_evaluator.judge.base import Judge, JudgeInput, Judgement, Traits
from ragtrace_evaluator.judge.local.judge import examine, judgement_from, too_long
from ragtrace_evaluator.measure.case import CheckedClaim


class DoesNotFitError(Exception):
    """The model would see only a part of the text. The message is the reason that reports give."""


class Detector(Judge):
    _traits = Traits(frozenset({"hallucination_risk", "answer_correctness"}), needs_evidence=True)

    def weigh(self, item: JudgeInput, claims: list[CheckedClaim]) -> list[CheckedClaim]:
        """The claims, each with its risk, and then any other text that the model flags."""
        raise NotImplementedError

    def judge(self, item: JudgeInput) -> Judgement:
        if problem := too_long(item):
            return Judgement(error=problem)
        # The local judge finds the claims, their citations and their nearest evidence. It has no say in a verdict.
        examined = examine(item)
        found = judgement_from(item, examined, [0.0] * len(examined.statements) if examined else [])
        if found.claims is None:
            return found
        scores = {name: value for name, value in found.scores.items() if name != "hallucination_risk"}
        try:
            if any(map(str.strip, (item.context or {}).values())):
                claims = self.weigh(item, found.claims)
            else:
                claims = [replace(claim, risk=1.0) for claim in found.claims]
        except DoesNotFitError as error:
            return replace(found, claims=None, scores=scores, not_evaluable=str(error))
        risks = [claim.risk or 0.0 for claim in claims]
        if not all(0 <= risk <= 1 for risk in risks):
            return Judgement(error="the model gave no number")
        for claim, risk in zip(claims, risks, strict=True):
            claim.verdict = "unsupported" if risk >= 0.5 else "supported"
            claim.citation_holds = claim.citation_holds and claim.verdict == "supported"
        return replace(found, claims=claims, scores=scores | ({"hallucination_risk": max(risks)} if risks else {}))
