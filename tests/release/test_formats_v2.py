"""What the second release stored opens whole in every later one. The files in v2/ are never made anew.

The folder counts releases: the formats' own version numbers are unchanged, and are all still 1.
A small app about a ferry made the files, with a scripted model at JUDGE_URL.
"""

import csv
import html
import json
import re
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import httpx
import msgspec
import pytest

from ragtrace_evaluator import evaluate, make_judge, read_summary
from ragtrace_exporters import Trace
from support import cli, holds, ids, read_lines, running, wait_for

STORED = Path(__file__).with_name("v2")
JUDGE_URL = "http://127.0.0.1:47613/v1"
CACHED = ("--judge-base-url", JUDGE_URL, "--judge-cache", "judge-cache.sqlite")


@pytest.fixture(autouse=True)
def stored(isolated):
    shutil.copytree(STORED, ".", dirs_exist_ok=True)


def read_json(path):
    return json.loads(Path(path).read_text("utf-8"))


@contextmanager
def serving(*arguments):
    command = [sys.executable, "-m", "ragtrace_evaluator", *arguments, "--port", 0]
    with running(command, stdout=subprocess.PIPE) as process:
        address = re.search(r"http://[\d.:]+", process.stdout.readline())[0]
        with httpx.Client(base_url=address, trust_env=False, timeout=60) as client:
            yield client
        process.terminate()
        process.wait(30)


def test_traces_keep_their_steps_conversations_and_sources():
    for name in ("live.jsonl", "baseline.jsonl", "candidate.jsonl"):
        for line in read_lines(Path(name)):
            assert holds(msgspec.to_builtins(msgspec.convert(line, Trace)), line)
    follow_up = msgspec.convert(read_lines(Path("live.jsonl"))[1], Trace)
    assert (follow_up.session_id, follow_up.user_id, len(follow_up.history)) == ("s1", "u1", 2)
    assert [step["stage"] for step in follow_up.steps] == ["rewrite", "retrieve", "build_context", "generate"]
    assert [(chunk.source, chunk.page) for chunk in follow_up.context_chunks] == [
        ("docs/ferries.md", 1),
        ("docs/ferries.md", 2),
    ]


def test_the_golden_set_gives_the_same_verdict():
    """Its labels are documents and quotes. One case is a follow-up, one draft is unreviewed, and one is rejected."""
    found = evaluate("candidate.jsonl", golden="golden.jsonl", baseline="baseline.jsonl", gate="gate.yaml")
    cases = {case.query_id: case for case in found.cases() if case.config_id == "one-chunk"}
    assert set(cases) == {row["id"] for row in read_lines(Path("golden.jsonl")) if row.get("reviewed") != "rejected"}
    assert (found.decision, found.summary.unreviewed_cases, len(cases)) == ("FAIL", 1, 5)
    assert [cases[name].first_failed_stage for name in ("office", "ticket", "leave")] == ["context", "context", "pass"]
    assert (cases["leave"].metrics["context_recall"], len(cases["ticket"].history)) == (1, 2)
    for config, then in read_json("runs/gated.json")["configs"].items():
        for name in ("context_recall", "pass_rate"):
            assert found.metrics(config)[name] == then["metrics"][name]["value"]


def test_the_summaries_open_whole():
    opened = {path.stem: read_summary(path) for path in Path("runs").iterdir()}
    for name, summary in opened.items():
        assert holds(msgspec.to_builtins(summary), read_json(f"runs/{name}.json"))
    assert opened["gated"].comparison.culprits
    assert opened["gated"].configs["one-chunk"].what_if
    assert opened["ranked"].ranking.winner == "main"
    assert opened["unlabelled"].configs["live"].evidence_groups.threshold == 0.5


def test_the_workbench_opens_the_history_and_the_labels():
    shutil.copytree("runs", ".ragtrace/runs")
    with serving("ui", "live.jsonl", "--golden", "golden.jsonl", "--no-open") as client:

        def page(address, **query):
            return html.unescape(client.get(address, params=query).raise_for_status().text)

        keys = set(re.findall(r'name="run" value="(\w+)"', page("/runs")))
        runs = " ".join(page(f"/runs/{key}") for key in keys)
        assert len(keys) == 3
        for words in ("The context size changed", "2 chunks instead of 1", "main has the best", "evidence missing and"):
            assert words in runs
        wait_for(lambda: len(set(re.findall(r"/requests/(\w+)", page("/")))) == 4)
        for label in read_lines(Path("labels.jsonl")):
            review = page("/review", request=label["request"], metric=label["metric"])
            assert label["question"] in review
            assert re.search(r'data-label-version="\w+"', review), "the label is no longer tied to its request"


