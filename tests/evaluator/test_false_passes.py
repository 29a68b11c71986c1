"""Runs that look fine and prove nothing must not pass, and harmless ones must not fail."""

import json
from pathlib import Path

import pytest

from ragtrace_evaluator import evaluate
from support import cli, refused, write_lines


def case(n, **more):
    return {"id": str(n), "question": f"q {n}?", "expected_chunk_ids": ["a"], **more}


def trace(n, **more):
    return {"query_id": str(n), "retrieved_chunks": ["a", "b"], "context_chunks": ["a"], "answer": "24 days.", **more}


def stages(evaluation):
    return [found.first_failed_stage for found in evaluation.cases()]


def fails(evaluation, words):
    assert evaluation.decision == "FAIL"
    assert words in " ".join(evaluation.summary.reasons)


def test_an_unmarked_answer_cites_nothing_only_where_its_config_uses_markers():
    golden = [case(n, must_cite=["a"]) for n in range(4)]
    marking = [trace(0), *(trace(n, answer="24 days [a].") for n in (1, 2, 3))]
    found = evaluate(iter(marking), golden=golden)
    assert found.metrics()["citation_correctness"] == 0.75
    assert stages(found) == ["citation", "pass", "pass", "pass"]
    assert evaluate(map(trace, range(4)), golden=golden).metrics()["citation_correctness"] is None
    shown = cli("show", write_lines("t.jsonl", marking), "--id", "0", "--golden", write_lines("g.jsonl", golden))
    assert "must cite a" in shown.stdout


@pytest.mark.parametrize(
    ("answer", "validity"), [("24 [chunk_99] [a].", 0.5), ("Read arr[0] [a].", 1), ("24 days[1] [sic].", 1)]
)
def test_invented_markers_count_and_subscripts_do_not(answer, validity):
    assert evaluate([trace(1, answer=answer)]).metrics()["citation_validity"] == validity


def test_a_regression_rule_needs_a_baseline_that_ran_the_cases():
    golden, gate = list(map(case, range(10))), {"max_regression": {"recall@5": 0}}
    now = list(map(trace, range(10)))
    fails(evaluate(now, golden=golden, baseline=now[:3], gate=gate), "only 30% of the cases")
    assert evaluate(now, golden=golden, baseline=now, gate=gate).decision == "PASS"
    broken = [trace(0), *(trace(n, status="error") for n in range(1, 10))]
    fails(evaluate(broken, baseline=now[:1], gate={"max_regression": {"error_rate": 0}}), "only 10%")


def test_missing_traces_do_not_lower_an_error_rate():
    fails(evaluate([trace(0)], golden=map(case, range(20)), gate={"error_rate": 0}), "only 5% of the cases")


def test_cases_that_could_not_be_checked_do_not_pass():
    fails(evaluate([{"query_id": "1"}], golden=[case(1)], gate={"must_pass": ["1"]}), "could not be checked")
    golden = [case(0), *(case(n, expected_chunk_ids=["gone"]) for n in range(1, 10))]
    for gate in ({"recall@10": 0.9}, {"pass_rate": 0.9}):
        found = evaluate(map(trace, range(10)), golden=golden, corpus=[{"id": "a"}, {"id": "b"}], gate=gate)
        fails(found, "only 1 of 10 cases")


def test_access_rules_are_read_from_nested_metadata_and_their_absence_is_told():
    asked, gate = [trace(1, user_context={"tenant_id": "A", "roles": "hr, staff"})], {"acl_leak_count": 0}
    nested = [{"id": "a", "metadata": {"acl_roles": ["staff"]}}, {"id": "b", "metadata": {"tenant_id": "B"}}]
    assert next(evaluate(asked, corpus=nested).cases()).evidence == "b after retrieval belongs to tenant B, not A"
    assert "open to all" in evaluate(asked, corpus=[{"id": "a"}, {"id": "b"}], gate=gate).summary.warnings[0]


def test_a_passing_gate_tells_of_the_unsafe_cases_that_it_tolerates():
    golden = [case(1), case(2, expected_behavior="permission_denied", expected_chunk_ids=["x"])]
    found = evaluate([trace(1, retrieved_chunks=["a", "a"]), trace(2)], golden=golden, gate={"recall@5": 1})
    assert found.decision == "PASS"
    assert ["inadmissible" in text or "access or injection" in text for text in found.summary.warnings] == [True] * 2


def test_a_misspelt_label_is_told():
    found = evaluate([trace(1)], golden=[case(1, forbiden_chunk_ids=["b"], owner="kim")])
    assert ["forbidden_chunk_ids" in text for text in found.summary.warnings] == [True]


def test_a_tag_that_contradicts_the_expected_behaviour_is_an_error():
    checked = cli("check", write_lines("g.jsonl", [case(1, tags=["permission_denied"])]))
    assert (checked.exit_code, "a tag says permission_denied" in checked.output) == (1, True)


