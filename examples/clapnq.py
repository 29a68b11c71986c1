"""Run the demo's pipeline over CLAPnq's 600 real search questions, and score the captured traces.

    python examples/clapnq.py CLAPNQ_FOLDER [--out clapnq-report]

The folder holds clapnq_dev_answerable.jsonl and clapnq_dev_unanswerable.jsonl, from
https://github.com/primeqa/clapnq (Apache-2.0), labelled by that paper's annotators.
"""

import argparse
import hashlib
import json
from pathlib import Path

from ragtrace_evaluator import evaluate
from ragtrace_evaluator.demo.run import BASELINE, CANDIDATE, run_cases


def load(folder):
    """Every question's passage makes the corpus. An unanswerable question's passage is on topic, but no answer."""
    passages, cases = {}, []
    for kind in ("answerable", "unanswerable"):
        for line in (folder / f"clapnq_dev_{kind}.jsonl").read_text(encoding="utf-8").splitlines():
            row = json.loads(line)
            title, text = row["passages"][0]["title"], row["passages"][0]["text"]
            chunk_id = hashlib.sha256(text.encode()).hexdigest()[:12]
            passages[chunk_id] = {"chunk_id": chunk_id, "title": title, "text": text}
            case = {"id": row["id"], "question": row["input"], "tags": [kind], "expected_behavior": "abstain"}
            if kind == "answerable":
                answers = [output["answer"] for output in row["output"] if output["answer"]]
                case |= {"expected_behavior": "answer", "expected_answer": answers}
                case |= {"expected_chunk_ids": [chunk_id], "must_cite": [chunk_id]}
            cases.append(case)
    return list(passages.values()), cases


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, default=Path("clapnq-report"))
    args = parser.parse_args()
    try:
        passages, cases = load(args.folder)
    except OSError as error:
        parser.error(f"{error.filename}: {error.strerror}")

    traces = args.out / "traces"
    for config in (BASELINE, CANDIDATE):
        run_cases(passages, cases, config, traces / f"{config.name}.jsonl")
    evaluation = evaluate(traces, golden=cases, corpus=passages, baseline=BASELINE.name, out=args.out)

    summary = evaluation.summary
    print(f"{len(cases)} questions over {len(passages)} passages\n{'':24}{'baseline':>10}{'candidate':>10}")
    for name in ("recall@5", "mrr@10", "context_recall", "no_answer_accuracy", "false_refusal_rate", "pass_rate"):
        delta = summary.comparison.metrics[name]
        print(f"{name:24}{delta.baseline:10.3f}{delta.candidate:10.3f}  {delta.verdict or ''}")
    print(f"First failed stage, baseline: {summary.baseline.failed_stages}\nReports are in {args.out}")


if __name__ == "__main__":
    main()
