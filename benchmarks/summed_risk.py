"""Does a sum of risks tell unfaithful answers better than the worst claim does?

    python benchmarks/summed_risk.py ../shared/data

Fits a model of claims and a model of words on RAGTruth, ExpertQA and WiCE, and prints each way of scoring an answer,
out of fold by source. The judge's rules flag the same answers under all three. Needs scikit-learn.
"""

import argparse
from pathlib import Path

import numpy as np
from fit_local_judge import FOLDS, PREVALENCE, PROSE, REGULARISATION, figures, folds, load, rates, read_rows, show
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

from ragtrace_evaluator.judge.local.evidence import Context
from ragtrace_evaluator.judge.local.features import asked_terms
from ragtrace_evaluator.judge.local.talk import GENERAL
from ragtrace_evaluator.judge.local.terms import NUMBER, stems_of

WEIGHTS = {"ragtruth_qa": 1.0, "ragtruth_summary": 0.3, "expertqa": 0.3, "wice": 0.3}
WAYS = {"worst claim": ("claims", np.max), "sum of claims": ("claims", np.sum), "sum of words": ("words", np.sum)}


def examples(answer, spans):
    """For claims and for words: rows of features, each ending in its label."""
    context, excused = Context(answer.item.context), asked_terms(answer.item.question) | GENERAL
    marked = stems_of(" ".join(spans))
    claims, words = [], []
    for reading, label in zip(answer.readings, answer.labels, strict=True):
        whole, stems = [reading.features[name] for name in PROSE], reading.terms.stems
        claims.append([*whole, label])
        new = [stem not in context.postings and stem not in excused for stem in stems]
        nearest = reading.nearest[0].terms.stems if reading.nearest else ()
        for at, stem in enumerate(stems):
            around = np.mean(new[max(at - 2, 0) : at + 3])
            pairs = sum(tuple(stems[start : start + 2]) in context.pairs for start in (at - 1, at))
            kinds = [new[at] * value for value in (1, around, stem[0] == NUMBER, at in reading.terms.names)]
            words.append([*whole, *kinds, around, pairs, stem in nearest, label and stem in marked])
    return {"claims": np.array(claims, dtype=float), "words": np.array(words, dtype=float)}


def fitted(tables, weights):
    rows = np.concatenate([table for table in tables if len(table)])
    scale = StandardScaler().fit(rows[:, :-1])
    model = LogisticRegression(C=REGULARISATION, max_iter=500)
    model.fit(scale.transform(rows[:, :-1]), rows[:, -1], np.repeat(weights, [len(table) for table in tables]))
    return lambda table: model.predict_proba(scale.transform(table[:, :-1]))[:, 1] if len(table) else np.zeros(1)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder that holds faithfulness/")
    data = parser.parse_args().data
    sets = {name: load(data, name) for name in WEIGHTS}
    answers = [answer for found in sets.values() for answer in found]
    rows = [row for name in sets for row in read_rows(data / "faithfulness" / f"{name}.jsonl")]
    tables = [examples(answer, row["unsupported_spans"]) for answer, row in zip(answers, rows, strict=True)]
    names = np.repeat(list(sets), [len(found) for found in sets.values()])
    fold = np.concatenate([folds(found, seed=0) for found in sets.values()])
    truth = np.array([answer.unfaithful for answer in answers])
    ruled = np.array([any(each.against or each.baseless for each in answer.readings) for answer in answers])
    for way, (level, combine) in WAYS.items():
        risk = np.zeros(len(answers))
        for held in range(FOLDS):
            train = np.flatnonzero(fold != held)
            model = fitted([tables[at][level] for at in train], [WEIGHTS[name] for name in names[train]])
            score = np.zeros(len(answers))
            for at in np.flatnonzero(np.char.startswith(names, "ragtruth")):
                score[at] = combine(model(tables[at][level]))
            qa = (fold != held) & (names == "ragtruth_qa")
            cuts = np.quantile(score[qa], np.linspace(0.3, 0.98, 60))
            cut = max(cuts, key=lambda cut: rates(truth[qa], ((score >= cut) | ruled)[qa], PREVALENCE)[2])
            risk[fold == held] = np.maximum(score / (score + cut), 0.5 * ruled)[fold == held]
        for name in ("ragtruth_qa", "ragtruth_summary"):
            show(f"{way}: {name}, at {PREVALENCE:.0%}", figures(truth[names == name], risk[names == name], PREVALENCE))


if __name__ == "__main__":
    main()
