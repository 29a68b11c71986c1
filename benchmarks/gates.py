"""How often a gate fails an equal candidate, and misses a worse one, with and without `confidence`.

    python benchmarks/gates.py [--runs 100]

Every run goes through `evaluate`, with the same rule given twice: exact, and at 95% confidence.
"""

import argparse
import re
from collections import Counter

import numpy as np

from ragtrace_evaluator import evaluate

RNG = np.random.default_rng(0)


def rules(old, new, metric, limit):
    """The exact rule's result, and that of the rule with a confidence."""
    gate = {"exact": {metric: limit}, "sure": {"confidence": 0.95, metric: limit}}
    golden = [{"id": trace["query_id"], "expected_chunk_ids": ["a"]} for trace in new]
    summary = evaluate(new, golden=golden, baseline=old, gate=gate, metrics=metric, jobs=1).summary
    return next(iter(summary.configs.values())).gate


def passes(cases, flaky, drop):
    """A flaky case passes half of the time. The candidate breaks steady cases, so that `drop` is its expected loss."""
    is_flaky = RNG.random(cases) < flaky
    broken = RNG.random(cases) < drop / (1 - flaky)
    old, new = (
        [{"query_id": f"q{n}", "retrieved_chunks": ["a" if ok else "b"]} for n, ok in enumerate(outcomes)]
        for outcomes in (np.where(is_flaky, RNG.random(cases) < 0.5, steady) for steady in (True, ~broken))
    )
    return rules(old, new, "pass_rate", {"max_regression": 0.02})


def latencies(cases, factor):
    usual = RNG.lognormal(7, 0.4, cases)
    old, new = (
        [{"query_id": f"q{n}", "latency_ms": {"end_to_end": ms}} for n, ms in enumerate(times.tolist())]
        for times in (usual * scale * RNG.lognormal(0, 0.2, cases) for scale in (1, factor))
    )
    return rules(old, new, "p95_latency_ms", {"max_regression": 100})


def row(labels, results):
    counts = Counter("PASS" if sure.passed else "OPEN" if sure.inconclusive else "FAIL" for _, sure in results)
    shares = [sum(not exact.passed for exact, _ in results), counts["FAIL"], counts["OPEN"], counts["PASS"]]
    print("|", " | ".join([*map(str, labels), *(f"{count / len(results):.1%}" for count in shares)]), "|", flush=True)


def advice(cases, worse, better):
    """What the gate asks for after this many cases regressed and improved."""
    old, new = (
        [{"query_id": f"q{n}", "retrieved_chunks": ["b" if n in failing else "a"]} for n in range(cases)]
        for failing in (range(worse, worse + better), range(worse))
    )
    return asked(rules(old, new, "pass_rate", {"max_regression": 0.02})[1])


def asked(rule):
    return int(re.search(r"about ([\d,]+) cases", rule.message)[1].replace(",", ""))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    runs = parser.parse_args().runs
    columns = "Exact: FAIL | With confidence: FAIL | CONDITIONAL_PASS | PASS |"
    print("| True drop | Flaky | Cases |", columns)
    for drop, flaky in ((0, 0.1), (0, 0.2), (0.02, 0.2), (0.05, 0.1), (0.1, 0.1), (0.2, 0.1)):
        for cases in (40, 150, 500):
            row([drop, f"{flaky:.0%}", cases], [passes(cases, flaky, drop) for _ in range(runs)])
    print("\n| Latency | Cases |", columns)
    for factor in (1, 1.5):
        row([f"times {factor}", 40], [latencies(40, factor) for _ in range(runs)])
    print("\n| Cases | Regressed | Improved | Cases asked for | FAIL with that many |")
    for cases, worse, better in ((40, 4, 0), (40, 6, 1), (100, 10, 2)):
        needed = advice(cases, worse, better)
        results = [passes(needed, 4 * better / cases, (worse - better) / cases)[1] for _ in range(runs)]
        failed = sum(rule.critical and not rule.passed for rule in results)
        print(f"| {cases} | {worse} | {better} | {needed} | {failed / runs:.0%} |")


if __name__ == "__main__":
    main()
