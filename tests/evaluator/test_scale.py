"""Shards, processes, a real Dask cluster and an S3 server, all on loopback."""

import contextlib
import gzip
import json
import os
import random
import subprocess
import sys
from pathlib import Path

import boto3
import msgspec
import pytest
from distributed import Client

from ragtrace_evaluator import InputError, evaluate
from support import cli, free_port, listening, refused, running, wait_for, write_lines

QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


@pytest.fixture
def data():
    rng = random.Random(0)
    golden = [{"id": n, "expected_chunk_ids": [f"c{n % 9}"], "tags": [f"t{rng.randrange(5)}"]} for n in range(3000)]
    traces = [
        {
            "query_id": n,
            "config_id": config,
            "retrieved_chunks": [f"c{k}" for k in rng.sample(range(12), 6)],
            "answer": "Yes.",
        }
        | {
            "latency_ms": {"end_to_end": rng.expovariate(0.01), f"late{n // 2000}": 1},
            "status": "error" if n % 97 == 0 else "ok",
        }
        for n in range(5, 3020)
        for config in "ab"
    ]
    Path("traces").mkdir()
    write_lines("traces/1.jsonl", traces[:5000])
    Path("traces/2.jsonl.gz").write_bytes(gzip.compress(write_lines("rest", traces[5000:]).read_bytes()))
    return {"traces": "traces", "golden": write_lines("golden.jsonl", golden), "baseline": "a"}


def results(evaluation):
    summary = msgspec.to_builtins(evaluation.summary)
    return {key: value for key, value in summary.items() if key != "run"}, list(evaluation.cases())


@pytest.mark.parametrize("platform", ["linux", "win32"])
def test_processes_give_the_same_results(data, monkeypatch, platform):
    alone = results(evaluate(**data, jobs=1))
    monkeypatch.setattr("ragtrace_evaluator.score.shards.sys", type("sys", (), {"platform": platform}))
    assert results(evaluate(**data, jobs=3)) == alone


def test_a_bad_line_in_a_later_shard_is_named_by_its_number_in_the_file(data):
    with open("traces/1.jsonl", "a") as file:
        file.write('{"answer": 5}\n{"answer": "half')
    with pytest.raises(InputError, match=r"1\.jsonl, line 5001: field 'answer'"):
        evaluate(**data, jobs=2)
    assert results(evaluate(**data, jobs=2, skip_bad_lines=True)) == results(
        evaluate(**data, jobs=1, skip_bad_lines=True)
    )


DYING = """
import os
from ragtrace_evaluator import metric

@metric("Kills the first worker that meets case 1500.")
def survives(case):
    if case.trace.query_id == 1500 and os.environ.get("MAY_DIE") and not os.path.exists("died"):
        open("died", "w").close()
        os.kill(os.getpid(), 9)
    return 1
"""


def test_a_cluster_gives_the_same_results_though_a_worker_is_killed(data):
    port, dask = free_port(), [sys.executable, "-m", "dask"]
    address, local = (
        f"tcp://127.0.0.1:{port}",
        ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )
    Path("plugins").mkdir()
    Path("plugins/dying.py").write_text(DYING)
    command = [
        sys.executable,
        "-m",
        "ragtrace_evaluator",
        "score",
        "traces",
        "--golden",
        data["golden"],
        "--baseline",
        "a",
        "--plugin",
        "plugins/dying.py",
    ]
    with contextlib.ExitStack() as stack:
        stack.enter_context(running([*dask, "scheduler", "--port", port, *local], **QUIET))
        wait_for(lambda: listening(port), 60)
        worker = [*dask, "worker", address, "--no-nanny", "--nthreads", 1, *local]
        workers = [stack.enter_context(running(worker, env=os.environ | {"MAY_DIE": "1"}, **QUIET)) for _ in range(2)]
        with Client(address) as client:
            client.wait_for_workers(2, timeout=60)
        subprocess.run(
            [*command, "--scheduler", address, "--out", "cluster"], check=True, timeout=120, stdout=subprocess.DEVNULL
        )
        assert sorted(process.poll() or 0 for process in workers) == [-9, 0]
    subprocess.run([*command, "--jobs", "1", "--out", "alone"], check=True, **QUIET)
    cluster, alone = (json.loads(Path(name, "summary.json").read_text()) for name in ("cluster", "alone"))
    assert cluster["configs"] == alone["configs"]
    assert Path("cluster/cases.jsonl").read_bytes() == Path("alone/cases.jsonl").read_bytes()


def test_s3_in_and_out(data, monkeypatch):
    port = free_port()
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{port}")
    with running([sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port], **QUIET):
        wait_for(lambda: listening(port), 60)
        store = boto3.client("s3", endpoint_url=os.environ["AWS_ENDPOINT_URL"])
        store.create_bucket(Bucket="evals")
        for name in ("traces/1.jsonl", "traces/2.jsonl.gz", "golden.jsonl"):
            store.upload_file(name, "evals", name)
        flags = [
            "--golden",
            "s3://evals/golden.jsonl",
            "--baseline",
            "a",
            "--out",
            "s3://evals/out/",
            "--format",
            "json,md",
        ]
        for source, jobs in (("s3://evals/traces/", 1), ("s3://evals/traces/*.jsonl*", 2)):
            result = cli("score", source, *flags, "--jobs", jobs)
            assert result.exit_code == 0, result.output
            summary = json.load(store.get_object(Bucket="evals", Key="out/summary.json")["Body"])
            assert summary["configs"] == json.loads(msgspec.json.encode(evaluate(**data, formats="md").summary.configs))
        assert summary["run"]["inputs"][0]["etag"]
        refused(cli("score", "s3://evals/absent.jsonl"), "s3://evals/absent.jsonl")
        refused(cli("score", "traces", "--out", "s3://absent/out"), "s3://absent/out")
