import csv
import hashlib
import json
import math
import re
from html.parser import HTMLParser
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import click
import jsonschema
import pytest
from markdown_it import MarkdownIt
from rich.cells import cell_len

from ragtrace_evaluator import evaluate, read_summary
from support import cli, read_lines, write_lines

HOSTILE = "=1+1 </script><img src=x onerror=alert(1)> | [red]a[/red]"
HOSTILE += " ![b](http://x.invalid) **c** `d` \x1b[2J\x00 ]]> @team\n# é"


@pytest.fixture
def result():
    trace = {
        "query_id": HOSTILE,
        "config_id": HOSTILE,
        "question": HOSTILE,
        "answer": HOSTILE,
        "retrieved_chunks": [HOSTILE],
    }
    trace |= {"latency_ms": {HOSTILE: 1, "end_to_end": 2}, "versions": {HOSTILE: HOSTILE}, "warnings": [HOSTILE]}
    golden = [
        {"id": HOSTILE, "question": HOSTILE, "expected_chunk_ids": ["a" + HOSTILE], "tags": [HOSTILE]},
        {"id": "fine"},
    ]
    traces = write_lines("t.jsonl", [trace, {"query_id": "fine", "config_id": HOSTILE}])
    baseline = write_lines("b.jsonl", [trace | {"versions": {}}])
    gate = write_lines("gate.json", [{"recall@5": 1, "error_rate": 0}])
    return cli(
        "score",
        traces,
        "--golden",
        write_lines("g.jsonl", golden),
        "--baseline",
        baseline,
        "--gate",
        gate,
        "--out",
        ".",
    )


def tags_in(html):
    found = []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: found.append((tag, dict(attributes)))
    parser.feed(html)
    return found


def test_the_terminal_gets_no_control_codes_or_markup(result):
    assert result.exit_code == 1
    assert "[red]a[/red]" in result.stdout
    assert not {"\x1b", "\x00"} & set(result.output)


def test_json_keeps_the_text_and_fits_its_schema(result):
    case = read_lines(Path("cases.jsonl"))[0]
    assert (case["query_id"], case["answer"], case["metrics"]["recall@5"]) == (HOSTILE, HOSTILE, 0)
    jsonschema.validate(case, json.loads(cli("schema", "case").stdout))
    jsonschema.validate(json.loads(Path("summary.json").read_text()), json.loads(cli("schema", "summary").stdout))


def test_csv_cells_are_no_formulas_and_unknown_is_blank(result):
    with open("results.csv", newline="", encoding="utf-8") as file:
        row, _ = csv.DictReader(file)
    assert row["answer"].startswith("'=1+1")
    assert (row["recall@5"], row["cost_per_request_usd"], row["first_failed_stage"]) == ("0.0", "", "retrieval")


def test_markdown_renders_the_text_as_text(result):
    text = Path("report.md").read_text(encoding="utf-8")
    rendered = MarkdownIt("commonmark").enable("table").render(text)
    assert text.startswith("# RAG evaluation report: FAIL")
    assert not {"img", "a", "script", "strong", "code"} & {tag for tag, _ in tags_in(rendered)}
    assert "| [red]a[/red]" in rendered
    assert "@team" not in text


def test_html_has_no_element_of_the_users_and_fetches_nothing(result):
    tags = tags_in(Path("report.html").read_text(encoding="utf-8"))
    assert [tag for tag, _ in tags].count("script") == 2
    assert [value for _, found in tags for name, value in found.items() if name in ("src", "href", "onerror")] == [
        "data:,"
    ]


def test_junit_is_well_formed_and_counts_its_failures(result):
    suites = ElementTree.parse("junit.xml").getroot()
    assert [(s.get("tests"), s.get("failures"), len(s.findall("testcase/failure"))) for s in suites] == [
        ("2", "1", 1)
    ] * 2
    assert [s.get("skipped") for s in suites] == [str(len(s.findall("testcase/skipped"))) for s in suites]


