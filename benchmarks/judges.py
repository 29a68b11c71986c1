"""Every published figure of the local judge, and of an entailment judge.

    python benchmarks/judges.py ../shared/data [--nli MODEL] [--answers 100] [--only SECTION ...]

Figures on RAGTruth are out of fold. Perturbations and wrong long answers are made by the rules below, from public
text, so their labels follow from how they are made. Needs scikit-learn, and for `--nli` the extra of that name.
"""

import argparse
import json
import random
import re
import time
from pathlib import Path

import numpy as np
from fit_local_judge import PREVALENCE, cross_validate, figures, held_out_models, load_tasks, read_rows, show

from ragtrace_evaluator.judge.base import JudgeInput
from ragtrace_evaluator.judge.language import _candidates
from ragtrace_evaluator.judge.local import LocalJudge, answer_correctness
from ragtrace_evaluator.judge.local.model import FLAGGED, Models
from ragtrace_evaluator.judge.local.quantities import quantities
from ragtrace_evaluator.judge.local.terms import _remembered

NUMBER = re.compile(r"(?<![\w.,:\[])\d+(?![\w\]]|[.,:]\d)")
NEGATIONS = {
    "en": (re.compile(r"\b(?:not|never) "), re.compile(r"\b(is|are|was|were|can|will|should) (?!not\b)"), r"\1 not "),
    "vi": (re.compile(r"\bkhông "), re.compile(r"(?<!không )\b(được|có|phải) "), r"không \1 "),
}


def context_of(row):
    return {f"chunk-{place}": text for place, text in enumerate(row["contexts"])}


def faithfulness(data):
    cross_validate(load_tasks(data))


def unseen(data):
    """Nothing is fitted on MT-RAG, and its errors are not read."""
    rows = read_rows(data / "faithfulness" / "mtrag.jsonl")
    items = [JudgeInput(row["question"], row["answer"], context_of(row)) for row in rows]
    risk = np.array([risk_of(judgement) for judgement in LocalJudge().judge_batch(items)])
    truth = np.array([not row["faithful"] for row in rows])
    show(f"MT-RAG: {len(rows)} answers, {truth.mean():.0%} unfaithful", figures(truth, risk))
    show(f"MT-RAG: reweighted to {PREVALENCE:.0%}", figures(truth, risk, PREVALENCE))
    for raters in (1, 3):
        clean = risk[[min(row["ratings"]) == 4 and len(row["ratings"]) >= raters for row in rows]]
        print(f"Flagged, of {len(clean)} rated 4 by all of {raters} or more raters: {np.mean(clean >= FLAGGED):.1%}")


def passages(data):
    """By source: the language, and the contexts."""
    clapnq = read_rows(data / "clapnq" / "clapnq_dev_answerable.jsonl")
    yield "CLAPnq", "en", [[row["passages"][0]["text"]] for row in clapnq]
    contexts = {tuple(row["contexts"]) for row in read_rows(data / "faithfulness" / "ragtruth_qa.jsonl")}
    yield "RAGTruth QA", "en", sorted(contexts)
    for language in ("en", "vi"):
        articles = json.loads((data / "xquad" / f"xquad.{language}.json").read_text(encoding="utf-8"))["data"]
        yield f"XQuAD {language}", language, [[part["context"] for part in each["paragraphs"]] for each in articles]


def variants(sentence, chunks, language, chance):
    yield "verbatim", sentence
    if numbers := list(NUMBER.finditer(sentence)):
        old = chance.choice(numbers)
        before, after = sentence[: old.start()], sentence[old.end() :]
        yield "number changed", f"{before}{int(old[0]) + chance.randint(1, 9)}{after}"
        if others := sorted({int(found) for found in NUMBER.findall(" ".join(chunks))} - {int(old[0])}):
            yield "number from elsewhere", f"{before}{chance.choice(others)}{after}"
    negation, verb, negated = NEGATIONS[language]
    if negation.search(sentence):
        yield "negation dropped", negation.sub("", sentence, count=1)
    elif verb.search(sentence):
        yield "negation added", verb.sub(negated, sentence, count=1)


def perturbed(data):
    for name, language, contexts in passages(data):
        chance = random.Random(0)
        for chunks in contexts:
            context = {f"chunk-{place}": text for place, text in enumerate(chunks)}
            for sentence in (found for text in chunks for found in re.split(r"(?<=[.!?])\s+", text)):
                if 6 <= len(sentence.split()) <= 60 and sentence.endswith("."):
                    for kind, answer in variants(sentence, chunks, language, chance):
                        yield name, kind, JudgeInput(None, answer, context)


