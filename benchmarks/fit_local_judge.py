"""Fit the local judge's weights on RAGTruth, and print figures that are cross-validated by source.

    python benchmarks/fit_local_judge.py ../shared/data [--dry-run]

A claim is unfaithful when it overlaps a span that RAGTruth's annotators marked. The weights for prose come from
the QA answers and the summaries, those for JSON contexts from the data-to-text answers. Each fold chooses its
threshold from its own training answers. Needs scikit-learn.
"""

import argparse
import json
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

from ragtrace_evaluator.judge.base import JudgeInput
from ragtrace_evaluator.judge.local.features import ClaimFeatures
from ragtrace_evaluator.judge.local.judge import examine
from ragtrace_evaluator.judge.local.model import FLAGGED, WEIGHTS, Model, Models

# The share of unfaithful answers in RAGTruth's QA test split. Our sample's 37% would set the threshold too low.
PREVALENCE = 0.18
# Most data-to-text answers are unfaithful; at that rate, flagging nearly all of them would have the best F1.
RECORDS_PREVALENCE = 0.3
SUMMARY_WEIGHT = 0.3
# F1 is flat near its peak, and a false alarm costs a reader's trust, so this much of it buys a stricter threshold.
F1_SPARED = 0.015
REGULARISATION = 0.005
FOLDS, REPEATS = 5, 5
PROSE = ["new_share", "new_terms", "new_run", "new_pair_share", "beyond_two_sentences", "new_number", "new_name"]
RECORDS = [*PROSE, "contradiction", "null_field", "opposite_field"]


@dataclass
class Answer:
    source: str
    item: JudgeInput
    unfaithful: bool
    readings: list[ClaimFeatures]
    labels: list[bool]


def read_rows(path):
    return [json.loads(line) for line in path.read_text(encoding="utf-8").splitlines()]


def load(data, name):
    answers = []
    for row in read_rows(data / "faithfulness" / f"{name}.jsonl"):
        context = {f"chunk-{place}": text for place, text in enumerate(row["contexts"])}
        item = JudgeInput(row["question"], row["answer"], context)
        examined = examine(item)
        labels = marked(row, [statement.text for statement in examined.statements])
        answers.append(Answer(row["id"].split("-")[1], item, not row["faithful"], examined.readings, labels))
    return answers


def marked(row, claims):
    """Claims lose spacing and markup, so they are found in the answer by their letters and digits."""
    places = [place for place, character in enumerate(row["answer"]) if character.isalnum()]
    letters = "".join(row["answer"][place] for place in places)
    labels, cursor = [], 0
    for claim in claims:
        wanted = "".join(filter(str.isalnum, claim))
        start = letters.find(wanted[:30], cursor)
        if start < 0 or not wanted:
            labels.append(False)
            continue
        cursor = min(start + len(wanted), len(places))
        first, last = places[start], places[cursor - 1]
        labels.append(any(begin <= last and end > first for begin, end in row["unsupported_offsets"]))
    return labels


def fit(answers, extra, names, prevalence, spared=0.0):
    rows = [
        ([reading.features[name] for name in names], label, weight)
        for group, weight in ((answers, 1.0), (extra, SUMMARY_WEIGHT))
        for answer in group
        for reading, label in zip(answer.readings, answer.labels, strict=True)
    ]
    x, y, weight = map(np.array, zip(*rows, strict=True))
    mean, spread = x.mean(axis=0), x.std(axis=0) + 1e-9
    fitted = LogisticRegression(C=REGULARISATION, max_iter=500).fit((x - mean) / spread, y, sample_weight=weight)
    weights = {name: round(float(value), 4) for name, value in zip(names, fitted.coef_[0] / spread, strict=True)}
    return Model(round(-threshold(Model(0.0, weights), answers, prevalence, spared), 4), weights)


