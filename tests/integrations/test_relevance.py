"""`--relevance`, with a real cross-encoder from the Hugging Face hub."""

import json
from pathlib import Path

import pytest

from ragtrace_evaluator import InputError, evaluate, read_summary
from ragtrace_evaluator.judge.relevance import CrossEncoder
from support import cli, write_lines

pytest.importorskip("transformers")

MODEL = "cross-encoder/ms-marco-MiniLM-L6-v2"
LEAVE = "Full-time employees receive 12 days of paid annual leave."
FILLER = "The cafeteria serves soup on Mondays, and the garden is open to visitors. " * 90
ASKED = "How many days of annual leave do employees get?"


def request(name, question, *texts, **more):
    chunks = [{"chunk_id": f"c{n}", "text": text} for n, text in enumerate(texts)]
    return {"query_id": name, "question": question, "context_chunks": chunks, "answer": "I don't know."} | more


def test_windows_follow_ups_and_the_cache(monkeypatch):
    before = [{"role": "user", "content": "Tell me about leave."}]
    traces = [
        request("short", ASKED, "Laptops last 3 years.", LEAVE, answer=LEAVE),
        request("at the end", ASKED, FILLER + LEAVE),
        request("nowhere", ASKED, FILLER),
        request("rewritten", "And how much?", LEAVE, history=before, query_rewrite=ASKED),
        request("not rewritten", "And how much?", LEAVE, history=before),
        request("pasted", "word " * 3000, LEAVE),
    ]
    first = evaluate(traces, relevance=MODEL)
    assert {case.query_id: case.evidence_group for case in first.cases()} == {
        "short": "answered_from_evidence",
        "at the end": "evidence_there_refused",
        "nowhere": "evidence_missing_refused",
        "rewritten": "evidence_there_refused",
        "not rewritten": "unknown",
        "pasted": "evidence_missing_refused",
    }
    monkeypatch.delattr(CrossEncoder, "logits")
    assert evaluate(traces, relevance=MODEL).metrics() == first.metrics()


def test_the_commands_share_it_through_the_config_file():
    Path("ragtrace.yaml").write_text(f"relevance: {MODEL}\n")
    write_lines(Path("t.jsonl"), [request("q", ASKED, LEAVE, timestamp="2026-01-01T00:00:00Z")])
    assert "evidence there and refused" in cli("show", "t.jsonl").output
    assert "context_sufficiency" in cli("monitor", "t.jsonl").output
    questions = {ASKED: 1, "Is annual leave paid?": 1, "Where do I park?": 0, "Who approves sick leave?": 0}
    write_lines(Path("l.jsonl"), [{"question": q, "contexts": [LEAVE], "sufficient": n} for q, n in questions.items()])
    assert cli("calibrate", "l.jsonl", "--metric", "context_sufficiency").exit_code == 0
    fitted = json.loads(Path("calibration.json").read_text("utf-8"))
    assert fitted["best"]["agreement"] == 1
    assert cli("score", "t.jsonl", "--calibration", "calibration.json", "--out", "r").exit_code == 0
    assert read_summary("r/summary.json").configs["default"].evidence_groups.threshold == fitted["threshold"]


def test_a_model_that_is_no_cross_encoder_is_refused():
    with pytest.raises(InputError, match="name a cross-encoder"):
        evaluate([request("q", ASKED, LEAVE)], relevance="sentence-transformers/all-MiniLM-L6-v2")
