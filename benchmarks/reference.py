"""How well does `reference_recall` tell a retrieval miss, and does a comparison by it name the changed stage?

python benchmarks/reference.py ../shared/data [--only misses reworded blame]
"""

import argparse
import json
import tempfile
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
from blame import CHANGES, SHAPES, STAGES, Lab
from blame_app import BM25

from ragtrace_evaluator import evaluate
from ragtrace_evaluator.diagnose.stages import EVIDENCE_STAGES
from ragtrace_evaluator.measure.reference import ARRIVED, MISSING


def rows_of(path):
    return [json.loads(line) for line in path.read_text(encoding="utf-8").splitlines()]


def xquad(data, language):
    """Passages by id, and for each question its id, text, accepted answers and passage."""
    passages, questions = {}, []
    for article in json.loads((data / "xquad" / f"xquad.{language}.json").read_text(encoding="utf-8"))["data"]:
        for paragraph in article["paragraphs"]:
            passages[name := f"p{len(passages)}"] = paragraph["context"]
            questions += [(q["id"], q["question"], [a["text"] for a in q["answers"]], name) for q in paragraph["qas"]]
    return passages, questions


def clapnq(data):
    passages, questions = {}, []
    for kind in ("answerable", "unanswerable"):
        for row in rows_of(data / "clapnq" / f"clapnq_dev_{kind}.jsonl"):
            name = passages.setdefault(row["passages"][0]["text"], f"p{len(passages)}")
            if answers := [output["answer"] for output in row["output"] if output["answer"]]:
                questions.append((row["id"], row["input"], answers, name))
    return {name: text for text, name in passages.items()}, questions


def recalls(items):
    """For each question, accepted answers and context texts. NaN where the metric does not apply."""
    golden = [{"id": str(at), "question": item[0], "expected_answer": item[1]} for at, item in enumerate(items)]
    traces = [
        {"query_id": str(at), "context_chunks": [{"chunk_id": f"c{n}", "text": text} for n, text in enumerate(item[2])]}
        for at, item in enumerate(items)
    ]
    result = evaluate(traces, golden=golden, judge="none", metrics="reference_recall")
    found = {case.query_id: case.metrics.get("reference_recall") for case in result.cases()}
    return np.array([found[case["id"]] for case in golden], dtype=float)


def misses(data):
    """BM25's top k. `as found`: its own misses. `held out`: each question with and without its passage in the index."""
    print(f"{'':24} hits misses  AUROC | 'missing': right, of misses | 'arrived': right, of hits | cannot tell")
    for label, (passages, questions) in (
        ("CLAPnq", clapnq(data)),
        ("XQuAD en", xquad(data, "en")),
        ("XQuAD vi", xquad(data, "vi")),
    ):
        index = BM25(passages, "words")
        for kind, size in (("as found", 1), ("as found", 3), ("held out", 5)):
            items, is_hit = [], []
            for _, question, answers, wanted in questions:
                found = [name for name, _ in index.search(question)]
                contexts = [found[:size]]
                if kind == "held out" and wanted in found[:size]:
                    contexts.append([name for name in found if name != wanted][:size])
                items += [(question, answers, [passages[name] for name in names]) for names in contexts]
                is_hit += [wanted in names for names in contexts]
            values, is_hit = recalls(items), np.array(is_hit)
            hit, miss = (values[side & ~np.isnan(values)] for side in (is_hit, ~is_hit))
            auroc = (np.sign(hit[:, None] - miss).mean() + 1) / 2
            missing, arrived = (miss < MISSING).sum(), (hit >= ARRIVED).sum()
            print(
                f"{label:9} {kind}, top {size} {len(hit):4} {len(miss):6} {auroc:6.3f} |"
                f"{missing / (values < MISSING).sum():17.1%} {missing / len(miss):10.1%} |"
                f"{arrived / (values >= ARRIVED).sum():17.1%} {arrived / len(hit):8.1%} |"
                f"{((values >= MISSING) & (values < ARRIVED)).mean():7.1%}"
            )


def reworded(data):
    """MT-RAG's faithful answers as references, each with its own passages: every 'missing' is a false one."""
    rows = [row for row in rows_of(data / "faithfulness" / "mtrag.jsonl") if row["faithful"]]
    for source in sorted({row["source"] for row in rows}):
        values = recalls([(r["question"], [r["answer"]], r["contexts"]) for r in rows if r["source"] == source])
        values = values[~np.isnan(values)]
        print(f"{source:30} {len(values):4}: {(values >= ARRIVED).sum()} arrived, {(values < MISSING).sum()} missing")


def blame(data):
    """One planted change at a time, with reference answers as the only labels. `unknown` counts as not right.

    On the right, each run alone: how often the estimate for a wrong or refused answer is what chunk labels say.
    """
    answers = {name: texts for name, _, texts, _ in xquad(data, "en")[1] + clapnq(data)[1]}
    with tempfile.TemporaryDirectory() as folder:
        lab = Lab(data, Path(folder), misses=False)
        corpus = [{"chunk_id": name, "text": " ".join(sentences)} for name, (_, sentences) in lab.app.chunks.items()]
        golden = [
            {"id": case["id"], "question": case["question"], "expected_answer": answers[case["id"]]}
            for case in lab.golden
            if case["id"] in answers
        ]
        gate, total = Path(folder) / "gate.yaml", Counter()
        gate.write_text("answer_correctness: 0.1\n")  # so that a wrong answer fails
        print(f"{'':30} regressed  right estimated  unsure  wrong and sure | arrived  missing  stage  cannot tell")
        for shape, change in (
            ("hybrid", "context 1"),
            ("hybrid", "context 2"),
            ("one lane", "other retriever"),
            ("hybrid", "index of cut texts"),
            ("hybrid", "other reranker"),
            ("hybrid", "refuses more"),
            ("hybrid", "says less"),
        ):
            (part, settings), count = CHANGES[change], Counter()
            before, after = lab.traces(SHAPES[shape]), lab.traces(replace(SHAPES[shape], **settings))
            labelled = lab.alone(replace(SHAPES[shape], **settings))
            for case in evaluate(after, baseline=before, golden=golden, corpus=corpus, gate=gate).cases():
                if estimate := case.evidence_estimate:
                    truth = labelled[case.query_id].first_failed_stage
                    count[estimate.arrived] += 1
                    count["agrees", estimate.arrived] += estimate.arrived == (truth not in EVIDENCE_STAGES)
                    count.update(placed=bool(estimate.lost_at), placed_right=estimate.lost_at == truth)
                if found := case.blame:
                    right = found.stage in STAGES.get(part, {"retrieval"})
                    unsure = found.unsure or found.stage == "unknown"
                    count.update(n=1, right=right, marked=found.estimated, unsure=unsure, wrong=not (right or unsure))
            shares = "".join(f"{count[key] / max(count['n'], 1):9.1%}" for key in ("right", "marked", "unsure"))
            print(f"{shape:9} {change:20} {count['n']:8}{shares} {count['wrong']:15} |", agreement(count))
            total.update(count)
        print(f"{'all':82}|", agreement(total))


def agreement(count):
    pairs = [(count["agrees", side], count[side]) for side in (True, False)]
    pairs.append((count["placed_right"], count["placed"]))
    return " ".join(f"{right:3}/{of:<4}" for right, of in pairs) + f"{count[None]:4}"


def main():
    sections = {section.__name__: section for section in (misses, reworded, blame)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    arguments = parser.parse_args()
    for name in arguments.only:
        print(f"\n{sections[name].__doc__}")
        sections[name](arguments.data)


if __name__ == "__main__":
    main()
