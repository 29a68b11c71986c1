import csv
import hashlib
import json
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import jsonschema
import pytest
from markdown_it import MarkdownIt

from ragtrace_evaluator import evaluate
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


def test_junit_has_no_failure_when_the_gate_passes():
    evaluate([{"answer": "a"}, {"status": "error"}], gate={"error_rate": 0.5}, out=".")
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
