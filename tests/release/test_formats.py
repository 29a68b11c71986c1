"""What a release stored opens whole in every later one. The files in v1/ are never made anew."""

import json
import shutil
from pathlib import Path

import msgspec
import pytest

from ragtrace_evaluator import InputError, evaluate, make_judge, read_summary
from ragtrace_exporters import Trace
from support import cli, holds, read_lines, refused

JUDGE_URL = "http://127.0.0.1:47613/v1"
SHADOW = ("shadow", "shadowed:ask", "--traces", "traces.jsonl", "--out", "shadow", "--once", "--sample", "1")


@pytest.fixture(autouse=True)
def stored(isolated):
    shutil.copytree(Path(__file__).with_name("v1"), ".", dirs_exist_ok=True)


def test_traces_keep_every_field_and_their_scores():
    for line in read_lines(Path("traces.jsonl")):
        assert holds(msgspec.to_builtins(msgspec.convert(line, Trace)), line)
    then = json.loads(Path("summary.json").read_text("utf-8"))["configs"]["candidate"]["metrics"]
    now = evaluate("traces.jsonl", golden="golden.jsonl", judge="none").metrics("candidate")
    for name in ("recall@5", "mrr@10", "context_recall", "citation_correctness", "p95_latency_ms"):
        assert now[name] == then[name]["value"] > 0


def test_the_summary_opens_whole():
    summary = read_summary("summary.json")
    assert summary.decision == "FAIL"
    assert holds(msgspec.to_builtins(summary), json.loads(Path("summary.json").read_text("utf-8")))


def test_the_cache_still_answers():
    judge = make_judge("openai:gpt-4o-mini", base_url=JUDGE_URL, cache="judge-cache.sqlite", dry_run=True)
    cost = evaluate("traces.jsonl", golden="golden.jsonl", judge=judge).summary.judge_cost
    assert cost.calls == 0 < cost.cached


def test_the_calibration_still_applies():
    without_ledger = [line | {"claims": None} for line in read_lines(Path("traces.jsonl"))]
    summary = evaluate(without_ledger, calibration="calibration.json").summary
    assert summary.configs["candidate"].judge.corrected["hallucination_rate"].value is not None


def test_the_checkpoint_resumes_where_it_stopped():
    Path("shadowed.py").write_text("def ask(question):\n    return 'Later.'\n")
    before = read_lines(Path("shadow/candidate.jsonl"))
    assert cli(*SHADOW).exit_code == 0
    after = read_lines(Path("shadow/candidate.jsonl"))
    assert before
    assert after[: len(before)] == before != after
    assert sorted(line["replay_of"] for line in after) == sorted(
        line["trace_id"] for line in read_lines(Path("traces.jsonl"))
    )


def test_a_newer_format_asks_for_an_upgrade():
    Path("shadowed.py").write_text("def ask(question):\n    return 'Later.'\n")
    for name in ("summary.json", "calibration.json", "shadow/checkpoint.json", "new.jsonl"):
        Path(name).write_text('{"schema_version": 99, "answer": "x"}\n')
    with pytest.raises(InputError, match="version 99; upgrade"):
        read_summary("summary.json")
    refused(cli("score", "new.jsonl"), "upgrade")
    refused(cli("score", "traces.jsonl", "--calibration", "calibration.json"), "upgrade")
    refused(cli(*SHADOW), "upgrade")
