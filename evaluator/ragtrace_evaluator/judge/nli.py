"""Ask a local Hugging Face model whether each claim follows from its best evidence, and add the local signal."""

import math
from collections.abc import Sequence
from typing import Any

from ragtrace_evaluator.errors import InputError, require
from ragtrace_evaluator.judge.base import Judge, JudgeInput, Judgement, Traits
from ragtrace_evaluator.judge.local.contradiction import quotes
from ragtrace_evaluator.judge.local.features import ClaimFeatures
from ragtrace_evaluator.judge.local.judge import Examination, LocalJudge, examine, judgement_from, too_long
from ragtrace_evaluator.judge.local.model import sigmoid
from ragtrace_evaluator.judge.local.polar import bare_polarity
from ragtrace_evaluator.read.text import shortened

_PROMPT = "Premise: {}\n\nHypothesis: {}\n\nDoes the premise entail the hypothesis? Answer yes or no."
_EVIDENCE_SENTENCES = 3
_LONGEST_PREMISE, _LONGEST_CLAIM, _MOST_TOKENS = 1200, 600, 512
_BATCH = 8
# A weighted mean of the two log-odds. Alone, flan-t5-base ranks answers worse than the local signal does, and a
# larger share lowered AUROC on RAGTruth QA answers outside the benchmark's sample.
_MODEL_SHARE = 0.2
_SUREST = 4.0

MINICHECK_LABELS = (3, 209)
"""The first token of MiniCheck's reply for an unsupported claim, and for a supported one."""

Pair = tuple[str, str]


class NliJudge(Judge):
    """`model` is a hub name or a folder: an entailment classifier, or a seq2seq model that follows instructions."""

    _traits = Traits(needs_evidence=True)

    def __init__(self, model: str) -> None:
        self.name = f"nli:{model}/2"
        self.local = LocalJudge()
        self._model = Entailment(model)

    def judge(self, item: JudgeInput) -> Judgement:
        return self.judge_batch([item])[0]

    def judge_batch(self, items: Sequence[JudgeInput]) -> list[Judgement]:
        prepared = [self._prepare(item) for item in items]
        wanted = {pair for each in prepared if not isinstance(each, Judgement) for pair in each[1] if pair}
        doubts: dict[Pair, float] = {}
        failures: dict[Pair, str] = {}
        # Pairs of like length share a batch, so little time goes on padding.
        queue = sorted(wanted, key=lambda pair: (len(pair[0]) + len(pair[1]), pair))
        for start in range(0, len(queue), _BATCH):
            batch = queue[start : start + _BATCH]
            try:
                doubts.update(zip(batch, self._model.doubts(batch), strict=True))
            except Exception as error:
                failures.update(dict.fromkeys(batch, one_line(error)))

        judgements = []
        for item, each in zip(items, prepared, strict=True):
            if isinstance(each, Judgement):
                judgements.append(each)
                continue
            examined, pairs = each
            if failure := next((failures[pair] for pair in pairs if pair in failures), None):
                judgements.append(Judgement(error=failure))
                continue
            local = zip(self.local.risks(examined), pairs, strict=True)
            risks = [blended_risk(risk, doubts[pair]) if pair else risk for risk, pair in local]
            judgements.append(judgement_from(item, examined, risks))
        return judgements

    def _prepare(self, item: JudgeInput) -> tuple[Examination, list[Pair | None]] | Judgement:
        """The questions for the model, or the judgement if it has no part in it."""
        try:
            examined = None if too_long(item) else examine(item)
            return self.local.judge(item) if examined is None else (examined, entailment_pairs(examined))
        except Exception as error:
            return Judgement(error=one_line(error))


def entailment_pairs(examined: Examination) -> list[Pair | None]:
    """A premise and a hypothesis for each claim. None where the words alone settle it."""
    pairs: list[Pair | None] = []
    for statement, reading in zip(examined.statements, examined.readings, strict=True):
        if _settled(reading) or bare_polarity(statement.text) is not None:
            pairs.append(None)
        else:
            pairs.append((_premise(reading), shortened(statement.text, _LONGEST_CLAIM)))
    return pairs


def _settled(reading: ClaimFeatures) -> bool:
    """Small models overlook a changed number, and have nothing to add about a quotation."""
    if not reading.nearest or reading.against is not None or reading.features["new_number"]:
        return True
    return quotes(reading.terms, reading.nearest[0].terms)


