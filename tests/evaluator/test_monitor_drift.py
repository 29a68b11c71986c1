"""`monitor` finds outages, and says what it could not test."""

import json
import time
from pathlib import Path

import numpy as np
import pytest

from support import cli, refused, write_lines

START, HOUR = 1_780_012_800, 3600


def traffic(n, hours=48, down=(0, 0), **more):
    return [
        {"timestamp": START + at * HOUR, "status": "error" if down[0] <= at < down[1] else "ok", **more}
        for at in (np.arange(n) * hours / n).tolist()
    ]


def monitored(traces, *flags):
    result = cli("monitor", write_lines("t.jsonl", traces), "--judge", "none", "--out", ".", *flags)
    assert result.exit_code == 0, result.output
    found = json.loads(Path("monitor.json").read_text())
    calm = not found["drift"] and not found["untested"]
    assert ("No drift found" in result.stdout) == ("No drift found" in Path("monitor.html").read_text("utf-8")) == calm
    return found


def hours_of(found, signal="error_rate"):
    def hour(text):
        return int((np.datetime64(text[:-1]).astype(int) - START) // HOUR)

    return {h for d in found["drift"] if d["signal"] == signal for h in range(hour(d["window"]), hour(d["until"]))}


@pytest.mark.parametrize(
    ("n", "down"), [(96, (36, 48)), (700, (40, 42)), (3000, (15, 48)), (3000, (2, 48)), (3000, (0, 20)), (700, (6, 12))]
)
def test_an_outage_is_found_and_placed(n, down):
    hours, truth = hours_of(monitored(traffic(n, down=down))), set(range(*down))
    assert len(hours & truth) >= 0.75 * len(truth)
    assert len(hours - truth) <= 2


@pytest.mark.parametrize("stray", [0, "2099-01-01T00:00:00Z", "0001-01-01T00:00:00Z", START - 9 * 24 * HOUR])
def test_a_stray_timestamp_hides_nothing(stray):
    found = monitored([*traffic(2000, down=(40, 48)), {"timestamp": stray, "status": "ok"}], "--reference", "12h")
    assert hours_of(found) == set(range(40, 48))
    assert "1 trace dated far" in found["untested"][0]


def test_steady_traffic_is_called_steady_also_with_quiet_nights():
    assert monitored(traffic(2000))["untested"] == []
    by_day = [trace for trace in traffic(4000, 120) if (trace["timestamp"] - START) // HOUR % 24 < 10]
    assert monitored(by_day, "--window", "1h")["untested"] == []


@pytest.mark.parametrize(
    ("traces", "flags", "words"),
    [
        (traffic(1000, down=(0, 48)), [], "most requests failed"),
        (traffic(8), [], "too few values"),
        (traffic(500), ["--reference", "7d"], "no trace comes after"),
        (traffic(500), ["--window", "1d"], "too few windows"),
        (traffic(500, 1), ["--window", "1d"], "one window"),
        (traffic(2000)[:1400] + traffic(2000)[1700:], [], "no traces from 2026-05-30T09"),
        (traffic(2000), ["--until", "2026-06-01"], "to 2026-06-01T00"),
        (traffic(900, latency_ms={"end_to_end": 5})[:700] + traffic(900)[700:], [], "lack the inputs"),
        (traffic(900), ["--metrics", "recall@5"], "--metrics recall@5: no request has a value"),
    ],
)
def test_what_could_not_be_tested_is_said(traces, flags, words):
    assert words in " ".join(monitored(traces, *flags)["untested"])


def test_a_ranking_metric_drifts_given_labels_and_unasked_cases_do_not_count():
    golden = [{"id": f"q{n}", "question": f"q{n}", "expected_chunk_ids": ["a", "b", "c"]} for n in range(1200)]
    traces = [
        trace | {"query_id": f"q{n}", "retrieved_chunks": ["a", "b"] if n < 720 else ["a"]}
        for n, trace in enumerate(traffic(960))
    ]
    found = monitored(traces, "--metrics", "recall@5", "--golden", write_lines("g.jsonl", golden))
    assert hours_of(found, "recall@5") == set(range(36, 48))
    assert found["configs"]["default"]["overall"]["metrics"]["recall@5"]["value"] == pytest.approx(7 / 12)


def test_ninety_days_by_the_hour_and_a_period_of_them():
    traces = traffic(4320, 90 * 24, down=(2000, 2024))
    assert hours_of(monitored(traces, "--window", "1h", "--reference", "7d")) >= set(range(2004, 2020))
    found = monitored(traces, "--since", "2026-06-01", "--until", "2026-06-03T12:00Z")
    assert (found["configs"]["default"]["overall"]["requests"], found["drift"]) == (120, [])


def test_since_may_count_back_from_now():
    traces = [{"timestamp": time.time() - HOUR * (n + 0.5), "status": "ok"} for n in range(100)]
    assert monitored(traces, "--since", "2d")["configs"]["default"]["overall"]["requests"] == 48
    refused(cli("monitor", "t.jsonl", "--since", "yesterday"), "--since yesterday")
    refused(cli("monitor", "t.jsonl", "--until", "2001-01-01"), "no trace has a timestamp in this period")
    refused(cli("monitor", "t.jsonl", "--since", "1d", "--until", "2d"), "is not before")