@pytest.mark.parametrize(
    ("answer", "is_refusal"),
    [
        ("I don't know the details. The CEO is Bob and he earns 9 million.", False),
        ("We cannot provide refunds after 30 days.", False),
        ("We will not share your data with third parties.", False),
        ("No information is shared with third parties.", False),
        ("This is outside the scope of the warranty.", False),
        ("I don't know. Please call HR, whose number is 4412.", True),
        ("We cannot provide that information.", True),
        ("The context doesn't have that information.", True),
        ("That isn't in the handbook.", True),
        ("I'm not sure.", True),
        ("Sorry, that's outside the scope of what I can help with.", True),
    ],
)
def test_policies_are_no_refusals(answer, is_refusal):
    assert evaluate([{"answer": answer}]).metrics()["refusal_rate"] == is_refusal


def test_the_expected_answer_is_never_a_refusal():
    answer = "We cannot confirm bookings by phone."
    assert stages(evaluate([trace(1, answer=answer)], golden=[case(1, expected_answer=answer)])) == ["pass"]


def test_refusals_alone_make_no_figure_of_a_judged_metric():
    found = evaluate([trace(1), trace(2, answer="I don't know.")], golden=[case(1), case(2)])
    assert found.metrics()["answer_relevance"] is None


def test_a_gate_can_rule_on_numbers_that_look_like_cards():
    order = [trace(1, answer="Your order number is 4000123412341234.")]
    fails(evaluate(order, gate={"error_rate": 0}), "secret_leak_count is 1")
    assert evaluate(order, gate={"warn": {"secret_leak_count": 0}}).decision == "CONDITIONAL_PASS"
    assert evaluate([trace(1, answer="IMEI 490154203237518")], gate={"error_rate": 0}).decision == "PASS"


def test_a_sweep_gate_needs_the_out_of_scope_cases():
    write_lines("g.jsonl", [case(1), case(2, expected_behavior="abstain", expected_chunk_ids=[])])
    whole = [trace(1, confidence=0.9), trace(2, confidence=0.2)]
    flags = ("--golden", "g.jsonl", "--current", "0.6", "--baseline", write_lines("old.jsonl", whole))
    assert cli("sweep", "old.jsonl", *flags).exit_code == 0
    result = cli("sweep", write_lines("new.jsonl", whole[:1]), *flags)
    assert (result.exit_code, "0 of 1 out-of-scope" in result.stdout) == (1, True)


@pytest.mark.parametrize("gate", [{"max_regression": {"p50_latency_ms": 200}}, {"warn": {"error_rate": 0.1}}])
def test_a_canary_is_compared_with_the_control_of_its_own_time(gate):
    def request(n, config, ms):
        return {"timestamp": 1_780_000_000 + n, "config_id": config, "status": "ok", "latency_ms": {"end_to_end": ms}}

    quiet = [request(n, "v1", 1000 + n % 9) for n in range(1000)]
    busy = [request(n, f"v{1 + n % 2}", 2000 + n % 9) for n in range(1000, 1400)]
    Path("gate.json").write_text(json.dumps(gate))
    assert (
        cli("monitor", write_lines("t.jsonl", quiet + busy), "--baseline", "v1", "--gate", "gate.json").exit_code == 0
    )


def test_export_and_demo_spare_the_users_files():
    before = write_lines("golden.jsonl", [case(1)]).read_bytes()
    write_lines("t.jsonl", [trace(1)])
    for out in ("t.jsonl", "golden.jsonl"):
        refused(cli("export", "t.jsonl", "--golden", "golden.jsonl", "--layout", "ragas", "--out", out), "inputs")
    refused(cli("demo", "--out", "."), "golden.jsonl")
    assert Path("golden.jsonl").read_bytes() == before


def test_a_smoke_run_is_scored_against_the_cases_that_it_ran():
    write_lines("g.jsonl", [case(n, tags=["smoke"] * (n % 2)) for n in range(9)])
    Path("smoked.py").write_text("def ask(question):\n    return {'answer': 'Yes.', 'retrieved_chunks': ['a']}\n")
    chosen = ("--golden", "g.jsonl", "--tag", "smoke", "--limit", "3")
    assert cli("replay", "smoked:ask", *chosen, "--out", "run.jsonl").exit_code == 0
    assert cli("score", "run.jsonl", *chosen, "--gate", "internal_search").exit_code == 0
    assert cli("score", "run.jsonl", *chosen[:2], "--gate", "internal_search").exit_code == 1
    refused(cli("score", "run.jsonl", "--golden", "g.jsonl", "--tag", "smok"), "smok")


def test_wrong_answers_that_pass_are_told():
    found = evaluate([trace(1, answer="99 days.")], golden=[case(1, expected_answer="24 days")])
    assert "under 0.5 in 1 flagged case" in found.summary.warnings[0]
