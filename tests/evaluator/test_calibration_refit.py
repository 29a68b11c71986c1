"""A calibration outlives the version of the judge that made it."""

import json
from pathlib import Path

import pytest

from ragtrace_evaluator import evaluate, make_judge
from support import cli, refused, write_lines

TEXT = "The ferry leaves Pier Four every 40 minutes."
LABELS = [
    {"id": n, "question": "How often?", "contexts": [TEXT], "answer": answer, "reference": TEXT, "faithful": good}
    for n, (answer, good) in enumerate(
        [(TEXT, 1), (TEXT.replace("40", "90"), 0), ("Dogs ride free on Sundays.", 0), ("I don't know.", 1)]
    )
]
TRACES = [{"context_chunks": [{"chunk_id": "a", "text": TEXT}], "answer": TEXT}]


@pytest.fixture
def fresh():
    result = cli("calibrate", write_lines("labels.jsonl", LABELS))
    assert "holds the labelled questions, answers and contexts" in result.stdout
    Path("labels.jsonl").unlink()
    return json.loads(Path("calibration.json").read_text())


def stored(calibration, **changes):
    Path("old.json").write_text(json.dumps(calibration | changes))
    return "old.json"


def test_another_version_applies_with_a_warning(fresh):
    assert not [text for text in evaluate(TRACES, calibration="calibration.json").summary.warnings if "calibr" in text]
    summary = evaluate(TRACES, calibration=stored(fresh, judge="local/0", threshold=0.77)).summary
    assert summary.configs["default"].judge.binding == {"faithfulness": 0.77}
    assert any("local/0" in text and make_judge("local").name in text for text in summary.warnings)
    assert "local/0" in cli("score", write_lines("t.jsonl", TRACES), "--calibration", "old.json").output


def test_refitting_gives_what_the_labels_gave(fresh):
    assert cli("calibrate", stored(fresh, judge="local/0", threshold=0.01), "--out", "old.json").exit_code == 0
    assert json.loads(Path("old.json").read_text()) == fresh
    assert (fresh["metric"], fresh["n"], len(fresh["rows"])) == ("hallucination_risk", 3, 4)


def test_refitting_for_another_judge_says_so(fresh):
    assert "was made with openai:gpt-4o/1" in cli("calibrate", stored(fresh, judge="openai:gpt-4o/1")).output


def test_what_cannot_be_refitted(fresh):
    refused(cli("calibrate", stored(fresh, rows=[])), "old.json", "give the file of labels")
    refused(cli("calibrate", stored(fresh), "--metric", "answer_correctness"), "hallucination_risk")
    refused(cli("calibrate", stored(fresh, schema_version=99)), "upgrade")
