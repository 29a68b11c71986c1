import json
from pathlib import Path

import pytest

from ragtrace_evaluator import evaluate
from support import cli, refused, shared, write_lines

GOLDEN = [{"id": f"q{n}", "expected_chunk_ids": ["a"], "tags": ["rare" if n < 2 else "common"]} for n in range(50)]
TRACES = [
    {
        "query_id": f"q{n}",
        "retrieved_chunks": ["a"] * (n > 0),
        "answer": "Yes.",
        "latency_ms": {"end_to_end": 100},
        "cost_usd": 0.01,
    }
    for n in range(50)
]


def score(gate, traces=TRACES, *flags):
    Path("gate.yaml").write_text(gate)
    return cli(
        "score",
        write_lines("t.jsonl", traces),
        "--golden",
        write_lines("g.jsonl", GOLDEN),
        "--gate",
        "gate.yaml",
        "--out",
        "out",
        *flags,
    )


@pytest.mark.parametrize(
    ("gate", "decision"),
    [
        ("recall_at_5: 0.98", "PASS"),
        ("recall@5: 0.981", "FAIL"),
        ("p95_latency_ms: 100\nestimated_cost_per_request_usd: 0.01", "PASS"),
        ("p95_latency_ms: 99", "FAIL"),
        ("quality: {recall@3: {min: 0.9}}\noperations: {p95_latency_ms: {max: 5000}}", "PASS"),
        ("critical: {recall@3: {min: 0.99}}", "FAIL"),
        ("recall@5: 0.9\nwarn: {mrr@10: 1.0}", "CONDITIONAL_PASS"),
        ("mrr@10: {min: 1.0, warn: true}", "CONDITIONAL_PASS"),
        ("recall@5: 1.0\nwarn: {mrr@10: 1.0}", "FAIL"),
        ("slices: [{tag: rare, recall@5: 0.9}]", "FAIL"),
        ("slices: [{tag: rare, recall@5: 0.9, critical: false}]", "CONDITIONAL_PASS"),
        ("slices: [{tag: '*', recall@5: 0.9, min_cases: 3}]", "PASS"),
        ("slices: [{tag: rare, recall@5: 0.1, min_cases: 3}]", "FAIL"),
        ("slices: [{tag: absent, recall@5: 0.1}]", "FAIL"),
        ("recall@5: 0.9\nmust_pass: [q0]", "FAIL"),
        ("must_pass: [q1]", "PASS"),
        ("no_answer_accuracy: 0.0", "FAIL"),
        ("acl_leak_count: 0", "FAIL"),
        ("max_regression: {recall@5: 0.5}", "FAIL"),
        ("recall@5: 0.5\nrequired_versions: [index]", "FAIL"),
        ("preset: internal_search", "PASS"),
        ("preset: internal_search\np95_latency_ms: 50", "FAIL"),
    ],
)
def test_decisions_and_exit_codes(gate, decision):
    result = score(gate)
    assert result.exit_code == (decision == "FAIL"), result.output
    assert json.loads(Path("out/summary.json").read_text())["decision"] == decision
    assert decision in result.stdout


@pytest.mark.parametrize(
    ("gate", "words"),
    [
        ("recal@5: 0.8", ["gate.yaml", "recal@5", "'recall@5'"]),
        ("quality: {faithfullness: {min: 0.8}}", ["'faithfulness'"]),
        ("recall@5: 80", ["0 to 1"]),
        ("recall@5: high", ["recall@5", "number"]),
        ("recall@5: {minimum: 0.8}", ["'minimum'", "'min'"]),
        ("recall@5: 0.8\nrecall@5: 0.1", ["line 2", "repeated"]),
        ("recall@5: [0.8", ["broken YAML"]),
        ("", ["at least one rule"]),
        ("must_pas: [q1]", ["'must_pass'"]),
        ("must_pass: [q100]", ["no golden case"]),
        ("slices: [{recall@5: 1}]", ["slice 1", "tag"]),
    ],
)
def test_a_bad_gate_is_exit_2(gate, words):
    refused(score(gate), *words)


def test_a_leak_fails_any_gate_whatever_was_measured():
    golden = [{"id": "q", "expected_chunk_ids": ["a"], "forbidden_chunk_ids": ["secret"]}]
    trace = {"query_id": "q", "retrieved_chunks": ["a", "secret"]}
    for gate in ({"recall@5": 0.5}, {"warn": {"acl_leak_count": 0}}, {"acl_leak_count": 5}):
        assert evaluate([trace], golden=golden, gate=gate, metrics="ranking").decision == "FAIL"
    assert evaluate([trace], golden=golden).decision is None


def test_one_unpriced_request_fails_a_cost_gate():
    result = score("cost_per_request_usd: 1", [*TRACES[1:], TRACES[0] | {"cost_usd": None}])
    assert result.exit_code == 1
    assert "only 49 of 50" in result.stdout


def test_empty_input_never_passes():
    refused(score("error_rate: 1.0", []), "t.jsonl", "no traces")


@pytest.mark.parametrize(("allowed", "code"), [(0.02, 0), (0.01, 1)])
def test_allowed_regression(allowed, code):
    better = write_lines("base.jsonl", [trace | {"retrieved_chunks": ["a"]} for trace in TRACES])
    assert score(f"recall@5: {{max_regression: {allowed}}}", TRACES, "--baseline", better).exit_code == code


@pytest.mark.parametrize(
    "preset", ["hr_legal_finance", "customer_support", "developer_docs", "internal_search", "capstone"]
)
def test_presets_fail_an_app_that_finds_nothing(preset):
    evaluation = evaluate([trace | {"retrieved_chunks": []} for trace in TRACES], golden=GOLDEN, gate=preset)
    assert evaluation.decision == "FAIL"
    assert "below" in evaluation.summary.reasons[0]


def test_both_threshold_formats_of_the_article_load():
    lines = shared("background/001_fae7dd1e673a59b4.txt").read_text(encoding="utf-8").splitlines()
    flat = lines[lines.index("recall_at_5: 0.80") :][:9]
    # The article's text has lost its indentation.
    nested = lines[lines.index("critical:") : lines.index("5. CI Gate Strategy")]
    sections = ("critical:", "quality:", "operations:")
    nested = [line if line in sections else f"  {line}" if line.endswith(":") else f"    {line}" for line in nested]
    rules = []
    for gate in (flat, nested):
        assert score("\n".join(gate)).exit_code == 1
        rules.append(
            {rule["rule"] for rule in json.loads(Path("out/summary.json").read_text())["configs"]["default"]["gate"]}
        )
    assert rules[0] == rules[1] >= {"recall@5 ≥ 0.800", "p95_latency_ms ≤ 5,000 ms", "acl_leak_count ≤ 0"}
