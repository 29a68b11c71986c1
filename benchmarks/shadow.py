"""The CPU time that one more request costs `ragtrace shadow`, by the number of pairs that it already has.

    python benchmarks/shadow.py [--pairs 1000 10000] [--rounds 3] [--data FOLDER]

The demo app is live, and its worse config is the candidate. Every report is written, with the local judge.
Rounds take turns, and the median is reported. It reads /proc, so it needs Linux.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from importlib.resources import files
from pathlib import Path
from statistics import median

from ragtrace_evaluator.demo.run import BASELINE, run_cases

CANDIDATE = """
import json
from importlib.resources import files
from ragtrace_evaluator.demo.app import App
from ragtrace_evaluator.demo.run import CANDIDATE
passages = (files("ragtrace_evaluator.demo") / "corpus.jsonl").read_text("utf-8").splitlines()
ask = App([json.loads(line) for line in passages], CANDIDATE).ask
"""
SHADOW = [Path(sys.executable).with_name("ragtrace"), "shadow", "candidate:ask", "--traces", "live", "--out", "out"]


def lines_of(path):
    return [json.loads(line) for line in path.read_text("utf-8").splitlines()]


def add(folder, traces, count):
    with open(folder / "live/traces.jsonl", "a") as file:
        for number in range(count):
            trace = traces[number % len(traces)] | {"trace_id": os.urandom(16).hex(), "query_id": None}
            file.write(json.dumps(trace) + "\n")


def run_again(folder):
    before = sum(os.times()[2:4])
    subprocess.run([*SHADOW, "--once"], cwd=folder, check=True, stdout=subprocess.DEVNULL)
    return sum(os.times()[2:4]) - before


def while_following(folder, traces):
    def cpu_at_next_report():
        process.stdout.readline()
        time.sleep(0.2)
        return sum(map(int, Path(f"/proc/{process.pid}/stat").read_text().split()[13:15])) / os.sysconf("SC_CLK_TCK")

    with subprocess.Popen([*SHADOW, "--interval", "0.1"], cwd=folder, stdout=subprocess.PIPE) as process:
        try:
            before = cpu_at_next_report()
            add(folder, traces, 1)
            return cpu_at_next_report() - before
        finally:
            process.kill()


def main(sizes, rounds, data):
    demo = files("ragtrace_evaluator.demo")
    run_cases(lines_of(demo / "corpus.jsonl"), lines_of(demo / "golden.jsonl"), BASELINE, data / "demo.jsonl")
    traces, folders = lines_of(data / "demo.jsonl"), {size: data / str(size) for size in sizes}
    for size, folder in folders.items():
        if not folder.exists():
            (folder / "live").mkdir(parents=True)
            (folder / "candidate.py").write_text(CANDIDATE)
            add(folder, traces, size)
        run_again(folder)
    times = {size: [] for size in sizes}
    for number in range(rounds):
        for size, folder in folders.items():
            add(folder, traces[number:], 1)
            times[size].append((run_again(folder), while_following(folder, traces[number:])))
    print("| Pairs | Run again, CPU s | Following, CPU s |\n|---|---|---|")
    for size, found in times.items():
        again, following = map(median, zip(*found, strict=True))
        print(f"| {size:,} | {again:.2f} | {following:.2f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--pairs", type=int, nargs="+", default=[1000, 10_000])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--data", type=Path, help="Keep the pairs here, for the next run.")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        main(given.pairs, given.rounds, given.data or Path(scratch))
