"""How soon `ragtrace ui` shows its first page, how fast it answers once all is indexed, and its peak memory.

    python benchmarks/ui.py PEERS [--traces 100000] [--golden] [--data FOLDER]

PEERS is the folder with generate.py, whose traces get timestamps, tags, sessions and two configs here. Each time is
that of a whole HTTP request, beside the CPU time that the server spent meanwhile. A new trace arrives before each
round, so no count or search comes from a cache. It reads /proc, so it needs Linux.
"""

import argparse
import json
import re
import subprocess
import tempfile
import time
from pathlib import Path
from statistics import median
from urllib.parse import urlencode
from urllib.request import urlopen

from scoring import RAGTRACE, generate

ROUNDS = 7


def as_traffic(number, trace):
    return trace | {
        "trace_id": f"{number:032x}",
        "timestamp": 1_760_000_000 + 6 * number,
        "config_id": "ab"[number % 2],
        "tags": [f"topic-{number % 12}"],
        "session_id": f"s{number // 4}",
        "answer": trace["answer"] + "员工假期" * (number % 1000 == 0),
    }


class Server:
    def __init__(self, process):
        self.pid, self.address = process.pid, re.search(r"http://[^/]+", process.stdout.readline())[0]

    def cpu(self):
        return time.clock_gettime((~self.pid << 3) | 2)  # the process's CPU clock, as clock_getcpuclockid gives it

    def peak_megabytes(self):
        return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{self.pid}/status").read_text())[1]) / 1024

    def get(self, path):
        with urlopen(self.address + path, timeout=120) as response:
            return response.read().decode()

    def wait_for(self, pattern, pause):
        while not re.search(pattern, page := self.get("/"), re.DOTALL):
            time.sleep(pause)
        return page

    def timed(self, path):
        wall, cpu = time.perf_counter(), self.cpu()
        page = self.get(path)
        spent = time.perf_counter() - wall, self.cpu() - cpu
        if "/requests/" not in page and "data-request" not in page:
            raise SystemExit(f"{path} shows no request")
        return spent


def pages(first_page, count):
    filters = {
        "list": {},
        "list, last page": {"page": count // 50, "since": 1},
        "filter by config and tag": {"config": "a", "tag": "topic-2"},
        "filter by session": {"session": "s7"},
        "search, a common word": {"q": "policy"},
        "search, three words": {"q": "retry approval ngh"},
        "search, a symbol": {"q": "?"},
        "search, in Chinese": {"q": "假期"},
        "search, a trace id": {"q": f"{7:032x}"},
    }
    found = {name: f"/?{urlencode(query)}" for name, query in filters.items()}
    return found | {"one request": re.search(r"/requests/\w+", first_page)[0]}


def measure(command, folder, count, last):
    began = time.perf_counter()
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as process:
        try:
            server = Server(process)
            first = server.wait_for("/requests/", 0.05)
            print(f"{'':28}{'wall':>8}{'CPU':>8}")
            print(f"{'first page, s':28}{time.perf_counter() - began:8.2f}{server.cpu():8.2f}", flush=True)
            server.wait_for(f'id="total">{count:,}<.*Live', 2)
            print(f"{'all indexed, s':28}{time.perf_counter() - began:8.1f}{server.cpu():8.1f}", flush=True)
            rounds, paths = [], pages(first, count)
            for number in range(count, count + ROUNDS):
                with open(folder / "traces.jsonl", "a") as file:
                    file.write(json.dumps(as_traffic(number, last)) + "\n")
                while f"{number + 1:,}<" not in server.get("/?since=0"):
                    time.sleep(0.2)
                rounds.append({name: server.timed(path) for name, path in paths.items()})
            for name in paths:
                wall, cpu = (1000 * median(found[name][side] for found in rounds) for side in (0, 1))
                print(f"{name + ', ms':28}{wall:8.0f}{cpu:8.0f}")
            print(f"peak memory: {server.peak_megabytes():.0f} MB")
        finally:
            process.terminate()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("peers", type=Path)
    parser.add_argument("--traces", type=int, default=100_000)
    parser.add_argument("--golden", action="store_true", help="with a golden case for every trace")
    parser.add_argument("--data", type=Path, help="a folder that keeps the generated files between runs")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        golden, traces = generate(args.peers, args.traces, args.data or folder)
        with open(traces, "rb") as given, open(folder / "traces.jsonl", "w") as file:
            for number, trace in enumerate(map(json.loads, given)):
                file.write(json.dumps(as_traffic(number, trace)) + "\n")
        labels = ["--golden", golden.resolve()] if args.golden else []
        measure([*RAGTRACE, "ui", "traces.jsonl", "--port", "0", "--no-open", *labels], folder, args.traces, trace)


if __name__ == "__main__":
    main()
