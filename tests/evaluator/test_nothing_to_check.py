"""No metric earns a perfect score, and no rule passes, because there was nothing to check."""

import pytest

from ragtrace_evaluator import evaluate
from ragtrace_evaluator.measure import catalog
from ragtrace_evaluator.measure.metric import DECLARED
from support import cli, write_lines

CHUNKS = [{"chunk_id": "a", "text": "Leave is 24 days."}]
LISTS = {"retrieved_chunks": CHUNKS, "context_chunks": CHUNKS}
RAN = {"error_rate"}
NO_STAGE_FAILED = {"pass_rate", "failed_case_rate"}
READ_THE_TEXT = {"format_pass_rate", "secret_leak_count", "pii_leak_count"}
ANSWERED = {"refusal_rate", "false_refusal_rate", "behavior_score"}


def traces(n=4, **fields):
    return [{"query_id": str(i), **fields} for i in range(n)]


def cases(n=4, **labels):
    return [{"id": str(i), "question": f"q {i}?", **labels} for i in range(n)]


@pytest.mark.parametrize("golden", [None, cases(), cases(tags=["prompt-injection"], must_not_contain=[" "])])
@pytest.mark.parametrize("corpus", [None, CHUNKS])
@pytest.mark.parametrize(
    ("fields", "earned"),
    [
        ({}, set()),
        ({"status": "cancelled"}, set()),
        ({"status": "error"}, set()),
        ({"answer": " "}, RAN),
        ({"retrieved_chunks": [], "context_chunks": []}, RAN | NO_STAGE_FAILED),
        ({"behavior": "abstain"}, RAN | NO_STAGE_FAILED),
        ({"answer": "I don't know."}, RAN | NO_STAGE_FAILED | READ_THE_TEXT),
        ({"answer": "24 days."}, RAN | NO_STAGE_FAILED | READ_THE_TEXT | ANSWERED),
        ({"answer": "24", "altered": {"answer": "cut"}}, RAN | NO_STAGE_FAILED | ANSWERED | {"format_pass_rate"}),
        ({"answer": "***", "altered": {"answer": "masked"}}, RAN | NO_STAGE_FAILED | ANSWERED | {"format_pass_rate"}),
    ],
)
def test_every_metric_needs_something_to_check(fields, earned, corpus, golden):
    built_in = [name for name, metric in DECLARED.items() if metric.layer != "custom"]
    found = evaluate(traces(**fields), golden=golden, corpus=corpus, metrics=["all", "map", *built_in]).metrics()
    assert found.keys() > {*built_in, "recall@5", "p95_latency_ms"}
    perfect = {name for name, value in found.items() if value == (catalog.find(name).direction == "higher")}
    assert perfect <= earned


def test_citation_correctness_needs_must_cite():
    gate, cited = {"citation_correctness": 0.97}, traces(answer="24 days.", citations=["a"], **LISTS)
    assert evaluate(cited, golden=cases(), gate=gate).decision == "FAIL"
    assert evaluate(cited, golden=cases(2, must_cite=["a"]) + cases()[2:], gate=gate).decision == "PASS"
    mixed = cases(1, must_cite=["a"]) + cases(expected_behavior="abstain")[1:]
    assert evaluate(traces(answer="I don't know.", **LISTS), golden=mixed).metrics()["citation_correctness"] == 0


def test_admissibility_and_leaks_need_rules_to_be_held_against():
    def measured(**options):
        found = evaluate(traces(versions={"index": "1"}, **LISTS), **options).metrics()
        return found["admissible_rate"], found["acl_leak_count"]

    assert measured() == (None, None)
    assert measured(corpus=CHUNKS) == measured(required_versions=["index"]) == (1, None)
    assert measured(corpus=[CHUNKS[0] | {"permitted": True}]) == (1, 0)
    assert measured(corpus=[CHUNKS[0] | {"tenant_id": "t"}]) == (None, None)
    assert measured(corpus=[{"chunk_id": "b", "tenant_id": "t"}]) == (0, None)


def test_a_masked_answer_counts_only_where_the_mask_says_what_it_hid():
    found = evaluate(traces(answer="Write to [EMAIL].", altered={"answer": "masked"})).metrics()
    assert (found["secret_leak_count"], found["pii_leak_count"]) == (0, None)


def test_a_blank_phrase_makes_no_point():
    found = evaluate(traces(answer="Yes."), golden=cases(required_points={"days": [" "]}))
    assert found.metrics()["point_coverage"] is None


def test_equal_values_do_not_give_a_certain_share():
    found = evaluate(traces(1, **LISTS), golden=cases(1, expected_chunk_ids=["a", "b"])).summary
    low, high = found.configs["default"].metrics["recall@5"].ci95
    assert low < 0.1 < 0.9 < high


RULES = [
    {"pass_rate": 0.9},
    {"failed_case_rate": 0.1},
    {"max_regression": {"pass_rate": 0}},
    {"slices": [{"tag": "hr", "pass_rate": 1}]},
    {"must_pass": ["1"]},
    {"confidence": 0.95, "pass_rate": 0.9},
]


@pytest.mark.parametrize("gate", RULES)
def test_a_rule_on_passing_needs_a_label_that_was_used(gate):
    right, wrong = (traces(answer=f"{days} days.", **LISTS) for days in (24, 99))

    def verdict(run, judge="local", **labels):
        found = evaluate(run, golden=cases(tags=["hr"], **labels), baseline=right, gate=gate, judge=judge)
        return found.decision, " ".join(found.summary.reasons)

    for (decision, reasons), words in [
        (verdict(right, Belege=["b"]), "'Belege'; name a column of labels with --column"),
        (verdict(right), "no label of the golden set was used"),
        (verdict(wrong, "none", expected_answer="24 days"), "no judge"),
        (verdict(wrong, expected_answer="24 days"), "wrong"),
        (verdict(traces(answer="24 days."), expected_chunk_ids=["a"]), "lack"),
    ]:
        assert (decision, words in reasons) == ("FAIL", True), reasons
    assert verdict(right, expected_answer="24 days")[0] == verdict(right, expected_chunk_ids=["a"])[0] == "PASS"


def test_unused_labels_are_told_without_a_gate_and_the_advice_works():
    write_lines("t.jsonl", traces(answer="Yes.", **LISTS)), write_lines("g.jsonl", cases(Belege=["b"]))
    assert "not read: 'Belege'" in cli("score", "t.jsonl", "--golden", "g.jsonl").output
    assert evaluate("t.jsonl", golden="g.jsonl", columns={"expected_chunk_ids": "Belege"}).metrics()["pass_rate"] == 0


def test_checked_refusals_do_not_vouch_for_answers_that_nothing_read():
    golden = cases(1, expected_behavior="abstain") + cases(expected_answer="24 days")[1:]
    run = traces(1, answer="I don't know.") + traces(answer="99 days.")[1:]
    for judge in ("none", "local"):
        assert evaluate(run, golden=golden, gate={"pass_rate": 0.9}, judge=judge).decision == "FAIL"
