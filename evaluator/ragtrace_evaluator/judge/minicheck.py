"""MiniCheck's Flan-T5, asked as it was trained: a stretch of the context, then one claim."""

from collections.abc import Iterator

from msgspec.structs import replace

from ragtrace_evaluator.errors import InputError, require
from ragtrace_evaluator.judge.base import JudgeInput
from ragtrace_evaluator.judge.claims import sentences
from ragtrace_evaluator.judge.detector import Detector, DoesNotFitError
from ragtrace_evaluator.judge.nli import MINICHECK_LABELS, one_line
from ragtrace_evaluator.measure.case import CheckedClaim

_MOST_TOKENS, _WINDOW_WORDS = 2048, 500


class MiniCheckJudge(Detector):
    def __init__(self, model: str) -> None:
        # Version 1 asked these weights for a yes or a no.
        self.name = f"nli:{model}/2"
        self._torch = require("torch", "nli", "the nli judge")
        transformers = require("transformers", "nli", "the nli judge")
        try:
            config = transformers.AutoConfig.from_pretrained(model, trust_remote_code=False)
            if config.model_type != "t5":
                raise ValueError("of MiniCheck's models, only the Flan-T5 is supported")
            self._tokenizer = transformers.AutoTokenizer.from_pretrained(model, trust_remote_code=False)
            self._network = transformers.AutoModelForSeq2SeqLM.from_pretrained(model, trust_remote_code=False).eval()
        except Exception as error:
            raise InputError(
                f"cannot load the model {model!r} ({one_line(error)}); use nli:lytang/MiniCheck-Flan-T5-Large"
            ) from None
        if self._torch.cuda.is_available():
            self._network.to("cuda")

    def weigh(self, item: JudgeInput, claims: list[CheckedClaim]) -> list[CheckedClaim]:
        """A claim is as well supported as its best window makes it."""
        windows = list(_windows("\n".join((item.context or {}).values())))
        return [replace(claim, risk=min(self._risk(text, claim.text or "") for text in windows)) for claim in claims]

    def _risk(self, window: str, claim: str) -> float:
        end = self._tokenizer.eos_token
        prompt = "predict: " + end.join(text.replace(end, " ") for text in (window, claim))
        inputs = self._tokenizer(prompt, return_tensors="pt", verbose=False).to(self._network.device)
        if inputs["input_ids"].shape[1] > _MOST_TOKENS:
            raise DoesNotFitError(f"a passage and a claim exceed the {_MOST_TOKENS:,} tokens that the model reads")
        with self._torch.inference_mode():
            start = self._torch.zeros_like(inputs["input_ids"][:, :1])
            logits = self._network(**inputs, decoder_input_ids=start, use_cache=False).logits[0, 0]
            return float(logits[list(MINICHECK_LABELS)].softmax(0)[0])


def _windows(context: str) -> Iterator[str]:
    window: list[str] = []
    words = 0
    for sentence in sentences(context):
        size = len(sentence.split())
        if window and words + size > _WINDOW_WORDS:
            yield " ".join(window)
            window, words = [], 0
        window.append(sentence)
        words += size
    yield " ".join(window)
