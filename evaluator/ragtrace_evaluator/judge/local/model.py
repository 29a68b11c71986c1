"""Turn a claim's features into its risk. `benchmarks/fit_local_judge.py` writes the weights."""

import math
from functools import cache
from pathlib import Path

import msgspec

from ragtrace_evaluator.judge.local.features import ClaimFeatures

WEIGHTS = Path(__file__).with_name("weights.json")
FLAGGED = 0.5


class Model(msgspec.Struct):
    """A logistic regression whose bias is shifted so that a risk of 0.5 is the operating threshold."""

    bias: float
    weights: dict[str, float]

    def logit(self, features: dict[str, float]) -> float:
        return self.bias + sum(weight * features[name] for name, weight in self.weights.items())

    def risk(self, reading: ClaimFeatures) -> float:
        risk = sigmoid(self.logit(reading.features))
        # The rules decide the verdict; the weights still order the claims that a rule flags.
        if reading.against is not None:
            return max(risk, 0.6 + 0.2 * risk)
        return max(risk, FLAGGED + 0.1 * risk) if reading.baseless else risk


class Models(msgspec.Struct):
    prose: Model
    records: Model
    """For JSON contexts, where a faithful answer needs many words that the context lacks."""


@cache
def shipped_models() -> Models:
    return msgspec.json.decode(WEIGHTS.read_bytes(), type=Models)


def sigmoid(logit: float) -> float:
    return 0.5 + 0.5 * math.tanh(logit / 2)
