"""Which change broke a case, what would mend it, and what counts as broken without labels."""

import pytest

from ragtrace_evaluator import evaluate

GOLDEN = [{"id": "q", "expected_chunk_ids": ["x"]}]
TEXT = "Staff get 24 days of leave a year."
REFUSAL = "I don't know."


def run(retrieved, reranked=None, size=2, lanes=None, **more):
    """Each letter is a chunk."""
    trace = {"query_id": "q", "retrieved_chunks": list(retrieved), "answer": "24 days."}
    trace |= {"reranked_chunks": reranked and list(reranked), "context_chunks": list(reranked or retrieved)[:size]}
    return trace | {"lanes": lanes and [{"name": k, "chunks": list(v)} for k, v in lanes.items()]} | more


def compared(old, new):
    evaluation = evaluate([new], baseline=[old], golden=GOLDEN, judge="none")
    return evaluation.summary.comparison, next(evaluation.cases())


LANES = {"words": "xab", "dense": "abc"}


@pytest.mark.parametrize(
    ("old", "new", "stage", "part"),
    [
        (run("abx", "axb"), run("abx", "axb", size=1), "context", "context size"),
        (run("axb"), run("axb", size=1), "context", "context size"),
        (run("axb"), run("abx"), "retrieval", "retriever"),
        (run("abx", "xab"), run("ab", "ab"), "retrieval", "retrieval depth"),
        (run("axb", "axb"), run("caxb", "caxb"), "retrieval", "retriever"),
        (run("axb"), run("abx", query_rewrite="other words"), "retrieval", "rewrite"),
        (run("axbc", lanes=LANES), run("abxc", lanes=LANES), "retrieval", "fusion"),
        (run("axbc", lanes=LANES), run("a", lanes=LANES), "retrieval", "fusion"),
        (run("axbc", lanes=LANES), run("abcx", lanes=LANES | {"words": "abx"}), "retrieval", "lane words"),
        (run("axbc", lanes=LANES), run("abc"), "retrieval", "lane words"),
        (run("abx", "xab"), run("abx", "abx"), "rerank", "reranker"),
        (run("abx", "xab"), run("abx"), "rerank", "reranker"),
        (run("abx", "axb"), run("abx", "a"), "rerank", "reranker"),
        (run("axb"), run("axc", answer=REFUSAL), "behavior", "generator"),
    ],
)
def test_the_stage_that_changed_is_blamed(old, new, stage, part):
    comparison, case = compared(old, new)
    assert comparison.new_failures == {stage: 1}
    assert (case.first_failed_stage, case.blame.part, case.blame.unsure) == (stage, part, False)
    assert [culprit.part for culprit in comparison.culprits] == [part]


def test_when_either_change_would_mend_a_case_the_one_that_mends_most_leads():
    old = [run("abx", "xab", 3), run("abx", "axb", 3, query_id="r")]
    new = [run("abx", "axb", 1), run("abx", "axb", 1, query_id="r")]
    evaluation = evaluate(new, baseline=old, golden=[*GOLDEN, GOLDEN[0] | {"id": "r"}], formats="json,jsonl")
    assert [(c.part, c.cases, c.mends) for c in evaluation.summary.comparison.culprits] == [
        ("context size", 2, 2),
        ("reranker", 0, 1),
    ]
    assert [case.blame.or_undo for case in evaluation.cases()] == [("reranker",), ()]
    assert evaluation.summary.configs["default"].what_if.best == (
        "2 chunks instead of 1 would bring the evidence for 2 of the 2 regressed cases"
    )


def test_two_changes_that_must_both_be_undone_are_both_named():
    _, case = compared(run("abcx", "axbc", 2), run("abcx", "abcx", 1))
    assert {case.blame.part, *case.blame.and_undo} == {"reranker", "context size"}


def test_no_stage_is_blamed_when_only_the_context_was_recorded():
    comparison, case = compared(run("ax", retrieved_chunks=None), run("ab", retrieved_chunks=None))
    assert (comparison.new_failures, case.root_cause) == ({"unknown": 1}, None)


def test_what_ifs_are_evidence_recall_in_the_other_orders():
    trace = run("axbc", "bcax", lanes=LANES)
    curves = evaluate([trace], golden=GOLDEN).summary.configs["default"].what_if.curves
    assert {curve.label: curve.recall[:4] for curve in curves} == {
        "as it is": [0, 0, 0, 1],
        "without the reranker": [0, 1, 1, 1],
        "lane words alone": [1, 1, 1, 1],
        "lane dense alone": [0, 0, 0, 0],
        "without lane words": [0, 0, 0, 0],
        "without lane dense": [0, 0, 1, 1],
    }


def traffic(*answers, text=TEXT):
    chunks = [{"chunk_id": "leave", "text": text}]
    return [{"question": f"Leave {n}?", "context_chunks": chunks, "answer": a} for n, a in enumerate(answers)]


def gated(old, new):
    return evaluate(new, baseline=old, gate={"max_regression": {"pass_rate": 0.02}})


@pytest.mark.parametrize("text", [TEXT, None])
@pytest.mark.parametrize(("answer", "stage"), [(REFUSAL, "behavior"), ("", "completeness")])
def test_without_labels_a_lost_answer_is_a_regression(answer, stage, text):
    evaluation = gated(traffic(TEXT, TEXT, REFUSAL, text=text), traffic(answer, answer, REFUSAL, text=text))
    assert (evaluation.decision, evaluation.summary.comparison.new_failures) == ("FAIL", {stage: 2})
    assert [case.outcome for case in evaluation.cases()] == ["failed", "failed", "unchecked"]


def test_a_refusal_in_place_of_a_flagged_answer_is_no_regression():
    assert gated(traffic("Staff get 90 days of leave a year."), traffic(REFUSAL)).decision == "PASS"


def test_only_a_checked_answer_makes_up_for_a_new_refusal():
    assert gated(traffic(TEXT, REFUSAL), traffic(REFUSAL, TEXT)).decision == "PASS"
    assert gated(traffic(TEXT, REFUSAL), traffic(REFUSAL, "Staff get 90 days of leave a year.")).decision == "FAIL"


def test_a_candidate_that_records_no_answer_does_not_pass_for_one_that_answers():
    unanswered = [trace | {"answer": None} for trace in traffic(TEXT, TEXT)]
    assert gated(traffic(TEXT, TEXT), unanswered).decision == "FAIL"
    gate = {"max_regression": {"pass_rate": 0.02}}
    assert evaluate([run("xa", answer=None)], baseline=[run("xa")], golden=GOLDEN, gate=gate).decision == "FAIL"


def test_each_case_has_an_outcome():
    traces = traffic(TEXT, "Staff get 90 days of leave a year.", "", REFUSAL, TEXT)
    traces[-1]["feedback"] = {"trace_id": "t", "rating": "down"}
    evaluation = evaluate([*traces, *traffic(TEXT, text=None)])
    assert [case.outcome for case in evaluation.cases()] == [
        "passed",
        "flagged",
        "failed",
        "unchecked",
        "flagged",
        "unchecked",
    ]
    assert evaluation.summary.configs["default"].outcomes == {"failed": 1, "flagged": 2, "passed": 1, "unchecked": 2}


def test_a_change_mends_a_case_only_if_all_its_evidence_would_then_fit():
    golden = [{"id": "q", "expected_chunk_ids": ["x", "y"]}]
    case = next(evaluate([run("axy", "yxa", 1)], baseline=[run("axy", "xya", 2)], golden=golden).cases())
    assert (case.blame.part, case.blame.or_undo) == ("context size", ())
