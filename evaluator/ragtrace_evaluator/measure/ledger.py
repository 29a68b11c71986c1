"""The claim ledger: a claim is supported when one context chunk holds all its support phrases."""

from ragtrace_evaluator.measure.case import Case, CheckedClaim, Verdict
from ragtrace_evaluator.read.text import normalised
from ragtrace_exporters.contract import Claim


def check_claims(case: Case, claims: list[Claim]) -> list[CheckedClaim]:
    texts = {name: None if text is None else normalised(text) for name, text in case.context_texts().items()}
    readable = case.context is not None and "claims" not in (case.trace.altered or ())
    return [_check(claim, texts, readable) for claim in claims]


def _check(claim: Claim, texts: dict[str, str | None], readable: bool) -> CheckedClaim:
    phrases = [phrase for phrase in map(normalised, claim.support_phrases or ()) if phrase]
    cited = None if claim.citation_id is None else str(claim.citation_id)
    checkable = readable and bool(phrases)
    proofs = [name for name, text in texts.items() if checkable and text and all(p in text for p in phrases)]

    verdict: Verdict = "supported" if proofs else "unsupported"
    if not proofs and (not checkable or None in texts.values()):
        verdict = "unknown"
    holds: bool | None = cited in proofs
    if cited is not None and (not readable or (cited in texts and (not phrases or texts[cited] is None))):
        holds = None
    evidence = cited if cited in proofs else next(iter(proofs), None)
    return CheckedClaim(claim.text, verdict, (cited,) if cited else (), holds, evidence, None, claim.answer_point)
