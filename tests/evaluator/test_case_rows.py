"""cases.jsonl, results.csv and junit.xml, read back by other parsers, from one process and from several."""

import csv
import json
from pathlib import Path
from xml.etree import ElementTree

import msgspec
import pytest

from ragtrace_evaluator import evaluate
from support import read_lines, write_lines

TEXTS = ['He said "no", twice', "two\nlines\tand a tab", "a < b & c > 'd'", "null", "Nghỉ phép \u2028 năm", "[1],[2]"]
SIZE = 4200


def write_run():
    """Large enough that labels and details go to disk, and that each process has several blocks."""
    cases = [
        {"id": f"q{n}", "question": TEXTS[n % 6], "expected_chunk_ids": ["a"], "metadata": {"pad": f"{n:x>2100}"}}
        for n in range(SIZE - 100)
    ]
    traces = [
        {
            "query_id": f"q{n % len(cases)}",
            "question": TEXTS[n % len(cases) % 6],
            "retrieved_chunks": ["b", "a"] if n % 5 else ["b"],
            "answer": TEXTS[n % 5],
            "cost_usd": n * 1e-9,
        }
        for n in range(SIZE)
    ]
    return write_lines("t.jsonl", traces), write_lines("g.jsonl", cases)


@pytest.mark.parametrize("jobs", [1, 3])
def test_each_report_has_every_case_as_the_evaluation_has_it(jobs):
    traces, golden = write_run()
    cases = list(evaluate(traces, golden=golden, judge="none", jobs=jobs, out="out").cases())
    assert [case.metadata["pad"].lstrip("x") for case in cases] == [str(n % (SIZE - 100)) for n in range(SIZE)]
    assert read_lines(Path("out/cases.jsonl")) == json.loads(msgspec.json.encode(cases))

    with open("out/results.csv", encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file, strict=True))
    for row, case in zip(rows, cases, strict=True):
        assert {name: float(row[name]) if row[name] else None for name in case.metrics} == case.metrics
        for name in row.keys() - case.metrics.keys():
            assert row[name] == (getattr(case, name) or "")

    tests = list(ElementTree.parse("out/junit.xml").iter("testcase"))
    names = [f"q{n}" for n in range(SIZE - 100)] + [f"q{n} (run 2)" for n in range(100)]
    assert [test.get("name") for test in tests] == names
    for test, case in zip(tests, cases, strict=True):
        assert [found.tag for found in test] == ["failure"] * (case.outcome == "failed")
        assert all(found.text.startswith(f"Question: {case.question}\nAnswer: {case.answer}") for found in test)


@pytest.mark.parametrize("number", [2**64, -(2**63) - 1, 10**30])
def test_a_huge_integer_among_the_users_own_keys_is_kept(number):
    golden = write_lines("g.jsonl", [{"id": "q", "expected_chunk_ids": ["a"], "metadata": {"ticket": number}}])
    other = write_lines("h.jsonl", [{"id": "q", "expected_chunk_ids": ["a"], "ticket": number}])
    traces = write_lines("t.jsonl", [{"query_id": "q", "retrieved_chunks": ["a"], "user_context": {"n": number}}])
    for labels in (golden, other):
        assert evaluate(traces, golden=labels, baseline=traces, out="out").metrics()["recall@10"] == 1
        [case] = read_lines(Path("out/cases.jsonl"))
        assert (case["metadata"]["ticket"], case["user_context"]["n"]) == (number, number)


def test_a_trace_from_memory_may_hold_what_json_cannot():
    user = {"flags": {None: 1, (1, 2): 3}}
    [case] = evaluate([{"query_id": "q", "answer": "Yes.", "user_context": user}], out="out", formats="csv").cases()
    assert case.user_context == user
