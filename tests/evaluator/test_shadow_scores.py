"""A shadow scores each pair once, and its reports are those of scoring all pairs anew."""

import json
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

from ragtrace_evaluator import evaluate
from ragtrace_evaluator.index import pairs
from ragtrace_evaluator.score.scorer import Scorer
from support import cli, write_lines

APP = """
def ask(question):
    n = int(question.split()[-1])
    chunks = [{"id": f"c{n % 7 == 3 and n > 20}", "text": "Staff get 24 days of leave."}]
    if n % 11 == 5:
        raise KeyError(n)
    answer = "I don't know." if n % 7 == 3 else f"Staff get {24 + (n % 5 == 0)} days of leave."
    return {"answer": answer, "retrieved_chunks": chunks, "context_chunks": chunks}
"""
CHUNKS = [{"chunk_id": "cFalse", "text": "Staff get 24 days of leave."}]


@pytest.fixture
def scored(isolated, monkeypatch):
    """The size of each batch that the scorer gets."""
    Path("app.py").write_text(APP)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(pairs, "_PART_BYTES", 4000)
    sizes, add = [], Scorer.add
    monkeypatch.setattr(
        Scorer, "add", lambda self, traces: sizes.append(sum(bool(t.question) for t in traces)) or add(self, traces)
    )
    yield sizes
    sys.modules.pop("app", None)


def shadow(count, *flags):
    about = {"answer": "Staff get 24 days of leave.", "retrieved_chunks": CHUNKS, "context_chunks": CHUNKS}
    traces = [
        {"trace_id": f"t{n}", "question": f"Leave {n}", "tags": [f"g{n // 15}"], "latency_ms": {"end_to_end": n}}
        | about
        for n in range(count)
    ]
    result = cli("shadow", "app:ask", "--traces", write_lines("live.jsonl", traces), "--out", "s", "--once", *flags)
    assert result.exit_code == 0, result.output


def assert_as_if_scored_anew(**options):
    evaluate("s/candidate.jsonl", baseline="s/live.jsonl", out="anew", **options)
    for name in ("cases.jsonl", "results.csv"):
        assert Path("s", name).read_bytes() == Path("anew", name).read_bytes()
    ours, theirs = (json.loads(Path(folder, "summary.json").read_text()) | {"run": None} for folder in ("s", "anew"))
    assert ours == theirs
    return ours


def test_each_pair_is_scored_once_and_the_reports_are_the_same(scored):
    before = 0
    for count in (1, 5, 12, 30, 30, 60):
        scored.clear()
        shadow(count)
        assert sum(scored) == 2 * (count - before)
        summary, before = assert_as_if_scored_anew(), count
    assert len(summary["comparison"]["culprits"]) > 1
    file = Path("s/cases.jsonl").stat().st_ino
    shadow(62)
    assert Path("s/cases.jsonl").stat().st_ino == file
    assert_as_if_scored_anew()


def test_other_settings_score_anew(scored):
    shadow(20)
    shadow(21, "--refusal-phrase", "25 days", "--judge", "none")
    assert_as_if_scored_anew(refusal_phrases=["25 days"], judge="none")


@pytest.mark.parametrize("damage", ["start", "middle", "torn report", "no report"])
def test_damage_costs_only_time(scored, damage):
    shadow(40)
    [cache] = Path("s/.scores").glob("*.sqlite")
    data = cache.read_bytes()
    if damage == "torn report":
        Path("s/cases.jsonl").write_bytes(Path("s/cases.jsonl").read_bytes() + b'{"query')
    elif damage == "no report":
        Path("s/results.csv").unlink()
    else:
        cache.write_bytes(data[: len(data) // 2 * (damage == "middle")].ljust(len(data), b"\xff"))
    shadow(41)
    assert_as_if_scored_anew()


def test_junit_lists_the_worst_and_says_so(scored):
    shadow(330, "--judge", "none")
    [suite] = ElementTree.parse("s/junit.xml").getroot()
    failed = json.loads(Path("s/summary.json").read_text())["configs"]["candidate"]["outcomes"]["failed"]
    assert (len(suite.findall("testcase")), len(suite.findall("testcase/failure"))) == (300, failed)
    assert (suite.get("tests"), suite.get("failures")) == ("300", str(failed))
    assert suite.find("properties/property[@name='listed']").get("value") == "the worst 300 of 330 cases"
