import json
import math

import pytest
import pytrec_eval
from hypothesis import given
from hypothesis import strategies as st

from ragtrace_evaluator import evaluate
from support import shared

THEIRS = {"hit@5": "success@5", "hit@10": "success@10", "mrr": "rr", "mrr@10": "rr@10", "ndcg@10": "ndcg_exp@10"}
NAMES = [*THEIRS, "recall@5", "recall@10", "precision@5", "precision@10", "map", "ndcg_linear@10"]
SETS = ["trec_adhoc", "trec_adhoc_graded_l2", "trec_adhoc_missing_query", "trec_rag24"]


def expected_of(name):
    expected = json.loads(shared(f"data/trec/{name}.expected.json").read_text())
    return expected, shared(f"data/trec/{expected['run']}"), shared(f"data/trec/{expected['qrels']}")


@pytest.mark.parametrize("name", SETS)
def test_trec_files_match_trec_eval_per_query(name):
    expected, run, qrels = expected_of(name)
    evaluation = evaluate(run, golden=qrels, metrics=NAMES, min_grade=expected["relevance_level"])
    cases = {case.query_id: case.metrics for case in evaluation.cases()}
    for ours in NAMES:
        theirs = THEIRS.get(ours, ours)
        assert evaluation.metrics()[ours] == pytest.approx(
            expected["mean"]["pytrec_eval_missing_as_zero"][theirs], abs=1e-9
        )
        for topic, values in expected["per_query_pytrec_eval"].items():
            assert cases[topic][ours] == pytest.approx(values[theirs], abs=1e-9), (topic, ours)


@pytest.mark.parametrize("name", SETS)
def test_the_same_run_as_traces_keeps_its_recorded_order(name):
    expected, run, qrels = expected_of(name)
    topics = {}
    for fields in sorted(
        (line.split() for line in run.read_text().splitlines() if line[:1] not in "#"), key=lambda f: int(f[3])
    ):
        topics.setdefault(fields[0], []).append({"chunk_id": fields[2], "score": float(fields[4])})
    traces = [{"query_id": topic, "retrieved_chunks": chunks} for topic, chunks in topics.items()]
    found = evaluate(traces, golden=qrels, metrics=NAMES, min_grade=expected["relevance_level"]).metrics()
    means = expected["mean"]["pytrec_eval_in_rank_column_order_missing_as_zero"]
    assert found == pytest.approx({ours: means[THEIRS.get(ours, ours)] for ours in NAMES}, abs=1e-9)


CHUNK = st.integers(0, 25).map("c{}".format)
QUERY = st.tuples(st.lists(CHUNK, min_size=1, max_size=30), st.dictionaries(CHUNK, st.integers(-1, 3), min_size=1))


@given(st.lists(QUERY, min_size=1, max_size=6), st.integers(1, 12))
def test_random_rankings_agree_with_pytrec_eval(queries, k):
    pairs = {f"hit@{k}": f"success_{k}", f"recall@{k}": f"recall_{k}", f"precision@{k}": f"P_{k}"}
    pairs |= {f"ndcg@{k}": f"ndcg_cut_{k}", "map": "map", "mrr": "recip_rank"}
    traces = [{"query_id": n, "retrieved_chunks": ranking} for n, (ranking, _) in enumerate(queries)]
    golden = [{"id": n, "relevance": grades} for n, (_, grades) in enumerate(queries)]
    for case, (ranking, grades) in zip(evaluate(traces, golden=golden, metrics=pairs).cases(), queries, strict=True):
        if max(grades.values()) < 1:
            assert set(case.metrics.values()) == {None}
            continue
        peer = pytrec_eval.RelevanceEvaluator(
            {"q": {c: 2 ** max(g, 0) - 1 for c, g in grades.items()}}, set(pairs.values())
        )
        theirs = peer.evaluate({"q": {chunk: -float(rank) for rank, chunk in enumerate(dict.fromkeys(ranking))}})["q"]
        assert case.metrics == pytest.approx({ours: theirs[name] for ours, name in pairs.items()}, abs=1e-9)


def test_the_reranked_list_comes_first_and_the_first_stage_is_beside_it():
    trace = {"query_id": "q", "retrieved_chunks": ["a", "b", "c"], "reranked_chunks": ["c"]}
    found = evaluate(
        [trace], golden=[{"id": "q", "expected_chunk_ids": ["a"], "relevance": {"a": 3, "c": 1}}]
    ).metrics()
    assert (found["mrr@10"], found["first_stage_mrr@10"], found["precision@5"]) == (0.5, 1, 0.2)
    assert found["ndcg@10"] == pytest.approx((1 + 7 / math.log2(3)) / (7 + 1 / math.log2(3)))


def test_missing_and_failed_requests_score_zero_and_unknown_is_not_zero():
    golden = [{"id": name, "expected_chunk_ids": ["a"]} for name in ("hit", "failed", "missing", "unknown")]
    golden += [{"id": "unanswerable", "expected_behavior": "no_answer"}]
    traces = [{"query_id": name, "retrieved_chunks": ["a"]} for name in ("hit", "unanswerable", "unlabelled")]
    traces += [{"query_id": "failed", "retrieved_chunks": ["a"], "status": "error"}, {"query_id": "unknown"}]
    config = evaluate(traces, golden=golden).summary.configs["default"]
    recall = config.metrics["recall@5"]
    assert (recall.value, recall.n, recall.unknown, recall.not_applicable) == (pytest.approx(1 / 3), 3, 1, 2)
    assert (config.cases, config.missing_traces, config.unlabelled_traces) == (6, 1, 1)
    assert config.metrics["behavior_score"].value is None
    assert config.metrics["error_rate"].value == pytest.approx(1 / 5)


def test_seven_and_quoted_seven_are_one_id_and_leading_zeros_stay():
    golden = [{"id": 7, "expected_chunk_ids": [1, "002"]}]
    assert (
        evaluate([{"query_id": "7", "retrieved_chunks": ["1", {"chunk_id": 2}]}], golden=golden).metrics()["recall@5"]
        == 0.5
    )


def test_ids_that_never_overlap_get_a_warning():
    golden = [{"id": "q", "expected_chunk_ids": ["doc:1"]}]
    for trace in ({"query_id": "q", "retrieved_chunks": ["doc_1"]}, {"query_id": "Q", "retrieved_chunks": ["doc:1"]}):
        assert "never overlap" in evaluate([trace], golden=golden).summary.warnings[0]


def test_questions_join_when_there_is_no_id_and_the_user_tells_twins_apart():
    golden = [
        {"id": tenant, "question": "Nghỉ phép?", "expected_chunk_ids": [tenant], "user_context": {"tenant_id": tenant}}
        for tenant in "ab"
    ]
    traces = [{"question": " nghi\u0309  PHÉP? ", "retrieved_chunks": ["b"], "user_context": {"tenant_id": "b"}}]
    assert {case.query_id: case.first_failed_stage for case in evaluate(traces, golden=golden).cases()} == {
        "b": "pass",
        "a": "missing_trace",
    }


def test_repeated_runs_of_a_case_count_once():
    golden = [{"id": name, "expected_chunk_ids": ["a"]} for name in "xy"]
    traces = [{"query_id": "x", "retrieved_chunks": ["a"]}] * 9 + [{"query_id": "y", "retrieved_chunks": []}]
    found = evaluate(traces, golden=golden).summary.configs["default"].metrics["hit@5"]
    assert (found.value, found.n) == (0.5, 2)
