"""Gates with `confidence`: noise does not fail them, and nothing else gets through."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from ragtrace_evaluator import InputError, evaluate
from ragtrace_evaluator.measure import bounds
from support import cli, write_lines

REGRESSION = {"confidence": 0.95, "max_regression": {"pass_rate": 0.02}}
OPEN = "CONDITIONAL_PASS"


def run(passes, repeats=1):
    return [
        {"query_id": f"q{n}", "retrieved_chunks": ["a" if ok else "b"], "answer": "Yes."}
        for n, ok in enumerate(passes)
        for _ in range(repeats)
    ]


def golden(cases):
    return [{"id": f"q{n}", "expected_chunk_ids": ["a"], "tags": ["all"]} for n in range(cases)]


def gated(gate, failing, cases, repeats=1):
    new, old = run(np.arange(cases) >= failing, repeats), run([True] * cases, repeats)
    return evaluate(new, golden=golden(cases), baseline=old, gate=gate, metrics="pass_rate")


def timed(values, key="latency_ms"):
    return [
        {"query_id": f"q{n}", "answer": "Yes.", key: {"end_to_end": value} if key == "latency_ms" else value}
        for n, value in enumerate(map(float, values))
    ]


@pytest.mark.parametrize("confidence", [0.5, 0.8, 0.95, 0.999])
@pytest.mark.parametrize("n", [1, 3, 8, 43, 500, 100_000])
def test_the_bound_of_a_share_is_clopper_pearsons(n, confidence):
    for k in {1, min(2, n), (n + 1) // 2, n}:
        found = bounds.lowest_mean((np.arange(n) < k) * 1.0, 0, bounds.z_score(confidence), n)
        assert stats.binom.sf(k - 1, n, found) == pytest.approx((1 - confidence) / 2, rel=0.09)


def test_the_bound_of_graded_values_is_the_dirichlet_quantile():
    values = np.array([0.1, 0.5, 0.5, 0.9, 1, 1, 0.33, 0.75])
    means = stats.dirichlet.rvs(np.ones(9), 200_000, random_state=0) @ np.append(values, 0)
    assert bounds.lowest_mean(values, 0, bounds.z_score(0.9), 8) == pytest.approx(np.quantile(means, 0.05), abs=0.003)


def test_paired_outcomes_agree_with_mcnemars_exact_test():
    for worse in range(1, 20):
        for better in range(worse):
            losses = np.repeat([1.0, -1, 0], [worse, better, 30])
            p = stats.binomtest(worse, worse + better).pvalue
            assert (bounds.lowest_mean(losses, -1, bounds.z_score(0.95), len(losses)) > 0) == (p <= 0.05)


@pytest.mark.parametrize(("n", "p"), [(2, 95), (5, 50), (40, 95), (300, 99), (5000, 50)])
def test_the_bound_of_a_percentile_is_scipys(n, p):
    values = np.random.default_rng(n).lognormal(size=n)
    expected = stats.quantile_test(values, p=p / 100).confidence_interval(0.95).low
    assert bounds.lowest_percentile(values, p, 0.95, n) == (-np.inf if np.isnan(expected) else expected)


def test_the_bound_of_a_percentiles_rise_is_where_scipys_permutation_test_turns():
    rng = np.random.default_rng(0)
    old, new = rng.lognormal(size=9), rng.lognormal(size=9) + 3
    bound = bounds.lowest_percentile_rise(old, new, 50, 0.95)

    def p_value(shift):
        rise = lambda a, b: np.median(a) - np.median(b)  # noqa: E731
        return stats.permutation_test(
            (new - shift, old), rise, permutation_type="samples", alternative="greater"
        ).pvalue

    assert p_value(bound - 0.001) <= 0.025 < p_value(bound + 0.001)


@pytest.mark.parametrize(
    ("gate", "failing", "cases", "decision"),
    [
        (REGRESSION, 10, 43, "FAIL"),
        (REGRESSION, 8, 8, "FAIL"),
        (REGRESSION, 2, 43, OPEN),
        (REGRESSION, 1, 60, "PASS"),
        ({"max_regression": {"pass_rate": 0.02}}, 2, 43, "FAIL"),
        ({"max_regression": {"pass_rate": 0.02, "confidence": 0.95}}, 2, 43, OPEN),
        ({"max_regression": {"pass_rate": {"max_regression": 0.02, "confidence": 0.95}}}, 5, 43, OPEN),
        (REGRESSION | {"max_regression": {"pass_rate": {"max_regression": 0.02, "confidence": 0.7}}}, 5, 43, "FAIL"),
        ({"confidence": 0.95, "max_regression": {"failed_case_rate": 0.02}}, 2, 43, OPEN),
        ({"confidence": 0.95, "max_regression": {"failed_case_rate": 0.02}}, 10, 43, "FAIL"),
        ({"confidence": 0.95, "pass_rate": 0.9}, 8, 43, OPEN),
        ({"confidence": 0.95, "pass_rate": 0.9}, 9, 43, "FAIL"),
        ({"confidence": 0.95, "failed_case_rate": 0.1}, 8, 43, OPEN),
        ({"confidence": 0.95, "failed_case_rate": 0.1}, 9, 43, "FAIL"),
        ({"confidence": 0.95, "pass_rate": {"min": 0.9, "confidence": False}}, 5, 43, "FAIL"),
        ({"pass_rate": {"min": 0.9, "confidence": 0.95}}, 5, 43, OPEN),
        ({"quality": {"confidence": 0.95, "pass_rate": 0.9}, "recall@5": 0.9}, 5, 43, "FAIL"),
        ({"confidence": {"pass_rate": 0.9}}, 5, 43, "FAIL"),
        ({"confidence": 0.95, "slices": [{"tag": "all", "pass_rate": 0.9}]}, 5, 43, OPEN),
        ({"slices": [{"tag": "all", **REGRESSION}]}, 2, 43, OPEN),
        ({"confidence": 0.95, "slices": [{"tag": "all", "confidence": False, "pass_rate": 0.9}]}, 5, 43, "FAIL"),
        ({"confidence": 0.95, "pass_rate": 1.0}, 1, 200, "FAIL"),
        ({"confidence": 0.95, "failed_case_rate": 0}, 1, 200, "FAIL"),
        (REGRESSION | {"must_pass": ["q0"]}, 1, 43, "FAIL"),
        ({"confidence": 0.95, "warn": {"pass_rate": 0.9}}, 30, 43, OPEN),
    ],
)
def test_decisions(gate, failing, cases, decision):
    assert gated(gate, failing, cases).decision == decision


def test_a_presets_rules_take_the_files_confidence():
    traces = [trace | {"latency_ms": {"end_to_end": 5}} for trace in run(np.arange(43) >= 5)]
    for extra, decision in (({}, "FAIL"), ({"confidence": 0.95}, OPEN)):
        assert evaluate(traces, golden=golden(43), gate={"preset": "internal_search"} | extra).decision == decision


def test_repeats_of_a_case_are_no_more_evidence():
    assert gated(REGRESSION, 2, 43, repeats=20).decision == OPEN
    slow = timed([900] * 2 + [100] * 18) * 20
    assert evaluate(slow, golden=golden(20), gate={"confidence": 0.95, "p95_latency_ms": 500}).decision == OPEN


def test_missing_data_is_never_noise():
    gate, old = {"confidence": 0.95, "pass_rate": 0.9}, run([True] * 20)
    assert evaluate(old[3:], golden=golden(20), gate=gate).decision == "FAIL"
    assert evaluate(old[3:], golden=golden(20), baseline=old, gate=REGRESSION).decision == "FAIL"
    assert evaluate(run(np.arange(20) > 0), golden=golden(20), baseline=old[:10], gate=REGRESSION).decision == "FAIL"
    assert evaluate(old, golden=golden(20), gate=REGRESSION).decision == "FAIL"
    partly = timed([900] + [100] * 9) + old[10:]
    assert evaluate(partly, gate={"confidence": 0.95, "p95_latency_ms": 500}).decision == "FAIL"


@pytest.mark.parametrize("rule", [{"error_rate": 0.5}, {"secret_leak_count": 0}, {"secret_leak_count": 1}])
def test_leaks_stay_exact(rule):
    traces = [{"answer": "The key is AKIA" + "Q7" * 8}] * 2 + [{"answer": "Yes."}] * 50
    result = evaluate(traces, gate={"confidence": 0.95} | rule)
    assert (result.decision, "secret_leak_count is 2" in result.summary.reasons[0]) == ("FAIL", True)


@pytest.mark.parametrize(("cases", "decision"), [(2, OPEN), (8, "FAIL"), (43, "FAIL"), (1200, "FAIL")])
@pytest.mark.parametrize(("metric", "key"), [("p95_latency_ms", "latency_ms"), ("cost_per_request_usd", "cost_usd")])
def test_the_same_loss_in_every_case_needs_a_few_cases(metric, key, cases, decision):
    old, gate = 100 + np.arange(cases) % 7, {"confidence": 0.95, "max_regression": {metric: 50}}
    assert evaluate(timed(old + 900, key), baseline=timed(old, key), gate=gate).decision == decision


@pytest.mark.parametrize(("slow", "decision"), [(2, "PASS"), (3, OPEN), (5, OPEN), (6, "FAIL")])
def test_a_percentile_fails_when_too_many_requests_are_slow(slow, decision):
    assert (stats.binom.sf(slow - 1, 40, 0.05) <= 0.025) == (decision == "FAIL")
    traces = timed([900] * slow + [100] * (40 - slow))
    assert evaluate(traces, gate={"confidence": 0.95, "p95_latency_ms": 500}).decision == decision


def test_the_cases_that_it_asks_for_settle_it_four_times_in_five():
    result = gated({"confidence": 0.95, "pass_rate": 0.9}, 8, 50)
    (rule,) = next(iter(result.summary.configs.values())).gate
    assert (rule.passed, rule.critical, rule.inconclusive, rule.min) == (False, False, True, 0.9)
    assert f"could be {stats.binomtest(42, 50).proportion_ci().high:.3f}" in rule.message
    needed = int(re.search(r"about (\d+) cases", rule.message)[1])
    assert 0.74 < stats.binom.sf(stats.binom.isf(0.025, needed, 0.1), needed, 0.16) < 0.88


def test_an_equal_candidate_with_flaky_cases_seldom_fails():
    rng, decisions = np.random.default_rng(1), []
    for _ in range(60):
        old, new = (run(rng.random(40) < np.repeat([0.5, 1], [8, 32])) for _ in range(2))
        decisions.append(evaluate(new, golden=golden(40), baseline=old, gate=REGRESSION, metrics="pass_rate").decision)
    assert decisions.count("FAIL") <= 1
    assert decisions.count(OPEN) >= 10


@pytest.mark.parametrize("value", [95, 1, 1.0, 0, 0.05, True, None, "95%", float("nan"), [0.9]])
def test_a_bad_confidence_is_refused(value):
    for gate in (
        {"confidence": value, "pass_rate": 0.9},
        {"pass_rate": {"min": 0.9, "confidence": value}},
        {"slices": [{"tag": "all", "confidence": value, "pass_rate": 0.9}]},
    ):
        with pytest.raises(InputError, match=r"confidence is .*such as 0\.95"):
            gated(gate, 0, 3)


@pytest.mark.parametrize(
    ("gate", "words"),
    [
        ({"confidence": 0.95}, "at least one rule"),
        ({"confidense": 0.95, "pass_rate": 0.9}, "'confidence'"),
        ({"pass_rate": 0.9, "max_regression": {"confidence": 0.95}}, "no rule"),
        ({"max_regression": {"pass_rate": {"confidence": 0.95}}}, "give a number"),
        ({"max_regression": {"pas_rate": {"max_regression": 0.1, "confidence": 0.95}}}, "'pass_rate'"),
    ],
)
def test_a_confidence_without_its_rule_is_refused(gate, words):
    with pytest.raises(InputError, match=words):
        gated(gate, 0, 3)


@pytest.mark.parametrize(("confidence", "exit_code"), [(0.8, 1), (0.95, 3), (False, 3)])
def test_a_canary_takes_the_gates_confidence(confidence, exit_code):
    traces = [
        {"config_id": arm, "timestamp": f"2026-01-01T00:{n // 60:02}:{n % 60:02}Z", "answer": "Yes."}
        | {"status": "error" if n < errors else "ok"}
        for arm, errors in (("v1", 0), ("v2", 68))
        for n in range(600)
    ]
    Path("gate.json").write_text(json.dumps({"confidence": confidence, "error_rate": 0.081}))
    result = cli("monitor", write_lines("t.jsonl", traces), "--baseline", "v1", "--gate", "gate.json")
    assert result.exit_code == exit_code, result.output
