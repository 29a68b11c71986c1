"""How often `ragtrace monitor` is wrong, by simulation, and what a second run costs.

python benchmarks/monitoring.py canary [--runs 2000]
python benchmarks/monitoring.py drift [--runs 100]
python benchmarks/monitoring.py again [--traces 100000]
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from ragtrace_evaluator.decide.rules import Rule
from ragtrace_evaluator.decide.table import Table
from ragtrace_evaluator.measure import bounds, catalog
from ragtrace_evaluator.monitor.canary import check_rule
from ragtrace_evaluator.monitor.drift import find_drift

ERRORS, P50, P95, P99, COST = (
    catalog.find(name) for name in ("error_rate", "p50_latency_ms", "p95_latency_ms", "p99_latency_ms", "cost_usd")
)
LOOKS = np.unique(np.geomspace(30, 20_000, 400).astype(int))


def verdict(rule, new, old=None):
    return next(check_rule(rule, "", new if old is None else old, new)).verdict


def deciding_counts(rule):
    """At each look, the most requests beyond the limit that say continue, and the fewest that say roll back."""

    def last(n, holds):
        def says(k):
            return holds(verdict(rule, (np.arange(n) < int(k)) * (2.0 * rule.max if rule.metric.percentile else 1.0)))

        return int(bounds.last_true(says, 0, n + 1, int(n).bit_length() + 1)) if says(0) else -1

    return np.array([(last(n, "continue".__eq__), last(n, "roll_back".__ne__) + 1) for n in LOOKS]).T


def report(name, continues, rolls_back):
    """Each is a matrix of runs by looks."""
    decided = continues | rolls_back
    median = np.median(np.where(decided.any(axis=1), decided.argmax(axis=1), decided.shape[1] - 1))
    sizes = LOOKS if decided.shape[1] == len(LOOKS) else LOOKS[::8]
    first = f"{sizes[int(median)]:,}" if decided.any(axis=1).mean() > 0.5 else "none"
    print(
        f"| {name} | {continues.any(axis=1).mean():.1%} | {rolls_back.any(axis=1).mean():.1%} | {first} |", flush=True
    )


def canary(runs):
    rng = np.random.default_rng(0)
    print("| Rule and truth | Ever continue | Ever roll back | Median requests to decide |\n|---|---|---|---|")
    for name, rule, shares in (
        ("`error_rate: 0.05`", Rule(ERRORS, max=0.05), (0.05, 0.01, 0.15)),
        ("the same at `confidence: 0.8`", Rule(ERRORS, max=0.05, confidence=0.8), (0.05,)),
        ("`p95_latency_ms`", Rule(P95, max=1000), (0.05, 0.01)),
        ("`p99_latency_ms`", Rule(P99, max=1000), (0.01,)),
    ):
        most, fewest = deciding_counts(rule)
        for share in shares:
            counts = rng.binomial(np.diff(LOOKS, prepend=0), share, (runs, len(LOOKS))).cumsum(axis=1)
            report(
                f"{name}, {share:.0%} {'slower' if rule.metric.percentile else 'fail'}",
                counts <= most,
                counts >= fewest,
            )
    # These do not come down to one count, so they get a tenth of the runs and an eighth of the looks.
    regression, n = Rule(ERRORS, max_regression=0.02), LOOKS[-1]
    for name, rule, draw in (
        ("errors may rise 0.02, 2% to 4%", regression, lambda: 1.0 * (rng.random((2, n)) < [[0.04], [0.02]])),
        ("errors may rise 0.02, 2% to 2%", regression, lambda: 1.0 * (rng.random((2, n)) < 0.02)),
        ("p95 may not rise, and does not", Rule(P95, max_regression=0), lambda: rng.lognormal(6, 0.6, (2, n))),
        ("mean cost, lognormal, at its limit", Rule(COST, max=float(np.exp(0.5))), lambda: rng.lognormal(0, 1, (1, n))),
    ):
        arms = (draw() for _ in range(runs // 10))
        found = np.array([[verdict(rule, *pair[:, :look]) for look in LOOKS[::8]] for pair in arms])
        report(name, found == "continue", found == "roll_back")


def drifted(rng, each, hours, reference, wobble=0.0, cycle=0.0, bad=(0, 0), errors=1.0, slower=1.0):
    """Hourly windows of Poisson traffic with 2% errors. In the `bad` hours it fails more, or is slower."""
    hour = np.repeat(np.arange(hours), rng.poisson(each, hours))
    mood = (rng.lognormal(0, wobble, hours) * (1 + cycle * np.sin(np.arange(hours) * np.pi / 12)))[hour]
    is_bad, table = (hour >= bad[0]) & (hour < bad[1]), Table("v1")
    failed = rng.random(len(hour)) < np.where(is_bad, errors, 0.02 * mood)
    latency = mood * rng.lognormal(5, 0.4, len(hour)) * np.where(is_bad, slower, 1)
    table.append({"error_rate": 1.0 * failed, "latency_ms": latency}, len(hour))
    windows = {3600.0 * h: np.flatnonzero(hour == h) for h in np.unique(hour)}
    return find_drift(table, [ERRORS, P50, P95], [], windows, 3600, [s for s in windows if s < 3600 * reference])


STEADY = {
    "100 an hour, 24 reference windows": (100, 48, 24),
    "the same, each hour 15% off": (100, 48, 24, 0.15),
    "the same, with a daily cycle of 30%": (100, 48, 24, 0.05, 0.3),
    "one reference window": (100, 24, 1),
    "one reference window, each hour 15% off": (100, 24, 1, 0.15),
    "three reference windows of 1,000, each hour 15% off": (1000, 12, 3, 0.15),
    "5 an hour, each hour 15% off": (5, 48, 24, 0.15),
}
BROKEN = {
    "all fail for 12 hours, at 2 an hour": (2, 48, 24, 0.15, 0, (36, 48)),
    "all fail for 1 hour, at 19 an hour": (19, 48, 24, 0.15, 0, (40, 41)),
    "all fail from hour 3 of the reference on": (100, 48, 24, 0.15, 0, (3, 48)),
    "30% fail for 4 hours within the reference": (100, 48, 24, 0.15, 0, (8, 12), 0.3),
    "4 times slower from hour 10 of the reference on": (100, 48, 24, 0.15, 0, (10, 48), 0.02, 4),
    "20% fail from hour 8 of the reference on, at 19 an hour": (19, 48, 24, 0.15, 0, (8, 48), 0.2),
    "twice as slow for 6 hours": (100, 48, 24, 0.15, 0, (42, 48), 0.02, 2),
    "10% fail for 12 hours": (100, 48, 24, 0.15, 0, (36, 48), 0.1),
}


def drift(runs):
    rng = np.random.default_rng(0)
    print("| Traffic | Drift reported |\n|---|---|")
    for kind, cases in (("Steady", STEADY), ("Broken", BROKEN)):
        for name, case in cases.items():
            alarms = sum(bool(drifted(rng, *case).drift) for _ in range(runs))
            print(f"| {kind}: {name} | {alarms} of {runs} |", flush=True)


def again(count):
    from ragtrace_evaluator import demo

    rng = np.random.default_rng(0)
    corpus = Path(demo.__file__).with_name("corpus.jsonl").read_text(encoding="utf-8")
    texts = [json.loads(line)["text"] for line in corpus.splitlines()]

    def trace(n):
        chunks = [
            {"chunk_id": f"c{k}", "text": f"{texts[k]} See form {n}."} for k in rng.choice(len(texts), 4).tolist()
        ]
        return {"trace_id": f"{n:032x}", "timestamp": 1.78e9 + 6 * n, "question": f"What holds for case {n}?"} | {
            "context_chunks": chunks,
            "answer": chunks[n % 4]["text"],
            "latency_ms": {"end_to_end": rng.lognormal(6, 0.4)},
            "cost_usd": rng.lognormal(-6, 0.4),
        }

    def cpu_seconds(numbers):
        with open(Path(folder, "traces.jsonl"), "a") as file:
            file.writelines(json.dumps(trace(n)) + "\n" for n in numbers)
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        command = [Path(sys.executable).with_name("ragtrace"), "monitor", "traces.jsonl"]
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before

    with tempfile.TemporaryDirectory() as folder:
        first, second = cpu_seconds(range(count)), cpu_seconds(range(count, count + count // 100))
    print(f"{count:,} traces: {first:.1f} CPU s; after 1% more: {second:.1f} CPU s, or {second / first:.1%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["canary", "drift", "again"])
    parser.add_argument("--runs", type=int)
    parser.add_argument("--traces", type=int, default=100_000)
    args = parser.parse_args()
    if args.what == "again":
        again(args.traces)
    else:
        canary(args.runs or 2000) if args.what == "canary" else drift(args.runs or 100)