def perturbations(data):
    print("Share flagged, of single sentences taken from the context")
    judge = LocalJudge()
    flags = {}
    for name, kind, item in perturbed(data):
        flags.setdefault((name, kind), []).append(risk_of(judge.judge(item)) >= FLAGGED)
    for (name, kind), flagged in sorted(flags.items()):
        print(f"{name:<14}{kind:<24}{np.mean(flagged):>7.1%} of {len(flagged)}")


def risk_of(judgement):
    if judgement.error:
        raise SystemExit(judgement.error)
    return judgement.scores.get("hallucination_risk", 0.0)


def correct(question, answer, references):
    return answer_correctness(question, answer, references) >= 0.5


def correctness(data):
    print("Answer correctness")
    for name in ("evouna_nq", "nq301"):
        rows = read_rows(data / "correctness" / f"{name}.jsonl")
        ours = np.array([correct(row["question"], row["answer"], row["expected_answer"]) for row in rows])
        theirs = np.array([row["correct"] for row in rows])
        print(
            f"{name}: agrees with people on {np.mean(ours == theirs):.1%} of {len(rows)}; "
            f"accepts {ours[theirs].mean():.1%} of right and {ours[~theirs].mean():.1%} of wrong answers"
        )
    right, wrong = [], []
    for row in read_rows(data / "clapnq" / "clapnq_dev_answerable.jsonl"):
        outputs = [output for output in row["output"] if output["answer"]]
        if len(outputs) > 1:
            right.append(correct(row["input"], outputs[1]["answer"], [outputs[0]["answer"]]))
        used = {sentence for output in outputs for sentence in output["selected_sentences"]}
        if outputs and (unused := [text for text in row["passages"][0]["sentences"] if text not in used]):
            wrong.append(correct(row["input"], " ".join(unused[:2]), [outputs[0]["answer"]]))
    print(
        f"CLAPnq long answers: accepts {np.mean(right):.1%} of {len(right)} by a second annotator, "
        f"and {np.mean(wrong):.1%} of {len(wrong)} made of the passage's unused sentences"
    )


def speed(data):
    print("CPU time of the local judge")
    judge = LocalJudge()
    for task in ("qa", "summary", "data2txt"):
        times = []
        for row in read_rows(data / "faithfulness" / f"ragtruth_{task}.jsonl"):
            context = {f"chunk-{place}": text for place, text in enumerate(row["contexts"])}
            # RAGTruth has six answers to each context, and none may gain from the one before it.
            for cache in (_remembered, quantities, _candidates):
                cache.cache_clear()
            started = time.process_time()
            judge.judge(JudgeInput(row["question"], row["answer"], context, citations=("chunk-0",)))
            times.append(1000 * (time.process_time() - started))
        print(f"{task}: {np.mean(times):.1f} ms an answer, 95th percentile {np.percentile(times, 95):.1f} ms")


def entailment(data, model, size):
    import torch

    from ragtrace_evaluator.judge.nli import NliJudge

    torch.set_num_threads(1)
    tasks = load_tasks(data)
    answers = list(zip(tasks["qa"], held_out_models(tasks, seed=0)["qa"], strict=True))
    sample = random.Random(0).sample(answers, min(size, len(answers)))
    judge = NliJudge(model)
    truth, alone, together = [], [], []
    started = time.process_time()
    for held_out in {id(fitted): fitted for _, fitted in sample}.values():
        fold = [answer for answer, fitted in sample if fitted is held_out]
        items = [answer.item for answer in fold]
        judge.local = LocalJudge(Models(held_out, held_out))
        truth += [answer.unfaithful for answer in fold]
        alone += map(risk_of, judge.local.judge_batch(items))
        together += map(risk_of, judge.judge_batch(items))
    seconds = (time.process_time() - started) / len(sample)
    print(f"{len(sample)} QA answers, local weights out of fold, reweighted to {PREVALENCE:.0%} unfaithful")
    show(judge.local.name, figures(np.array(truth), np.array(alone), PREVALENCE))
    show(judge.name, figures(np.array(truth), np.array(together), PREVALENCE))
    print(f"{seconds:.2f} s an answer on one thread")


def main():
    sections = {section.__name__: section for section in (speed, faithfulness, unseen, perturbations, correctness)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of public data")
    parser.add_argument("--only", nargs="*", choices=sections, default=list(sections), help="with no name, only --nli")
    parser.add_argument("--nli", metavar="MODEL")
    parser.add_argument("--answers", type=int, default=100, help="how many answers the entailment judge gets")
    options = parser.parse_args()
    for name in options.only:
        sections[name](options.data)
        print()
    if options.nli:
        entailment(options.data, options.nli, options.answers)


if __name__ == "__main__":
    main()
