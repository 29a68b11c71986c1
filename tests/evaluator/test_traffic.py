"""monitor, feedback, promote and sweep."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import ragtrace
from ragtrace_evaluator import evaluate
from ragtrace_evaluator.monitor.drift import fisher
from ragtrace_evaluator.monitor.run import monitor
from ragtrace_evaluator.score.options import Options
from support import cli, read_lines, refused, run_python, write_lines

START = 1_780_002_000


def traffic(rng, hours, each=100, config="v1", errors=0.02, slowness=1, wobble=0, **more):
    return [
        {"config_id": config, "timestamp": START + 3600 * hour + n, "answer": "Yes.", **more}
        | {
            "status": "error" if rng.random() < errors * mood else "ok",
            "latency_ms": {"end_to_end": slowness * mood * rng.lognormal(5, 0.4)},
        }
        for hour in hours
        for mood in [rng.lognormal(0, wobble)]
        for n in range(each)
    ]


def monitored(traces, *flags):
    result = cli("monitor", write_lines("t.jsonl", traces), "--window", "1h", "--out", ".", *flags)
    return result, json.loads(Path("monitor.json").read_text())


def test_windows_drift_and_the_version_change_behind_it():
    rng = np.random.default_rng(0)
    traces = traffic(rng, range(10), versions={"prompt": "7"}) + traffic(
        rng, range(10, 12), errors=0.3, slowness=2, versions={"prompt": "<b>8"}
    )
    result, found = monitored(traces, "--reference", "8h")
    windows = found["configs"]["v1"]["windows"]
    assert [window["requests"] for window in windows] == [100] * 12
    assert (
        windows[3]["metrics"]["p95_latency_ms"]["value"]
        == sorted(t["latency_ms"]["end_to_end"] for t in traces[300:400])[94]
    )
    drifted = {(drift["signal"], drift["window"]) for drift in found["drift"]}
    assert drifted == {
        (name, w["start"]) for name in ("error_rate", "p50_latency_ms", "p95_latency_ms") for w in windows[10:]
    }
    assert [(mark["time"], mark["after"]) for mark in found["version_changes"]] == [(windows[10]["start"], "<b>8")]
    page = Path("monitor.html").read_text(encoding="utf-8")
    assert (result.exit_code, 'class="mark"' in page, "<b>8" in page) == (0, True, False)


@pytest.mark.parametrize("wobble", [0, 0.15])
def test_drift_does_not_cry_wolf_on_steady_or_restless_traffic(wobble):
    rng, runs = np.random.default_rng(1), 25
    alarms = sum(
        bool(monitor(traffic(rng, range(16), 60, wobble=wobble), "1h", None, (), (), None, Options(judge="none")).drift)
        for _ in range(runs)
    )
    print(f"false alarms: {alarms} of {runs}")
    assert alarms <= 1


@pytest.mark.parametrize("counts", [(3, 100, 12, 80), (0, 50, 0, 50), (500, 20_000, 60, 1500), (9, 10, 1, 10)])
def test_the_exact_test_agrees_with_scipy(counts):
    table = [[counts[0], counts[1] - counts[0]], [counts[2], counts[3] - counts[2]]]
    assert fisher(*counts) == pytest.approx(
        min(1, 2 * min(stats.fisher_exact(table, side).pvalue for side in ("less", "greater")))
    )


@pytest.mark.parametrize(
    ("each", "errors", "verdict", "code"),
    [
        (1500, 0.02, "continue", 0),
        (300, 0.3, "roll_back", 1),
        (10, 0, "too_little_data", 3),
        (60, 0.06, "too_little_data", 3),
    ],
)
def test_a_canary(each, errors, verdict, code):
    rng = np.random.default_rng(2)
    gate = write_lines("gate.json", [{"p95_latency_ms": 1000, "max_regression": {"error_rate": 0.03}}])
    result, found = monitored(
        traffic(rng, [0], 2000) + traffic(rng, [0], each, "v2", errors), "--baseline", "v1", "--gate", gate
    )
    assert (found["verdict"], result.exit_code) == (verdict, code)


def test_monitor_refuses_what_it_cannot_place_in_time():
    refused(cli("monitor", write_lines("t.jsonl", [{"answer": "a"}])), "timestamp")
    refused(cli("monitor", write_lines("t.jsonl", [{"answer": "a", "timestamp": START}]), "--window", "hourly"), "15m")


@pytest.mark.parametrize("place", ["traces", "traces.jsonl"])
def test_feedback_from_another_process_joins_its_trace_and_the_latest_counts(place):
    ragtrace.configure(traces=place)
    names = [ragtrace.request(lambda question: ragtrace.current_trace_id())("q") for _ in range(3)]
    assert ragtrace.feedback(names[0], "up") and ragtrace.feedback(names[1], True)
    assert not ragtrace.feedback(names[2], "meh")
    run_python(
        f"import ragtrace; assert ragtrace.feedback({names[0]!r}, 'down', reason='wrong_source')", RAGTRACE_TRACES=place
    )
    evaluation = evaluate(place)
    assert [case.feedback and (case.feedback.rating, case.feedback.reason) for case in evaluation.cases()] == [
        ("down", "wrong_source"),
        ("up", None),
        None,
    ]
    assert evaluation.metrics()["thumbs_down_rate"] == 0.5


def test_promote_makes_unreviewed_drafts_once():
    context = [{"chunk_id": "a", "text": "The ferry leaves every 40 minutes."}]
    traces = [
        {"trace_id": "1", "question": "Fine?", "answer": "Yes."},
        {"trace_id": "2", "question": "Broken?", "status": "error"},
        {"trace_id": "3", "question": " broken", "status": "error"},
        {"trace_id": "4", "question": "Disliked?", "answer": "Yes."},
        {
            "trace_id": "5",
            "question": "Invented?",
            "answer": "The ferry leaves every 90 minutes.",
            "context_chunks": context,
        },
        {"trace_id": "6", "question": "Known?", "status": "error"},
        {"trace_id": "7", "status": "error"},
    ]
    files = (
        write_lines("t.jsonl", traces),
        write_lines("ratings.jsonl", [{"trace_id": "4", "rating": "down", "comment": "Old."}]),
    )
    flags = [*files, "--golden", write_lines("g.jsonl", [{"id": "k", "question": "Known?"}])]
    assert "Added 3" in cli("promote", *flags).stdout
    drafts = read_lines(Path("drafts.jsonl"))
    assert [(d["question"], d["tags"][1:], d["times_seen"], d["reviewed"], d["expected_answer"]) for d in drafts] == [
        ("Broken?", ["failed-error"], 2, False, None),
        ("Disliked?", ["thumbs-down"], 1, False, None),
        ("Invented?", ["flagged"], 1, False, None),
    ]
    assert "Added 0" in cli("promote", *flags).stdout
    assert read_lines(Path("drafts.jsonl")) == drafts
    assert "3 golden cases still unreviewed" in evaluate(files[0], golden="drafts.jsonl").summary.warnings[0]


@pytest.fixture
def run():
    """36 answerable requests and 6 out of scope, one of which is nearly as confident."""
    confidences = [0.64, *[0.75] * 35, 0.61, *[0.3] * 5]
    golden = [{"id": n, "intent": "faq" if n % 2 else "status", "expected_chunk_ids": ["a"]} for n in range(36)]
    golden += [{"id": n, "intent": "chitchat", "expected_behavior": "abstain"} for n in range(36, 42)]
    traces = [
        {"query_id": n, "confidence": c, "retrieved_chunks": [{"chunk_id": "a", "score": 0.8 if n < 36 else 0.4}]}
        for n, c in enumerate(confidences)
    ]
    return ["sweep", write_lines("t.jsonl", traces), "--golden", write_lines("g.jsonl", golden), "--out", "."]


def table(name):
    with open(name, newline="") as file:
        return list(csv.DictReader(file))


def test_sweep_gives_the_published_row_and_the_plateau(run):
    result = cli(*run, "--current", 0.6, "--chunk-range", "0.3:0.5:0.1")
    rows = {
        row.pop("threshold"): [round(float(value), 3) if value else None for value in row.values()]
        for row in table("sweep.csv")
    }
    assert (len(rows), list(table("sweep.csv")[0])) == (21, ["threshold", "precision", "recall", "f1", "oos_fp_rate"])
    assert (rows["0.54"], rows["0.64"], rows["0.8"]) == ([0.973, 1, 0.986, 0.167], [1, 1, 1, 0], [None, 0, 0, 0])
    summary = json.loads(Path("summary.json").read_text())
    assert (summary["plateau"], summary["present"]["position"]) == ({"low": 0.62, "high": 0.64, "f1": 1}, "below")
    assert "the present threshold 0.6 answers 16.7% of out-of-scope requests" in result.stderr
    assert table("per_intent.csv")[0] == {
        "threshold": "0.4",
        "chitchat oos_fp_rate": "0.166667",
        "faq f1": "1.0",
        "status f1": "1.0",
    }
    assert [row["f1"] for row in table("joint.csv") if row["threshold"] == "0.4"] == ["0.986301", "0.986301", "1.0"]
    assert Path("pr_curve.png").read_bytes().startswith(b"\x89PNG")


def test_the_sweeps_gate_and_its_refusals(run):
    assert [cli(*run, "--current", 0.62, "--propose", threshold).exit_code for threshold in (0.64, 0.6, 0.7)] == [
        0,
        1,
        1,
    ]
    earlier = write_lines("b.jsonl", [{"query_id": n, "confidence": float(n < 36)} for n in range(42)])
    assert "out-of-scope rate rose from 0.000 to 0.167" in cli(*run, "--current", 0.6, "--baseline", earlier).stdout
    refused(cli(*run, "--range", "0.8:0.4:0.1"), "START:STOP:STEP")
    write_lines("t.jsonl", [{"query_id": 1}])
    refused(cli(*run), "record(confidence")