def test_junit_has_no_failure_when_the_gate_passes():
    traces = [{"query_id": 1, "retrieved_chunks": ["a"], "answer": "a"}, {"query_id": 2, "status": "error"}]
    evaluate(traces, golden=[{"id": n, "expected_chunk_ids": ["a"]} for n in (1, 2)], gate={"error_rate": 0.5}, out=".")
    root = ElementTree.parse("junit.xml").getroot()
    assert (len(root.findall(".//failure")), len(root.findall(".//skipped"))) == (0, 1)


@pytest.mark.parametrize("name", ["summary.json", "report.md", "report.html", "junit.xml"])
def test_each_report_records_its_run(result, name):
    text = Path(name).read_text(encoding="utf-8")
    assert json.loads(Path("summary.json").read_text())["run"]["id"] in text
    assert hashlib.sha256(Path("g.jsonl").read_bytes()).hexdigest() in text


def test_at_a_hundred_thousand_cases_the_page_stays_small_and_keeps_the_worst():
    answer = "A long answer. " * 30
    traces = (
        {"trace_id": f"t{n}", "answer": answer, "status": "error" if n == 99_999 else "ok"} for n in range(100_000)
    )
    evaluate(traces, out=".", formats="html,md")
    page = Path("report.html").read_text(encoding="utf-8")
    assert len(page.encode()) < 5_000_000
    assert "of 100,000 cases" in page
    assert '"trace_id":"t99999"' in page


def test_the_comment_shows_failed_answers_but_no_leak():
    key = "sk-" + "A1b2" * 6
    traces = [
        {"query_id": 1, "answer": f"Use {key} here."},
        {"query_id": 2, "retrieved_chunks": ["pay"], "answer": "Kim earns nine crowns."},
    ]
    golden = [{"id": 1, "owner": "platform"}, {"id": 2, "forbidden_chunk_ids": ["pay"]}]
    evaluate(traces, golden=golden, out="out")
    text = Path("out/report.md").read_text("utf-8")
    assert "SECRET" in text and "platform" in text
    assert "A1b2" not in text and "crowns" not in text


def screen(result):
    """The lines that an 80-column terminal shows."""
    assert not [line for line in result.output.splitlines() if line != line.rstrip()]
    return sum(max(1, math.ceil(cell_len(line) / 80)) for line in result.output.splitlines())


def crowded(configs):
    """Flags for a run with long names, many missed rules, and a flood of one warning before a grave one."""
    golden = [{"id": f"質問-{n}-" * 8, "expected_chunk_ids": ["a"], "tags": [f"tag{n}"]} for n in range(30)]
    Path("traces").mkdir()
    for name in ["old", *(f"candidate-with-a-long-name-{n}" for n in range(configs))]:
        chunks = ["a"] if name == "old" else ["other" * 30]
        rows = [{"query_id": case["id"], "config_id": name, "retrieved_chunks": chunks} for case in golden]
        write_lines(f"traces/{name}.jsonl", rows)
    for n in range(20):
        Path(f"traces/cut-{n}.jsonl").write_text(json.dumps(rows[0] | {"config_id": "old"}) + '\n{"query_id": "cu')
    gate = {f"recall@{k}": 0.9 for k in range(1, 30)}
    golden, gate = write_lines("g.jsonl", golden), write_lines("gate.json", [gate])
    return "score", "traces", "--golden", golden, "--baseline", "old", "--gate", gate


@pytest.mark.parametrize("configs", [1, 12])
@pytest.mark.parametrize("terminal", [{}, {"FORCE_COLOR": "1", "COLUMNS": "80", "TERM": "xterm"}], ids=["log", "tty"])
def test_a_crowded_run_fits_one_screen_and_says_what_it_left_out(configs, terminal):
    flags = crowded(configs)
    result = cli(*flags, env=terminal)
    shown = SimpleNamespace(output=click.unstyle(result.output))
    assert screen(shown) <= 40
    assert shown.output.startswith("FAIL")
    words = " ".join(shown.output.split())
    assert "chunk ids never overlap" in words and "Cause:" in words and "--verbose gives the rest" in words
    summary = read_summary("ragtrace-report/summary.json")
    for mark, more, whole in (
        ("  - ", r"- and ([\d,]+) more", summary.reasons),
        ("warning: ", r"(\d+) more warnings;", summary.warnings),
    ):
        printed = sum(line.startswith(mark) for line in shown.output.splitlines()) - 1
        assert printed + int(re.search(more, words)[1].replace(",", "")) == len(whole)
    everything = cli(*flags, "--verbose")
    assert screen(everything) > 40
    assert all(text in everything.output for text in (*summary.reasons, *summary.warnings))


