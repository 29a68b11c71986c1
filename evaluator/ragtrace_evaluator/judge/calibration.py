"""A judge against people's labels: how far they agree, the best threshold, and a rate corrected for its bias."""

import math
import re
from typing import Literal

import numpy as np
from msgspec import Struct

from ragtrace_evaluator.measure.ranking import Column
from ragtrace_evaluator.measure.statistics import Z
from ragtrace_evaluator.read.sources import Source
from ragtrace_evaluator.read.stored import read_stored

CALIBRATION_VERSION = 1
_FOLDS = 10

Target = Literal["hallucination_risk", "answer_correctness", "context_sufficiency"]


class Agreement(Struct):
    """A positive is a score at or above the threshold: a hallucination, a correct answer or a sufficient context."""

    threshold: float
    agreement: float
    kappa: float | None
    true_positives: int
    false_positives: int
    false_negatives: int
    true_negatives: int


class Disagreement(Struct):
    id: str
    score: float
    people_say: bool
    question: str | None
    answer: str


class LabelledRow(Struct):
    id: str
    good: bool
    question: str | None
    answer: str
    context: dict[str, str] | None = None
    expected_answers: tuple[str, ...] = ()
    picked: bool = False


class Calibration(Struct):
    schema_version: int
    judge: str
    metric: Target
    n: int
    not_judged: int
    threshold: float
    default: Agreement
    best: Agreement
    held_out: Agreement
    """Each label against a threshold that was chosen without it: what to expect on new answers."""
    disagreements: list[Disagreement]
    rows: list[LabelledRow] = []
    """What it was fitted on, so that it can be refitted when the judge changes. Early files have none."""
    picked: int = 0
    """Of the `n` labels, those that were not drawn at random. They help to choose the threshold, and nothing else."""
    random: Agreement | None = None
    """At 0.5, on the others. Only where some were picked."""

    def is_for(self, judge: str) -> bool:
        """Whether it was made with this judge, in any version."""
        return _unversioned(self.judge) == _unversioned(judge)

    def outdated(self, judge: str) -> str | None:
        """A warning, if it was made with another version of the judge."""
        if judge == self.judge:
            return None
        remedy = "run `ragtrace calibrate` on " + ("the calibration file" if self.rows else "your labels again")
        return (
            f"the calibration of {self.metric} was made with {self.judge}, and the judge is now {judge}: "
            f"its threshold and corrected rate may be off; {remedy}"
        )

    def corrected(self, positives: int, n: int) -> tuple[float, tuple[float, float]] | None:
        """Prediction-powered inference: the judge's rate, plus its mean error on the labelled sample.

        Both are taken at 0.5. The best threshold was fitted to the same labels, which makes the interval too narrow.
        None when no label was drawn at random.
        """
        if (sample := self.random if self.picked else self.default) is None:
            return None
        missed, spurious, labelled = sample.false_negatives, sample.false_positives, self.n - self.picked
        value = positives / n + (missed - spurious) / labelled
        # Half a count is added to each kind of outcome, so that few errors or none do not claim certainty.
        rate, up, down = (positives + 0.5) / (n + 1), (missed + 0.5) / (labelled + 2), (spurious + 0.5) / (labelled + 2)
        half = Z * math.sqrt(rate * (1 - rate) / n + (up + down - (up - down) ** 2) / labelled)
        low, value, high = (min(max(bound, 0.0), 1.0) for bound in (value - half, value, value + half))
        return value, (low, high)


def _unversioned(judge: str) -> str:
    return re.sub(r"/\d+$", "", judge)


def fit(scores: Column, labels: np.typing.NDArray[np.bool_]) -> tuple[Agreement, Agreement, Agreement]:
    """The agreement at 0.5, at the best threshold, and held out."""
    best, fold = _best_threshold(scores, labels), np.arange(len(scores)) % _FOLDS
    thresholds = np.array([_best_threshold(scores[fold != k], labels[fold != k]) for k in range(_FOLDS)])
    return (
        agreement_of(0.5, scores >= 0.5, labels),
        agreement_of(best, scores >= best, labels),
        agreement_of(best, scores >= thresholds[fold], labels),
    )


def _best_threshold(scores: Column, labels: np.typing.NDArray[np.bool_]) -> float:
    """The one with the highest kappa. Of equals, the nearest to 0.5."""
    levels = np.unique(scores)
    options = np.array(sorted([0.5, *((levels[1:] + levels[:-1]) / 2)], key=lambda threshold: abs(threshold - 0.5)))
    n, positives = len(scores), int(labels.sum())
    said = n - np.searchsorted(np.sort(scores), options)
    hits = positives - np.searchsorted(np.sort(scores[labels]), options)
    chance = (said * positives + (n - said) * (n - positives)) / n**2
    kappa = ((n - said - positives + 2 * hits) / n - chance) / np.maximum(1 - chance, 1e-12)
    return float(options[np.argmax(kappa.round(12))])


def agreement_of(threshold: float, said: np.typing.NDArray[np.bool_], labels: np.typing.NDArray[np.bool_]) -> Agreement:
    agreement = float((said == labels).mean())
    chance = float(said.mean() * labels.mean() + (1 - said.mean()) * (1 - labels.mean()))
    counts = (int(found.sum()) for found in (said & labels, said & ~labels, ~said & labels, ~said & ~labels))
    return Agreement(threshold, agreement, (agreement - chance) / (1 - chance) if chance < 1 else None, *counts)


def read_calibration(source: Source) -> Calibration:
    return read_stored(source, Calibration, CALIBRATION_VERSION, "make one with `ragtrace calibrate`")
