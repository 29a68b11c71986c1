import json
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from ragtrace_evaluator.cli import main
from support import ROOT, cli, read_lines, refused, shared, write_lines

TRACE = {"query_id": "q", "trace_id": "abc123", "retrieved_chunks": ["x", "a"], "answer": "Yes."}
CASE = {"id": "q", "question": "Why?", "expected_chunk_ids": ["a"], "tags": ["hr"], "difficulty": "easy"}
LINE = json.dumps(TRACE) + "\n"


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (LINE + "{broken\n" + LINE, ["line 2", "broken JSON"]),
        (
            LINE + "\n" + '{"retrieved_chunks": [{"chunk_id": "a", "score": "high"}]}\n',
            ["line 3", "retrieved_chunks[0].score", "a number"],
        ),
        (LINE * 20_000 + '{"answer": 5}\n', ["line 20001", "'answer'"]),
        ('{"answer": "a", "cost_usd": -1}\n', ["line 1", "cost_usd"]),
        ('{"answer": "a", "behavior": "shrug"}\n', ["line 1", "'shrug'"]),
        ('{"answer": "a", "schema_version": 2}\n', ["schema_version", "upgrade"]),
        (LINE + "7\n", ["line 2", "JSON object"]),
        (json.dumps(CASE) + "\n", ["line 1", "--golden"]),
        ("\n", ["no traces"]),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_bad_traces(content, words):
    Path("t.jsonl").write_text(content)
    refused(cli("score", "t.jsonl", "--out", "out"), "t.jsonl", *words)
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("cases", "words"),
    [
        ([CASE, CASE], ["line 2", "'q'", "line 1"]),
        ([CASE | {"relevance": {"a": "high"}}], ["line 1", "relevance"]),
        ([CASE | {"expected_behavior": "reply"}], ["expected_behavior", "abstain"]),
        ([{"tags": []}], ["an id or a question"]),
        ([], ["no golden cases"]),
    ],
)
def test_bad_golden_sets(cases, words):
    refused(cli("score", write_lines("t.jsonl", [TRACE]), "--golden", write_lines("g.jsonl", cases)), "g.jsonl", *words)


@pytest.mark.parametrize(
    ("flags", "word"),
    [
        (["absent.jsonl"], "absent.jsonl"),
        (["--golden", "absent.jsonl"], "absent.jsonl"),
        (["--baseline", "absent.jsonl"], "absent.jsonl"),
        (["--metrics", "recal@5"], "'recall@5'"),
        (["--format", "htm"], "'html'"),
        (["--out", "t.jsonl/out"], "--out"),
        (["--plugin", "absent"], "no module"),
    ],
)
def test_bad_flags(flags, word):
    refused(cli("score", write_lines("t.jsonl", [TRACE]), *flags), word)


def test_a_half_written_last_line_is_skipped_with_a_warning_and_nan_is_unknown():
    Path("t.jsonl").write_bytes(b'{"answer": "a", "cost_usd": NaN}\n' + '{"answer": "phé'.encode()[:-1])
    result = cli("score", "t.jsonl", "--out", "out")
    assert result.exit_code == 0
    assert "t.jsonl, line 2: skipped a half-written line" in result.stderr
    assert [case["metrics"]["cost_per_request_usd"] for case in read_lines(Path("out/cases.jsonl"))] == [None]


def test_a_report_that_cannot_be_written_leaves_the_old_ones_whole():
    traces = write_lines("t.jsonl", [TRACE])
    cli("score", traces, "--out", "out", "--format", "json")
    before = Path("out/summary.json").read_bytes()
    Path("out/report.md").mkdir()
    refused(cli("score", traces, "--out", "out", "--format", "json,md"), "report.md")
    assert Path("out/summary.json").read_bytes() == before
    assert sorted(path.name for path in Path("out").iterdir()) == ["report.md", "summary.json"]


def test_flags_come_from_a_config_file_with_paths_beside_it():
    Path("eval").mkdir()
    write_lines("eval/t.jsonl", [TRACE | {"answer": "Nope."}]), write_lines("eval/g.jsonl", [CASE])
    Path("eval/r.yaml").write_text(
        "traces: t.jsonl\ngolden: g.jsonl\nrefusal_phrases: {escalate: [nope]}\n"
        "score:\n  out: report\n  format: [json, jsonl]\n  gate: {mrr@10: 0.9}\n"
    )
    assert cli("score", "--config", "eval/r.yaml").exit_code == 1
    assert read_lines(Path("eval/report/cases.jsonl"))[0]["observed_behavior"] == "escalate"
    assert cli("score", "--config", "eval/r.yaml", "--gate", write_lines("g.json", [{"mrr@10": 0.5}])).exit_code == 0
    Path("ragtrace.yaml").write_text("goldn: g.jsonl")
    refused(cli("score", "eval/t.jsonl"), "ragtrace.yaml", "'golden'")


