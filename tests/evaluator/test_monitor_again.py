"""A second `monitor` scores only what is new, and gives the figures of a first one."""

import gzip
import json
import shutil
import sqlite3
from pathlib import Path

import pytest

from ragtrace_evaluator import evaluate
from ragtrace_evaluator.index import tables
from ragtrace_evaluator.judge.base import Judgement
from ragtrace_evaluator.judge.local import LocalJudge
from support import cli, write_lines

START = 1_780_012_800


def trace(n):
    return {
        "trace_id": f"t{n}",
        "query_id": f"q{n % 40}",
        "config_id": f"v{n % 2}",
        "timestamp": START + 60 * n,
        "question": f"q{n % 40}",
        "answer": f"Staff get {24 + (n % 7 == 0)} days of leave." if n % 11 else "Ask HR instead.",
        "retrieved_chunks": ["a", "b"],
        "context_chunks": [{"chunk_id": "a", "text": "Staff get 24 days of leave."}],
        "latency_ms": {"end_to_end": 100 + n % 37},
        "attributes": {"intent": f"i{n % 3}", "plan": n % 2},
        "versions": {"prompt": str(n // 150)},
    }


def labels(chunk):
    return [{"id": f"q{n}", "question": f"q{n}", "expected_chunk_ids": [chunk]} for n in range(40)]


def monitored(*flags):
    result = cli("monitor", "traces", "--golden", "g.jsonl", "--metrics", "recall@1", "--out", "m", *flags)
    assert result.exit_code == 0, result.output
    return json.loads(Path("m/monitor.json").read_text()) | {"run": None}


def append(text):
    with open("traces/t.jsonl", "a") as file:
        file.write(text)


@pytest.fixture(autouse=True)
def judged(monkeypatch):
    monkeypatch.setattr(tables, "_SEGMENT_BYTES", 6000)
    seen, judge = [], LocalJudge.judge_batch
    monkeypatch.setattr(LocalJudge, "judge_batch", lambda self, items: seen.extend(items) or judge(self, items))
    Path("traces").mkdir()
    write_lines("traces/t.jsonl", map(trace, range(300)))
    write_lines("g.jsonl", labels("a"))
    return seen


def damage():
    for path in Path(".ragtrace/index").glob("*.sqlite"):
        with sqlite3.connect(path) as db:
            db.execute("UPDATE kept SET body = substr(body, 1, 50)")
    append(json.dumps(trace(300)) + "\n")


def rewrite():
    path = Path("traces/t.jsonl")
    path.write_text(path.read_text().replace("get 25", "get 24", 1))


CHANGES = {
    "more lines": (lambda: append("".join(json.dumps(trace(n)) + "\n" for n in range(300, 303))), [], 25),
    "a packed file": (
        lambda: Path("traces/u.jsonl.gz").write_bytes(gzip.compress(json.dumps(trace(301)).encode())),
        [],
        1,
    ),
    "feedback": (lambda: write_lines("traces/f.jsonl", [{"trace_id": "t100", "rating": "down"}]), [], 25),
    "a resend": (lambda: write_lines("traces/u.jsonl", map(trace, range(295, 305))), [], 15),
    "a rewritten line": (rewrite, [], 25),
    "a period": (lambda: None, ["--since", "2026-05-29T01:07Z", "--until", "2026-05-29T04:01Z"], 40),
    "a bad line": (lambda: append("{\n"), ["--skip-bad-lines"], 300),
    "labels": (lambda: write_lines("g.jsonl", labels("b")), [], 300),
    "a phrase": (lambda: None, ["--refusal-phrase", "Ask HR instead"], 300),
    "a histogram": (lambda: None, ["--histogram", "plan"], 300),
    "no judge": (lambda: None, ["--judge", "none"], 0),
    "damage": (damage, [], 301),
}


@pytest.mark.parametrize("change", CHANGES)
def test_after_a_change_the_figures_are_those_of_a_first_run(change, judged):
    act, flags, most = CHANGES[change]
    before = monitored()
    act(), judged.clear()
    after = monitored(*flags)
    assert len(judged) <= most
    judged.clear()
    assert (monitored(*flags), judged) == (after, [])
    shutil.rmtree(".ragtrace")
    assert before != after == monitored(*flags)


def test_kept_figures_are_those_of_score():
    write_lines("traces/u.jsonl", map(trace, range(200, 320)))
    assert monitored()["configs"]["v1"]["overall"]["requests"] == 160
    ours, theirs = (
        monitored()["configs"]["v1"]["overall"]["metrics"],
        evaluate("traces", golden=labels("a")[1::2]).metrics("v1"),
    )
    for name in ("faithfulness", "hallucination_rate", "p95_latency_ms", "refusal_rate"):
        assert ours[name]["value"] == pytest.approx(theirs[name])


def test_a_judges_failures_are_not_kept(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(LocalJudge, "judge_batch", lambda _, items: [Judgement(error="no memory")] * len(items))
        assert monitored()["configs"]["v1"]["overall"]["metrics"]["faithfulness"]["n"] == 0
    assert monitored()["configs"]["v1"]["overall"]["metrics"]["faithfulness"]["n"] > 0