@pytest.mark.parametrize("source", [("labels.jsonl", "--metric", "faithfulness"), ("calibration.json",)])
def test_the_labels_and_a_calibrations_rows_fit_again(source):
    assert cli("calibrate", *source, "--out", "again.json").exit_code == 0
    then, now = read_json("calibration.json"), read_json("again.json")
    assert len(then["rows"]) == now["n"] == 3
    assert holds(now["rows"], then["rows"])
    assert now["best"]["agreement"] == 1


def test_the_calibration_still_applies():
    judge = evaluate("live.jsonl", calibration="calibration.json").summary.configs["live"].judge
    assert judge.corrected["hallucination_rate"].value == pytest.approx(1 / 3)


def test_the_cache_and_the_sufficiency_calibration_give_the_same_evidence_groups(monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", "dummy")
    judge = make_judge("openai:gpt-4o-mini", base_url=JUDGE_URL, cache="judge-cache.sqlite", budget_usd=0)
    summary = evaluate("live.jsonl", judge=judge, calibration="sufficiency.json").summary
    assert summary.judge_cost.calls == 0 < summary.judge_cost.cached
    then = read_json("runs/unlabelled.json")["configs"]["live"]["evidence_groups"]
    assert holds(msgspec.to_builtins(summary.configs["live"].evidence_groups), then)


def test_the_cache_drafts_the_same_cases_for_nothing(monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", "dummy")
    flags = ("--model", "openai:gpt-4o-mini", "--cases", 3, "--judge-budget", 0, *CACHED)
    assert "for 0 calls" in cli("draft", "docs", "--out", "again.jsonl", *flags).stdout
    drafts = [row | {"reviewed": False} for row in read_lines(Path("golden.jsonl")) if "drafted" in row]
    assert len(drafts) == 3
    assert holds(read_lines(Path("again.jsonl")), drafts)


def test_the_checkpoint_resumes_and_the_reports_have_each_pair_once():
    """The folder is stored without its two largest reports, and without `.scores/`, which a release may build anew."""
    Path("shadowed.py").write_text("def ask(question, history=None):\n    return 'Later.'\n")
    before = read_lines(Path("shadow/candidate.jsonl"))
    assert cli("shadow", "shadowed:ask", "--traces", "live.jsonl", "--out", "shadow", "--once").exit_code == 0
    *kept, new = read_lines(Path("shadow/candidate.jsonl"))
    assert kept == before
    assert (new["replay_of"], new["answer"]) == (read_lines(Path("live.jsonl"))[-1]["trace_id"], "Later.")
    assert read_summary("shadow/summary.json").comparison.paired == 4
    with Path("shadow/results.csv").open(encoding="utf-8-sig", newline="") as file:
        assert len(list(csv.DictReader(file))) == len(read_lines(Path("shadow/cases.jsonl"))) == 4


def test_a_restart_finishes_the_request_in_the_journal():
    """The collector was killed with one request written, and with the stages of another waiting for their root."""
    Path("collected/.collect").mkdir()
    shutil.move("collect-journal.db", "collected/.collect/journal.db")
    (written,) = read_lines(Path("collected"))
    with serving("collect", "--out", "collected", "--no-grpc") as client:
        assert client.get("/healthz").status_code == 200
        late = Path("late-spans.pb").read_bytes()  # that root, and the first request once more
        client.post("/v1/traces", content=late, headers={"Content-Type": "application/x-protobuf"}).raise_for_status()
    lines = read_lines(Path("collected"))
    lines.remove(written)
    (finished,) = lines
    assert (finished["question"], finished["session_id"]) == ("Where do dogs travel?", "s5")
    assert [step["stage"] for step in finished["steps"]] == ["retrieve", "build_context", "generate"]
    assert ids(finished["context_chunks"])[0] == "h1"
    assert finished["context_chunks"][0]["text"] == finished["answer"] == "Dogs travel free on the lower deck."