def _premise(reading: ClaimFeatures) -> str:
    """The best sentence, and those that add most of what it lacks, in the context's order."""
    best, *others = reading.nearest
    chosen = [best]
    lacking = set(reading.terms.stems).difference(best.terms.stems)
    while others and len(chosen) < _EVIDENCE_SENTENCES:
        adding = max(others, key=lambda sentence: len(lacking.intersection(sentence.terms.stems)))
        others.remove(adding)
        if sum(len(sentence.text) for sentence in [*chosen, adding]) <= _LONGEST_PREMISE:
            chosen.append(adding)
            lacking.difference_update(adding.terms.stems)
    chosen.sort(key=lambda sentence: sentence.place)
    return shortened(" ".join(sentence.text for sentence in chosen), _LONGEST_PREMISE)


def blended_risk(local_risk: float, doubt: float) -> float:
    risk = min(max(local_risk, 1e-4), 1 - 1e-4)
    doubt = min(max(doubt, -_SUREST), _SUREST)
    return sigmoid((1 - _MODEL_SHARE) * math.log(risk / (1 - risk)) + _MODEL_SHARE * doubt)


class Entailment:
    def __init__(self, name: str) -> None:
        if not name.strip():
            raise InputError("the nli judge needs a model, as in nli:google/flan-t5-base")
        self._torch = require("torch", "nli", "the nli judge")
        transformers = require("transformers", "nli", "the nli judge")
        try:
            config = transformers.AutoConfig.from_pretrained(name, trust_remote_code=False)
            labels = {str(label).lower(): int(place) for place, label in (config.id2label or {}).items()}
            self._entailed = next((place for label, place in labels.items() if label.startswith("entail")), None)
            if self._entailed is None and not config.is_encoder_decoder:
                raise ValueError("it has no entailment label, and is not a seq2seq model")
            kind = "AutoModelForSeq2SeqLM" if self._entailed is None else "AutoModelForSequenceClassification"
            self._tokenizer = transformers.AutoTokenizer.from_pretrained(name, trust_remote_code=False)
            self._network = getattr(transformers, kind).from_pretrained(name, trust_remote_code=False).eval()
        except Exception as error:
            raise InputError(
                f"cannot load the model {name!r} ({one_line(error)}); "
                "name an entailment model or its folder, as in nli:google/flan-t5-base"
            ) from None
        if self._torch.cuda.is_available():
            self._network.to("cuda")
        if self._entailed is None and self._answers_as_minicheck():
            raise InputError(
                f"the model {name!r} does not answer yes or no; if it is MiniCheck, put minicheck in its folder's name"
            )

    def _answers_as_minicheck(self) -> bool:
        """Its configuration is that of any Flan-T5, so only its replies give a renamed copy away."""
        with self._torch.inference_mode():
            replies = self._replies([("The door is red.", f"The door is {colour}.") for colour in ("red", "blue")])
        return set(replies.argmax(1).tolist()) <= set(MINICHECK_LABELS)

    def _replies(self, pairs: Sequence[Pair]) -> Any:
        """The logits of each reply's first token."""
        inputs = self._encoded([_PROMPT.format(*pair) for pair in pairs])
        start = self._torch.full_like(inputs["input_ids"][:, :1], self._network.config.decoder_start_token_id)
        return self._network(**inputs, decoder_input_ids=start, use_cache=False).logits[:, 0]

    def doubts(self, pairs: Sequence[Pair]) -> list[float]:
        """The log-odds that each hypothesis does not follow from its premise."""
        with self._torch.inference_mode():
            if self._entailed is None:
                logits = self._replies(pairs)
                yes, no = self._first_tokens("yes", "Yes"), self._first_tokens("no", "No")
            else:
                logits = self._network(**self._encoded(*map(list, zip(*pairs, strict=True)))).logits
                yes, no = [self._entailed], [place for place in range(logits.shape[1]) if place != self._entailed]
            found: list[float] = (logits[:, no].logsumexp(1) - logits[:, yes].logsumexp(1)).tolist()
        if any(map(math.isnan, found)):
            raise ArithmeticError("the model gave no number")
        return found

    def _encoded(self, *texts: list[str]) -> Any:
        encoded = self._tokenizer(*texts, padding=True, truncation=True, max_length=_MOST_TOKENS, return_tensors="pt")
        return encoded.to(self._network.device)

    def _first_tokens(self, *words: str) -> list[int]:
        return sorted({self._tokenizer.encode(word, add_special_tokens=False)[0] for word in words})


def one_line(error: Exception) -> str:
    return shortened(f"{type(error).__name__}: {next(iter(str(error).strip().splitlines()), '')}", 160)