def test_check_finds_wrong_cases_and_shows_coverage():
    cases = [
        CASE,
        CASE | {"id": "blank", "question": " "},
        CASE
        | {
            "id": "bare",
            "question": "Mail kim@example.com?",
            "expected_behavior": "answer_with_citation",
            "expected_chunk_ids": [],
        },
        CASE | {"id": "gone", "question": "Where?", "expected_chunk_ids": ["deleted"], "tags": []},
    ]
    corpus = write_lines("c.jsonl", [{"chunk_id": "a"}])
    result = cli("check", write_lines("g.jsonl", cases), "--corpus", corpus)
    assert result.exit_code == 1
    errors = [line.split(": ")[1] for line in result.stdout.splitlines() if line.startswith("error")]
    assert errors == ["g.jsonl, line 2 (blank)", "g.jsonl, line 3 (bare)", "g.jsonl, line 4 (gone)"]
    for words in ("personal data", "no domain tag", "multi-hop", "too few"):
        assert words in result.stdout
    assert [cli("check", write_lines("g.jsonl", [CASE]), *flags).exit_code for flags in ([], ["--strict"])] == [0, 1]


def test_show_prints_one_requests_path():
    traces = write_lines(
        "t.jsonl", [TRACE | {"context_chunks": ["x"]}, TRACE | {"query_id": "other", "trace_id": "def"}]
    )
    golden = write_lines("g.jsonl", [CASE])
    for flags in (["--id", "q"], ["abc"]):
        shown = cli("show", traces, *flags, "--golden", golden).stdout
        assert "failed at context" in shown
        assert ["a", "2", "-", "required"] in [line.split() for line in shown.splitlines()]
    assert "other in default: unchecked" in cli("show", traces).stdout
    refused(cli("show", traces, "--id", "nobody"), "nobody")


def test_the_demo_runs_live_and_its_command_gives_the_same_figures():
    result = cli("demo", "--out", "demo")
    assert result.exit_code == 0
    first = json.loads(Path("demo/summary.json").read_text())
    assert (first["decision"], list(first["comparison"]["new_failures"])) == ("FAIL", ["context"])
    golden = {case["id"]: case for case in read_lines(Path("demo/golden.jsonl"))}
    hits = [
        golden[trace["query_id"]]["expected_chunk_ids"][0] == trace["context_chunks"][0]["chunk_id"]
        for trace in read_lines(Path("demo/traces/candidate.jsonl"))
        if "code" in golden[trace["query_id"]]["tags"]
    ]
    assert first["configs"]["candidate"]["slices"]["tag"]["code"]["metrics"]["context_recall"]["value"] == sum(
        hits
    ) / len(hits)
    assert cli(*shlex.split(result.stdout.splitlines()[-2])[1:]).exit_code == 1
    assert json.loads(Path("demo/summary.json").read_text())["configs"] == first["configs"]

    baseline = ("demo/traces/baseline.jsonl", "--golden", "demo/golden.jsonl", "--corpus", "demo/corpus.jsonl")
    assert cli("score", *baseline, "--gate", "demo/gate.yaml", "--baseline", baseline[0]).exit_code == 0
    checked = cli("check", "demo/golden.jsonl", "--corpus", "demo/corpus.jsonl", "--strict")
    assert (checked.exit_code, "thin" in checked.stdout, len(golden) >= 40) == (0, False, True)


def test_the_clapnq_example():
    command = [sys.executable, ROOT / "examples" / "clapnq.py", shared("data/clapnq"), "--out", "out"]
    subprocess.run(command, check=True, capture_output=True)
    baseline = json.loads(Path("out/summary.json").read_text())["baseline"]
    assert (baseline["cases"], baseline["missing_traces"], baseline["metrics"]["recall@5"]["n"]) == (600, 0, 300)
    assert baseline["metrics"]["recall@5"]["value"] > 0.9


@pytest.mark.parametrize("name", main.commands)
def test_every_command_has_an_example(name):
    assert f"ragtrace {name}" in cli(name, "--help").stdout.partition("Example")[2]


def test_the_pytest_fixture_captures_in_memory_and_asserts_a_gate(pytester):
    pytester.makepyfile(
        """
        import ragtrace
        ragtrace.configure(traces="production", config_id="v1", sample_rate=0)
        ask = ragtrace.request(lambda question: ragtrace.retrieve(lambda: ["x", "a"])() and "Yes.")
        GOLDEN = [{"id": "q", "question": "Why?", "expected_chunk_ids": ["a", "b"]}]

        def test_passes(ragtrace_capture):
            ask("Why?")
            assert [trace.config_id for trace in ragtrace_capture.traces] == ["v1"]
            ragtrace_capture.assert_gate({"hit@5": 1}, golden=GOLDEN)

        def test_fails(ragtrace_capture):
            ragtrace.configure(traces="production")
            ask("Why?")
            ragtrace_capture.assert_gate({"recall@5": 1}, golden=GOLDEN)
        """
    )
    result = pytester.runpytest_subprocess()
    result.assert_outcomes(passed=1, failed=1)
    result.stdout.fnmatch_lines(["*recall@5 is 0.500, below 1.000*", "*q failed at retrieval*"])
    assert not (pytester.path / "production").exists()
