"""LettuceDetect: a token classifier that marks the words of an answer that its context does not support."""

import re
from difflib import SequenceMatcher
from itertools import accumulate, groupby
from typing import NamedTuple

from msgspec.structs import replace

from ragtrace_evaluator.errors import InputError, require
from ragtrace_evaluator.judge.base import JudgeInput
from ragtrace_evaluator.judge.detector import Detector, DoesNotFitError
from ragtrace_evaluator.judge.nli import one_line
from ragtrace_evaluator.measure.case import CheckedClaim
from ragtrace_evaluator.measure.citation import MARKER, marked_in

_WORD = re.compile(r"[^\W_]+")
# The published models carry their language in their name, and each language has its own prompt.
_LANGUAGE = re.compile(r"-(de|fr|es|it|pl|cn|hu)-v\d")


class _Token(NamedTuple):
    start: int
    end: int
    risk: float


class LettuceJudge(Detector):
    """`model` is a hub name or a folder."""

    def __init__(self, model: str) -> None:
        self.name = f"lettucedetect:{model}/1"
        library = require("lettucedetect", "lettucedetect", "the lettucedetect judge")
        transformers = require("transformers", "lettucedetect", "the lettucedetect judge")
        self._prompts = require("lettucedetect.detectors.prompt_utils", "lettucedetect", "this judge").PromptUtils
        language = found.group(1) if (found := _LANGUAGE.search(model)) else "en"
        try:
            config = transformers.AutoConfig.from_pretrained(model, trust_remote_code=False)
            # Any other encoder would load too, with a head of random weights.
            if config.num_labels != 2 or "ForTokenClassification" not in "".join(config.architectures or ()):
                raise ValueError("it is not a token classifier with two labels")
            self._model = library.HallucinationDetector(
                "transformer", model_path=model, lang=language, trust_remote_code=False
            ).detector
        except Exception as error:
            raise InputError(
                f"cannot load the model {model!r} ({one_line(error)}); name a LettuceDetect model or its folder, "
                "as in lettucedetect:KRLabsOrg/lettucedect-base-modernbert-en-v1"
            ) from None
        limits = self._model.max_length, self._model.tokenizer.model_max_length
        self._most_tokens = min(*limits, getattr(config, "max_position_embeddings", limits[0]))

    def weigh(self, item: JudgeInput, claims: list[CheckedClaim]) -> list[CheckedClaim]:
        texts = [claim.text or "" for claim in claims]
        if item.statements is None:
            answer, places = item.answer, _places(texts, item.answer)
        else:
            # The app's own claims need not be worded as its answer is.
            answer, starts = " ".join(texts), accumulate((len(text) + 1 for text in texts), initial=0)
            places = [range(start, start + len(text)) for start, text in zip(starts, texts, strict=False)]
        markers = [range(*m.span()) for m in MARKER.finditer(answer) if marked_in(m.group(), list(item.context or ()))]
        tokens = [token for token in self._tokens(item, answer) if not _within(token, markers)]
        worst = max((token.risk for token in tokens), default=0.0)
        weighed = [
            replace(claim, risk=max((token.risk for token in tokens if _within(token, [place])), default=worst))
            for claim, place in zip(claims, places, strict=True)
        ]
        for is_stray, group in groupby(tokens, lambda token: token.risk >= 0.5 and not _within(token, places)):
            run = list(group)
            if is_stray and _WORD.search(text := answer[run[0].start : run[-1].end].strip()):
                weighed.append(CheckedClaim(text, "unsupported", risk=max(token.risk for token in run)))
        return weighed

    def _tokens(self, item: JudgeInput, answer: str) -> list[_Token]:
        model, passages = self._model, list((item.context or {}).values())
        prompt = self._prompts.format_context(passages, item.standalone_question or item.question, model.lang)
        # The library would cut a long passage, or split the context and flag whatever any one part does not support.
        if len(model.tokenizer(prompt, answer, verbose=False)["input_ids"]) > self._most_tokens:
            raise DoesNotFitError(f"context and answer exceed the {self._most_tokens:,} tokens that the model reads")
        offsets = model.tokenizer(answer, add_special_tokens=False, return_offsets_mapping=True)["offset_mapping"]
        # Its spans have no score below 0.5, which a calibration needs. The last token closes the input.
        scored = model.predict_prompt(prompt, answer, output_format="tokens")[:-1]
        return [_Token(start, end, each["prob"]) for (start, end), each in zip(offsets, scored, strict=True)]


def _within(token: _Token, places: list[range]) -> bool:
    return any(token.start < place.stop and place.start < token.end for place in places)


def _places(claims: list[str], answer: str) -> list[range]:
    """Where each claim stands in the answer. It has lost its markup and citations, so words are matched, not text."""
    words = list(_WORD.finditer(answer))
    claimed = [(owner, word) for owner, text in enumerate(claims) for word in _WORD.findall(text)]
    matcher = SequenceMatcher(None, [word for _, word in claimed], [word.group() for word in words], autojunk=False)
    places = [range(0)] * len(claims)
    for first, second, size in matcher.get_matching_blocks():
        for (owner, _), word in zip(claimed[first : first + size], words[second : second + size], strict=True):
            places[owner] = range(places[owner].start if places[owner] else word.start(), word.end())
    return places
