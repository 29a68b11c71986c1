"""The demo's story, held against runs of its app with each change made alone."""

import re
from dataclasses import replace
from pathlib import Path

from ragtrace_evaluator import evaluate, read_summary
from ragtrace_evaluator.demo.run import BASELINE, CANDIDATE, run_cases
from support import cli, read_lines


def test_the_ablations_confirm_what_the_demo_says():
    printed = cli("demo", "--out", ".").stdout
    told = read_summary("summary.json").configs["candidate"]
    golden, corpus = read_lines(Path("golden.jsonl")), read_lines(Path("corpus.jsonl"))
    labels = {"golden": "golden.jsonl", "corpus": "corpus.jsonl"}

    def run(config):
        """Its traces, and the cases that fail, found with no baseline and so with no blame."""
        path = Path(f"{config.reranker}-{config.context_size}.jsonl")
        run_cases(corpus, golden, config, path)
        return path, {case.query_id for case in evaluate(path, **labels).cases() if case.outcome == "failed"}

    (old, failed_before), (_, failed_now) = run(BASELINE), run(CANDIDATE)
    regressed = failed_now - failed_before
    # With two changes, to undo one is to make the other alone.
    reranker_alone, failed_by_reranker = run(replace(CANDIDATE, context_size=BASELINE.context_size))
    context_alone, failed_by_context = run(replace(CANDIDATE, reranker=BASELINE.reranker))
    mends = {"context size": len(regressed - failed_by_reranker), "reranker": len(regressed - failed_by_context)}

    assert 0 < mends["reranker"] < mends["context size"] == len(regressed) == told.comparison.regressed
    assert [(culprit.part, culprit.mends) for culprit in told.comparison.culprits] == list(mends.items())
    assert told.comparison.new_failures == {"context": len(regressed)}
    assert f"context size alone mends {len(regressed)} of {len(regressed)} regressions" in printed
    assert f"the reranker alone, {mends['reranker']}." in printed

    assert evaluate(reranker_alone, baseline=old, **labels).summary.comparison.culprits == []
    alone = evaluate(context_alone, baseline=old, **labels).summary.comparison
    broken = len(failed_by_context - failed_before)
    assert [(culprit.part, culprit.cases, culprit.mends) for culprit in alone.culprits] == [
        ("context size", broken, broken)
    ]

    size, brought, of = map(
        int, re.search(r"(\d+) chunks instead of 1 .* (\d+) of the (\d+)", told.what_if.best).groups()
    )
    required = {case["id"]: set(case.get("expected_chunk_ids") or ()) for case in golden}
    traces = read_lines(run(replace(CANDIDATE, context_size=size))[0])
    served = {t["query_id"] for t in traces if required[t["query_id"]] <= {c["chunk_id"] for c in t["context_chunks"]}}
    assert (brought, of) == (len(served & regressed), len(regressed))
