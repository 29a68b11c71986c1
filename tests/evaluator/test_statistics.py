import numpy as np
import pytest
from scipy import stats

from ragtrace_evaluator import InputError, evaluate


def costing(values, config="c"):
    return [
        {"query_id": n, "config_id": config, "cost_usd": float(v), "latency_ms": {"end_to_end": float(v)}}
        for n, v in enumerate(values)
    ]


@pytest.mark.parametrize("n", [40, 3000])
def test_descriptions_and_intervals_agree_with_scipy(n):
    values = np.random.default_rng(n).lognormal(size=n)
    found = evaluate(costing(values)).summary.configs["c"].metrics
    cost = found["cost_per_request_usd"]
    assert (cost.value, cost.std, cost.median, cost.min, cost.max, cost.n) == pytest.approx(
        (values.mean(), stats.tstd(values), np.median(values), values.min(), values.max(), n)
    )

    def p50(sample, axis):
        return np.percentile(sample, 50, axis=axis, method="inverted_cdf")

    for ours, statistic in ((cost, np.mean), (found["p50_latency_ms"], p50)):
        low, high = stats.bootstrap(
            (values,), statistic, method="percentile", n_resamples=4000, rng=1
        ).confidence_interval
        assert ours.ci95 == pytest.approx((low, high), abs=0.1 * (high - low))
    assert evaluate(costing(values[::-1])).summary.configs["c"].metrics["cost_per_request_usd"].ci95 == pytest.approx(
        cost.ci95
    )


def test_a_perfect_small_sample_does_not_claim_certainty():
    found = evaluate([{"answer": "Yes."}] * 10).summary.configs["default"].metrics["pass_rate"]
    assert found.ci95 == pytest.approx(tuple(stats.binomtest(10, 10).proportion_ci(method="exact")))


@pytest.mark.parametrize("n", [10, 60, 800])
def test_the_paired_test_agrees_with_scipy(n):
    rng = np.random.default_rng(n)
    before = rng.uniform(5, 6, n)
    after = before + rng.normal(1.5 / np.sqrt(n), 1, n).clip(-4, 4)
    found = evaluate(costing(after), baseline=costing(before, "b")).summary.comparison.metrics["cost_per_request_usd"]
    theirs = stats.permutation_test((after - before,), np.mean, permutation_type="samples", n_resamples=20_000, rng=1)
    assert found.p_value == pytest.approx(theirs.pvalue, abs=1e-12 if n == 10 else 0.015)
    assert found.delta == pytest.approx((after - before).mean())
    low, high = stats.bootstrap((after - before,), np.mean, method="percentile", rng=1).confidence_interval
    assert found.ci95 == pytest.approx((low, high), abs=0.06 * (high - low))


def test_a_comparison_names_what_changed_and_where_it_broke():
    golden = [{"id": n, "expected_chunk_ids": ["a"], "tags": ["t"]} for n in range(30)]
    good = {"retrieved_chunks": ["a", "b"], "reranked_chunks": ["a"], "versions": {"index": "1", "reranker": "old"}}
    old = [good | {"query_id": n, "config_id": "old"} | ({"status": "error"} if n == 29 else {}) for n in range(30)]
    new = [good | {"query_id": n, "config_id": "new", "versions": {"index": "1", "reranker": "new"}} for n in range(30)]
    for trace in new[:16]:
        trace["reranked_chunks"] = ["b"]
    evaluation = evaluate(old + new[::-1], golden=golden, baseline="old")
    found = evaluation.summary.comparison
    assert (found.improved, found.regressed, found.unchanged, found.new_failures) == (1, 16, 13, {"rerank": 16})
    assert list(found.versions_changed) == ["reranker"]
    passes = found.metrics["pass_rate"]
    assert (passes.delta, passes.p_value) == pytest.approx((-0.5, stats.binomtest(1, 17).pvalue))
    assert passes.p_value < passes.p_adjusted
    assert (passes.verdict, found.slices["tag"]["t"]["pass_rate"].verdict) == ("worse", "worse")
    assert {case.change for case in evaluation.cases() if case.first_failed_stage == "rerank"} == {"regressed"}


def test_replays_pair_with_the_traces_they_replayed():
    live = [{"trace_id": f"t{n}", "question": "same", "answer": "a", "cost_usd": n} for n in range(4)]
    replayed = [{"replay_of": f"t{n}", "question": "same", "answer": "a", "cost_usd": n + 1} for n in (3, 1)]
    found = evaluate(replayed, baseline=live).summary.comparison
    assert (found.paired, found.unpaired, found.metrics["cost_per_request_usd"].ci95) == (2, 2, (1, 1))
    with pytest.raises(InputError, match="no case in common"):
        evaluate([{"query_id": "x"}], baseline=[{"query_id": "y"}])


def test_equally_good_configs_are_called_different_at_most_one_time_in_twenty():
    rng, runs, alarms = np.random.default_rng(0), 200, 0
    golden = [{"id": n, "expected_chunk_ids": ["a"], "tags": [f"t{n % 4}"]} for n in range(80)]
    for _ in range(runs):
        hardness = rng.uniform(0.1, 0.7, len(golden))
        old, new = (
            [
                {
                    "query_id": n,
                    "retrieved_chunks": [*map(str, range(rng.geometric(p) - 1)), "a"][:4],
                    "latency_ms": {"total": rng.lognormal()},
                }
                for n, p in enumerate(hardness)
            ]
            for _ in range(2)
        )
        found = evaluate(new, golden=golden, baseline=old, formats="json").summary.comparison
        deltas = [*found.metrics.values(), *(d for deltas in found.slices["tag"].values() for d in deltas.values())]
        alarms += any(delta.verdict for delta in deltas)
    print(f"false alarms: {alarms} of {runs}")
    assert alarms <= 0.05 * runs