def threshold(model, answers, prevalence, spared):
    """The highest logit with nearly the best F1. The curve is smoothed, as its peak is mostly noise."""
    worst = np.array([max((model.logit(r.features) for r in answer.readings), default=-99) for answer in answers])
    ruled = np.array([any(r.against or r.baseless for r in answer.readings) for answer in answers])
    truth = np.array([answer.unfaithful for answer in answers])
    cuts = np.linspace(*np.quantile(worst, [0.1, 0.98]), 100)
    softly = [np.maximum(ruled, 0.5 + 0.5 * np.tanh((worst - cut) / 0.4)) for cut in cuts]
    f1 = np.array([rates(truth, flagged, prevalence)[2] for flagged in softly])
    return float(cuts[f1 >= f1.max() - spared].max())


def rates(truth, flagged, prevalence=None):
    """Precision, recall and F1, as they would be if this share of the answers were unfaithful."""
    prevalence = prevalence or truth.mean()
    recall, alarms = flagged[truth].mean(), flagged[~truth].mean()
    precision = prevalence * recall / max(prevalence * recall + (1 - prevalence) * alarms, 1e-9)
    return precision, recall, 2 * precision * recall / max(precision + recall, 1e-9)


def risks(model, answers):
    return np.array([max(map(model.risk, answer.readings), default=0.0) for answer in answers])


def folds(answers, seed):
    sources = np.random.default_rng(seed).permutation(sorted({answer.source for answer in answers}))
    fold = {source: place % FOLDS for place, source in enumerate(sources)}
    return np.array([fold[answer.source] for answer in answers])


def chosen(answers, mask):
    return [answer for answer, kept in zip(answers, mask, strict=True) if kept]


def held_out_models(tasks, seed):
    """For each answer of each task, a model that has not seen its source."""
    fold = {task: folds(answers, seed) for task, answers in tasks.items()}
    prose, records = [], []
    for held in range(FOLDS):
        train = {task: chosen(answers, fold[task] != held) for task, answers in tasks.items()}
        prose.append(fit(train["qa"], train["summary"], PROSE, PREVALENCE, F1_SPARED))
        records.append(fit(train["data2txt"], [], RECORDS, RECORDS_PREVALENCE))
    return {task: [(records if task == "data2txt" else prose)[held] for held in fold[task]] for task in tasks}


def figures(truth, risk, prevalence=None):
    return roc_auc_score(truth, risk), *rates(truth, risk >= FLAGGED, prevalence)


def show(label, values):
    print(f"{label:<44}" + "AUROC {:.3f}  precision {:.3f}  recall {:.3f}  F1 {:.3f}".format(*values))


def cross_validate(tasks):
    print(f"Out of fold, by source: mean of {REPEATS} runs of {FOLDS} folds")
    runs = [held_out_models(tasks, seed) for seed in range(REPEATS)]
    for task, answers in tasks.items():
        truth = np.array([answer.unfaithful for answer in answers])
        found = [np.concatenate([risks(m, [a]) for m, a in zip(run[task], answers, strict=True)]) for run in runs]
        label = f"{task}: {len(answers)} answers, {truth.mean():.0%} unfaithful"
        show(label, np.mean([figures(truth, risk) for risk in found], axis=0))
        if task == "qa":
            label = f"{task}: reweighted to {PREVALENCE:.0%}"
            show(label, np.mean([figures(truth, risk, PREVALENCE) for risk in found], axis=0))


def load_tasks(data):
    return {task: load(data, f"ragtruth_{task}") for task in ("qa", "summary", "data2txt")}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder that holds faithfulness/")
    parser.add_argument("--dry-run", action="store_true", help="leave the weights file as it is")
    options = parser.parse_args()
    tasks = load_tasks(options.data)
    cross_validate(tasks)
    if not options.dry_run:
        prose = fit(tasks["qa"], tasks["summary"], PROSE, PREVALENCE, F1_SPARED)
        models = Models(prose, fit(tasks["data2txt"], [], RECORDS, RECORDS_PREVALENCE))
        WEIGHTS.write_bytes(msgspec.json.format(msgspec.json.encode(models)) + b"\n")


if __name__ == "__main__":
    main()