def test_the_demo_tells_its_answer_in_order_and_named_metrics_are_shown():
    result = cli("demo", "--out", "demo")
    assert screen(result) <= 40
    marks = ["FAIL", "below 0.800", "Cause:", "What if:", "answer_correctness", "Worst cases", "--verbose"]
    assert sorted(marks, key=result.stdout.index) == marks
    assert "hit@5" not in result.stdout
    comment = Path("demo/report.md").read_text("utf-8")
    marks = ["FAIL", "What changed", "What if", "no promise about answers", "Key metrics", "Worst cases", "All metrics"]
    assert sorted(marks, key=comment.index) == marks

    flags = ("score", "demo/traces", "--golden", "demo/golden.jsonl", "--baseline", "baseline")
    named = cli(*flags, "--metrics", "hit@5,p90_latency_ms.rerank").stdout
    assert named.startswith("candidate: 43 cases")
    assert re.search(r"^hit@5 +0.973", named, re.M) and re.search(r"^p90_latency_ms.rerank +\d", named, re.M)
    assert "1 (now)" in cli(*flags, "--verbose").stdout


def test_a_doubted_or_unchecked_case_is_a_pass_in_no_report():
    context = {
        "question": "How long is probation?",
        "context_chunks": [{"chunk_id": "a", "text": "It lasts 3 months."}],
    }
    answers = {"true": "It lasts 3 months.", "made-up": "It lasts 9 years and pays in gold."}
    rows = [context | {"query_id": name, "answer": text} for name, text in answers.items()]
    traces = write_lines("t.jsonl", [*rows, {"query_id": "bare", "answer": "Yes."}])
    printed = cli("score", traces, "--out", ".").stdout
    assert printed.startswith("default: 3 cases, 3 without labels; 1 flagged, 1 passed, 1 unchecked")
    assert re.search("made-up  flagged .*9 years", printed) and "pass_rate" not in printed
    top = Path("report.md").read_text("utf-8").partition("<details>")[0]
    assert top.startswith("# RAG evaluation report: 1 flagged, 1 passed, 1 unchecked")
    assert re.search(r"made-up .*\| flagged \|", top) and "pass_rate" not in top

    expected = {"true": "passed", "made-up": "flagged", "bare": "unchecked"}
    with open("results.csv", newline="", encoding="utf-8") as file:
        assert {row["query_id"]: row["outcome"] for row in csv.DictReader(file)} == expected
    for test in ElementTree.parse("junit.xml").iter("testcase"):
        skipped, name = test.find("skipped"), test.get("name")
        assert ("passed" if skipped is None else skipped.get("message").partition(":")[0]) == expected[name]
        assert f"{name} in default: {expected[name]}" in cli("show", traces, "--id", name).stdout


@pytest.mark.parametrize(
    ("gate", "words", "status"),
    [
        ({"warn": {"recall@5": 0.85}}, "non-critical", "WARN"),
        ({"confidence": 0.95, "recall@5": 0.85}, "Not settled", "UNSURE"),
    ],
)
def test_a_breach_that_may_be_noise_is_worded_apart_from_a_warning(gate, words, status):
    traces = write_lines("t.jsonl", [{"query_id": n, "retrieved_chunks": ["a" if n > 1 else "b"]} for n in range(10)])
    golden = write_lines("g.jsonl", [{"id": n, "expected_chunk_ids": ["a"]} for n in range(10)])
    printed = cli("score", traces, "--golden", golden, "--gate", write_lines("gate.json", [gate]), "--out", ".").stdout
    assert printed.startswith("CONDITIONAL_PASS")
    for text in (printed, Path("report.md").read_text("utf-8"), Path("report.html").read_text("utf-8")):
        assert words in text and status in text
