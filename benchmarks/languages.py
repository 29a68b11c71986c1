"""How often the local judge sees that an answer and its context differ in language, and how often it is wrong to.

python benchmarks/languages.py ../shared/data
"""

import json
import sys
import time
from pathlib import Path

from ragtrace_evaluator import JudgeInput, make_judge
from ragtrace_evaluator.judge.claims import sentences
from ragtrace_evaluator.judge.language import _candidates, within_language


def report(name, items):
    judge, started = make_judge("local"), time.process_time()
    found = judge.judge_batch(items)
    judging = time.process_time() - started
    _candidates.cache_clear()
    started = time.process_time()
    for item, judgement in zip(items, found, strict=True):
        within_language(item, judgement)
    share = (time.process_time() - started) / judging
    flagged = sum(each.scores.get("hallucination_risk", 0) >= 0.5 for each in found)
    print(
        f"{name}: {len(items)} answers, {sum(bool(each.not_evaluable) for each in found)} not evaluable, "
        f"{sum(bool(each.caveat) for each in found)} with a caveat, {flagged} flagged; {share:.0%} of the judge's CPU"
    )


def main(data):
    xquad = {
        code: [
            paragraph
            for article in json.loads((data / f"xquad/xquad.{code}.json").read_text("utf-8"))["data"]
            for paragraph in article["paragraphs"]
        ]
        for code in ("en", "vi")
    }
    for answered, given in (("vi", "en"), ("en", "vi"), ("en", "en"), ("vi", "vi")):
        pairs = [
            (own, own["qas"][0], {"a": other["context"]})
            for own, other in zip(xquad[answered], xquad[given], strict=True)
        ]
        whole = [JudgeInput(qa["question"], next(sentences(own["context"])), context) for own, qa, context in pairs]
        short = [JudgeInput(qa["question"], qa["answers"][0]["text"], context) for _, qa, context in pairs]
        report(f"XQuAD, {answered} sentences on {given} contexts", whole)
        report(f"XQuAD, {answered} short answers on {given} contexts", short)
    for name in ("ragtruth_qa", "ragtruth_summary", "mtrag"):
        rows = map(json.loads, (data / f"faithfulness/{name}.jsonl").read_text("utf-8").splitlines())
        items = [
            JudgeInput(row.get("question"), row["answer"], {str(n): text for n, text in enumerate(row["contexts"], 1)})
            for row in rows
        ]
        report(name, items)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
