"""Whole-process time and memory of `ragtrace score` and `show`, in one run beside orjson + pytrec_eval, and ranx.

    python benchmarks/scoring.py PEERS [--cases 100000] [--rounds 5] [--ranx] [--large]

PEERS is the folder with generate.py and peer_pytrec_eval.py. Rounds take turns, and the median is reported.
Memory is the peak of all the command's processes together (proportional set size), so it needs Linux.
"""

import argparse
import compileall
import contextlib
import json
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path
from statistics import median

RAGTRACE = [Path(sys.executable).with_name("ragtrace")]
RANX = """
import sys, json, orjson, ranx
qrels = {case["id"]: case["relevance"] for case in map(orjson.loads, open(sys.argv[1], "rb"))}
traces = map(orjson.loads, open(sys.argv[2], "rb"))
run = {t["query_id"]: {c["chunk_id"]: c["score"] for c in t["retrieved_chunks"]} for t in traces}
names = [f"{name}@{k}" for name in ("hit_rate", "recall", "precision", "mrr", "ndcg_burges") for k in (5, 10)]
print(json.dumps(ranx.evaluate(ranx.Qrels(qrels), ranx.Run(run), names)))
"""


def absolute(text):
    return Path(text).absolute()


def seconds(command):
    start = time.perf_counter()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    return time.perf_counter() - start


def kilobytes(pid):
    try:
        own = next(
            int(line.split()[1])
            for line in Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
            if line.startswith("Pss:")
        )
        children = [
            child for path in Path(f"/proc/{pid}/task").glob("*/children") for child in path.read_text().split()
        ]
    except (OSError, StopIteration):
        return 0
    return own + sum(map(kilobytes, children))


def megabytes(command):
    """In a run of its own, since watching it would slow a timed one."""
    peak = 0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            peak = max(peak, kilobytes(process.pid))
            time.sleep(0.02)
    return peak / 1024


def generate(peers, count, folder):
    files = folder / f"golden{count}.jsonl", folder / f"traces{count}.jsonl"
    if not all(file.exists() for file in files):
        subprocess.run([sys.executable, peers / "generate.py", str(count), *files], check=True)
    return files


def variants(golden, traces, out):
    """The command as people type it comes first."""
    score = [*RAGTRACE, "score", traces, "--golden", golden, "--out", out]
    ranking = [*score, "--metrics", "ranking", "--format", "json"]
    return {
        "score": score,
        "--judge none": [*score, "--judge", "none"],
        "--judge none, json": [*score, "--judge", "none", "--format", "json"],
        "ranking, json": ranking,
        "ranking, json, one process": [*ranking, "--jobs", "1"],
    }


def lookups(golden, traces):
    with golden.open() as lines:
        ids = [json.loads(line)["id"] for line in lines]
    show = [*RAGTRACE, "show", traces, "--id", ids[len(ids) // 2]]
    return {"show, indexed": show, "show --golden, indexed": [*show, "--golden", golden]}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("peers", type=absolute)
    parser.add_argument("--cases", type=int, default=100_000)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--ranx", action="store_true", help="also run ranx, once, after a run that compiles it")
    parser.add_argument("--large", action="store_true", help="also run at ten times the size")
    parser.add_argument("--data", type=absolute, help="a folder that keeps the generated files between runs")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary, contextlib.chdir(temporary):
        out, data = Path(temporary), args.data or Path(temporary)
        golden, traces = generate(args.peers, args.cases, data)
        for package in ("ragtrace", "ragtrace_exporters", "ragtrace_evaluator"):
            compileall.compile_dir(Path(find_spec(package).origin).parent, quiet=1)  # as installing a wheel does
        shows = lookups(golden, traces)
        indexing = seconds(shows["show --golden, indexed"])
        peer = [sys.executable, args.peers / "peer_pytrec_eval.py", golden, traces]
        commands = {"pytrec_eval": peer} | variants(golden, traces, out) | shows | {"--help": [*RAGTRACE, "--help"]}
        rounds = [{name: seconds(command) for name, command in commands.items()} for _ in range(args.rounds)]

        ours = next(iter(json.loads((out / "summary.json").read_text())["configs"].values()))["metrics"]
        for name, value in json.loads(subprocess.check_output(peer)).items():
            if abs(ours[name]["value"] - value) > 1e-9:
                sys.exit(f"{name} differs from the peer's")
        print(f"{'':28}{'s':>7}{'x peer time':>14}{'x peer speed':>14}{'MB':>7}")
        for name, command in commands.items():
            speed = median(found["pytrec_eval"] / found[name] for found in rounds)
            print(
                f"{name:28}{median(found[name] for found in rounds):7.2f}{1 / speed:14.2f}{speed:14.2f}"
                f"{megabytes(command):7.0f}",
                flush=True,
            )
        print(f"{'show --golden, first':28}{indexing:7.2f}", flush=True)
        if args.ranx:
            command = [sys.executable, "-c", RANX, golden, traces]
            memory, spent = megabytes(command), seconds(command)
            speed = seconds(peer) / spent
            print(f"{'ranx':28}{spent:7.2f}{1 / speed:14.2f}{speed:14.2f}{memory:7.0f}", flush=True)
        if args.large:
            golden, traces = generate(args.peers, 10 * args.cases, data)
            for name, command in list(variants(golden, traces, out).items())[2:4]:
                print(
                    f"{name}, tenfold: {seconds(command) / seconds(commands[name]):.1f} times the time",
                    flush=True,
                )
            unlabelled = [*RAGTRACE, "score", traces, "--format", "json", "--out", out]
            took, held = seconds(unlabelled), megabytes(unlabelled)
            print(f"{10 * args.cases:,} traces without labels: {took:.1f} s, {held:.0f} MB")


if __name__ == "__main__":
    main()
