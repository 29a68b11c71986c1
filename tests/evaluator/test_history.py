"""What `score` and `demo` file under .ragtrace/runs/."""

import shlex
from pathlib import Path

import pytest

from ragtrace_evaluator import evaluate, read_summary
from support import ROOT, cli

V1 = ROOT / "tests/release/v1"
SCORE = ("score", V1 / "traces.jsonl", "--golden", V1 / "golden.jsonl")


def filed():
    return sorted(Path(".ragtrace/runs").glob("*"))


def test_each_score_files_its_summary_whatever_the_decision_and_formats():
    assert cli(*SCORE).exit_code == 0
    [first] = filed()
    assert first.read_bytes() == Path("ragtrace-report/summary.json").read_bytes()
    Path("gate.yaml").write_text("pass_rate: 0.99")
    assert cli(*SCORE, "--gate", "gate.yaml", "--format", "md").exit_code == 1
    [second] = set(filed()) - {first}
    assert read_summary(second).decision == "FAIL"


@pytest.mark.parametrize("setting", ["no_history: true", "no-history: true", "score: {no_history: true}"])
def test_the_config_file_stops_it(setting):
    Path("ragtrace.yaml").write_text(setting)
    assert cli(*SCORE).exit_code == 0
    assert filed() == []


def test_the_flag_and_a_run_that_breaks_file_nothing():
    Path("taken").touch()
    flags = (["--no-history"], ["--out", "taken"])
    assert [cli(*SCORE, *more).exit_code for more in flags] == [0, 2]
    assert filed() == []


def test_evaluate_files_only_when_asked():
    evaluate(V1 / "traces.jsonl", out="reports")
    assert filed() == []
    summary = evaluate(V1 / "traces.jsonl", history=True).summary
    assert [read_summary(path).run for path in filed()] == [summary.run]


@pytest.mark.parametrize("in_the_way", [".ragtrace", ".ragtrace/runs"])
def test_an_unwritable_history_is_a_warning(in_the_way):
    Path(in_the_way).parent.mkdir(exist_ok=True)
    Path(in_the_way).touch()
    result = cli(*SCORE)
    assert result.exit_code == 0
    assert "warning: this run is not filed in .ragtrace/runs" in result.stderr
    assert Path("ragtrace-report/report.html").exists()


def test_the_demo_files_its_run_and_ends_with_the_workbench():
    result = cli("demo", "--out", "my demo")
    assert [read_summary(path).decision for path in filed()] == ["FAIL"]
    assert len(result.output.splitlines()) <= 40
    assert shlex.split(result.stdout.splitlines()[-1]) == [
        *("ragtrace", "ui", "my demo/traces", "--golden", "my demo/golden.jsonl", "--corpus", "my demo/corpus.jsonl")
    ]
    Path("ragtrace.yaml").write_text("no_history: true\nout: elsewhere")
    assert cli("demo").exit_code == 0
    assert len(filed()) == 1
    assert not Path("elsewhere").exists()
