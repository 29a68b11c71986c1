"""Rates and percentiles have exact intervals, and a canary may be polled."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from ragtrace_evaluator import evaluate
from support import cli, write_lines


def requests(n, errors=0, config="v2"):
    return [
        {"config_id": config, "timestamp": 1.78e9 + k, "status": "error" if k < errors else "ok"}
        | {"query_id": f"q{k}", "latency_ms": {"end_to_end": k + 1}}
        for k in range(n)
    ]


@pytest.mark.parametrize(("errors", "n"), [(0, 50), (1, 50), (1, 2), (49, 50), (7, 499), (3, 9000), (4000, 9000)])
def test_a_rate_has_clopper_and_pearsons_interval(errors, n):
    found = evaluate(requests(n, errors), metrics="error_rate").summary.configs["v2"].metrics["error_rate"]
    assert found.ci95 == pytest.approx(tuple(stats.binomtest(errors, n).proportion_ci(method="exact")), rel=1e-7)


@pytest.mark.parametrize(
    ("p", "n"), [(50, 6), (50, 101), (95, 71), (95, 72), (99, 30), (99, 367), (99, 368), (99, 3000)]
)
def test_a_percentile_has_the_interval_of_order_statistics_or_an_open_end(p, n):
    found = evaluate(requests(n)).summary.configs["v2"].metrics[f"p{p}_latency_ms"]
    low, high = stats.quantile_test(np.arange(1.0, n + 1), p=p / 100).confidence_interval()
    assert (found.ci95, found.at_least) == ((None, low) if np.isnan(high) else ((low, high), None))


def test_reports_show_an_open_end():
    write_lines("t.jsonl", requests(30) + requests(30, config="v1"))
    assert cli("score", "t.jsonl", "--baseline", "v1", "--out", "o").exit_code == 0
    assert "28 ms or more" in Path("o/report.html").read_text(encoding="utf-8")


def canary(traces, gate):
    return cli("monitor", write_lines("t.jsonl", traces), "--baseline", "v1", "--gate", write_lines("g.json", [gate]))


def test_more_errors_never_make_a_canary_look_better():
    codes = [canary(requests(9, 0, "v1") + requests(150, k), {"error_rate": 0.06}).exit_code for k in (0, 1, 4, 15, 30)]
    assert codes == [0, 0, 3, 3, 1]


@pytest.mark.parametrize(("n", "limit", "code"), [(300, 10_000, 3), (1000, 10_000, 0), (60, 20, 1)])
def test_a_tail_that_has_not_been_seen_can_fail_but_not_pass(n, limit, code):
    assert canary(requests(n, 0, "v1") + requests(n), {"p99_latency_ms": limit}).exit_code == code


@pytest.mark.parametrize("confidence", [0.8, 0.95])
def test_a_canary_at_its_limit_is_seldom_decided_though_polled_after_every_request(confidence):
    """Not a sample of runs: the chance of each count of errors is carried from one request to the next."""
    from ragtrace_evaluator.measure.bounds import polled_confidence

    share, undecided, wrong = 0.1, np.ones(1), np.zeros(2)
    for n in range(1, 2001):
        undecided = np.convolve(undecided, [1 - share, share])
        if n >= 30:
            tail = (1 - polled_confidence(confidence, n)) / 2
            low, high = int(stats.binom.ppf(tail, n, share)), int(stats.binom.isf(tail, n, share)) + 1
            wrong += undecided[:low].sum(), undecided[high:].sum()
            undecided[:low] = undecided[high:] = 0
    assert 0.1 < wrong.min() / ((1 - confidence) / 2) <= wrong.max() / ((1 - confidence) / 2) < 1
