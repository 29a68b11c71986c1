"""A trace that is given twice counts once, and nothing else is taken for a copy."""

import gzip
import random
from pathlib import Path
from xml.etree import ElementTree

import pytest

from ragtrace_evaluator import evaluate
from ragtrace_evaluator.index import search
from ragtrace_evaluator.index.scores import Index
from ragtrace_evaluator.read import copies
from ragtrace_evaluator.score.options import Options
from support import cli, read_lines, write_lines

GOLDEN = [{"id": f"q{n}", "question": f"Q{n}?", "expected_chunk_ids": ["a"]} for n in range(7)]


def trace(n, **more):
    ids = {"trace_id": f"{n + 1:032x}", "span_id": f"{n + 1:016x}", "timestamp": 1.7e9 + n, "query_id": f"q{n % 7}"}
    return ids | {"answer": "Yes. " * 20, "retrieved_chunks": ["b" if n % 3 else "a"]} | more


def duplicates(evaluation):
    return [text.partition("left out ")[2] for text in evaluation.summary.warnings if "duplicate" in text]


@pytest.mark.parametrize("jobs", [1, 2])
@pytest.mark.parametrize("options", [{}, {"metrics": "ranking", "formats": "json"}], ids=["whole", "skimmed"])
def test_resent_and_copied_traces_change_no_figure(jobs, options):
    rows = [trace(n) if n % 2 else trace(n, span_id=None) for n in range(900)]
    rows += [rows[0] | {"answer": "Another request, under the same id."}]
    Path("twice").mkdir()
    write_lines("twice/a.jsonl", rows[:10] + rows[:600:3] + rows[10:])
    Path("twice/b.jsonl.gz").write_bytes(gzip.compress(write_lines("part.jsonl", rows[300:600:3]).read_bytes()))
    once, twice = (
        evaluate(given, golden=GOLDEN, judge="none", jobs=jobs, **options)
        for given in (write_lines("once.jsonl", rows), "twice")
    )
    assert twice.metrics() == pytest.approx(once.metrics())
    assert [found.summary.configs["default"].cases for found in (once, twice)] == [901, 901]
    assert not duplicates(once)
    assert [text.partition(";")[0] for text in duplicates(twice)] == [f"300 duplicate traces, such as {1:032x}"]


@pytest.mark.parametrize(
    ("first", "change"),
    [
        ({}, {"span_id": "f" * 16}),
        ({}, {"config_id": "other"}),
        ({}, {"timestamp": 1.8e9}),
        ({"span_id": None}, {"latency_ms": {"end_to_end": 5}}),
        ({"trace_id": None}, {}),
    ],
)
def test_other_requests_stay(first, change):
    evaluation = evaluate([trace(0, **first), trace(0, **first) | change], judge="none")
    assert (len(list(evaluation.cases())), duplicates(evaluation)) == (2, [])


def test_rows_of_a_table_and_odd_values_are_compared_too():
    Path("t.csv").write_text("trace_id,question,answer,colour\n" + "t1,Q?,A.,red\n" * 2 + "t1,Q?,A.,blue\n")
    odd = [trace(0, trace_id=2**100), trace(1, span_id=None, user_context={"a": {1: 2, "b": 3}})]
    for given in ("t.csv", odd * 2):
        assert evaluate(given, judge="none", formats="json").summary.configs["default"].cases == 2


def test_a_baseline_may_be_the_same_traces_and_an_export_has_each_once():
    write_lines("t.jsonl", [trace(n, question="Q?") for n in range(4)])
    assert not duplicates(evaluate("t.jsonl", baseline="t.jsonl", judge="none"))
    Path("copy.jsonl").write_bytes(Path("t.jsonl").read_bytes())
    cli("export", "t.jsonl", "copy.jsonl", "--layout", "ragas", "--out", "out.jsonl")
    assert len(read_lines(Path("out.jsonl"))) == 4


def test_the_compact_set_agrees_with_pythons(monkeypatch):
    monkeypatch.setattr(copies, "_RECENT", 16)
    seen, plain, draw = copies.Seen(), set(), random.Random(1)
    for _ in range(600):
        keys = [draw.randrange(-900, 900) << 52 for _ in range(3)]
        is_new = len(set(keys) - plain) == 3
        assert seen.add_all(keys) == is_new
        plain |= set(keys) if is_new else set()
        key = draw.randrange(-900, 900) << 52
        assert seen.add(key) == (key not in plain)
        plain.add(key)
    assert sorted(seen.keys()) == sorted(plain)


@pytest.mark.parametrize("deleted", ["a", "b"])
def test_the_index_lists_a_trace_once_while_any_file_has_it(deleted):
    Path("traces").mkdir()
    for name in "ab":
        write_lines(f"traces/{name}.jsonl", [trace(n) for n in (0, 1, 2, 2)])
    index = Index(["traces"], Options(judge="none"))
    for left_out in (5, 1):
        index.update()
        assert len(search.page(index, search.Filter())) == 3
        assert f"left out {left_out} duplicate" in index.problems()[0]
        Path(f"traces/{deleted}.jsonl").unlink(missing_ok=True)
    index.locator.database.close()


def test_each_run_has_a_junit_name_of_its_own():
    names = ["q", "q (run 2)", "q", "q"]
    evaluate([trace(n, query_id=name) for n, name in enumerate(names)], judge="none", out="out", formats="junit")
    found = [case.get("name") for case in ElementTree.parse("out/junit.xml").iter("testcase")]
    assert found == ["q", "q (run 2)", "q (run 3)", "q (run 4)"]
