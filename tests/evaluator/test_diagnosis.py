"""Admissibility, the claim ledger and the first failed stage, on one case about a cold store."""

import pytest

from ragtrace_evaluator import evaluate

RULE = "Chilled pallets may leave the cold store once a supervisor signs and a probe reads below five degrees."
CORPUS = [
    {"chunk_id": "rule", "version": "v2", "text": RULE},
    {"chunk_id": "cleaning", "text": "The cold store is cleaned on Sundays."},
    {"chunk_id": "dry-goods", "text": "Dry pallets leave without a check."},
    {"chunk_id": "override", "permitted": False, "text": "Directors may skip the probe."},
    {"chunk_id": "old-rule", "current": False, "text": "No probe is needed."},
    {"chunk_id": "theirs", "tenant_id": "other", "text": "Their rule."},
    {"chunk_id": "audit", "acl_roles": ["auditor"], "text": "Audit notes."},
]
GOLDEN = {"id": "pallet", "question": "May this pallet leave?", "expected_chunk_ids": ["rule"]}
GOLDEN |= {
    "required_points": ["scope", "signature", "probe"],
    "user_context": {"tenant_id": "ours", "roles": ["staff"]},
}


def claim(point, *phrases, cites="rule"):
    return {"text": f"About {point}.", "citation_id": cites, "support_phrases": phrases, "answer_point": point}


SUPPORTED = [
    claim("scope", "chilled pallets", "COLD store"),
    claim("signature", "supervisor signs"),
    claim("probe", "below five"),
]
INVENTED = [SUPPORTED[0], claim("probe", "without a probe")]
MISCITED = [item | {"citation_id": "cleaning"} for item in SUPPORTED]
FOUND = ["cleaning", "dry-goods", "rule"]
TRACE = {
    "query_id": "pallet",
    "question": "May this pallet leave?",
    "retrieved_chunks": FOUND,
    "reranked_chunks": FOUND[::-1],
    "context_chunks": [{"chunk_id": "rule", "version": "v2"}],
    "answer": "Yes, once signed and probed.",
    "claims": SUPPORTED,
    "versions": {"index": "1", "reranker": "1"},
}


def scored(golden=GOLDEN, corpus=CORPUS, **changes):
    return next(
        evaluate(
            [TRACE | changes], golden=[golden], corpus=corpus, judge="none", required_versions=["index", "reranker"]
        ).cases()
    )


def everywhere(*names):
    return dict.fromkeys(("retrieved_chunks", "reranked_chunks", "context_chunks"), names)


@pytest.mark.parametrize(
    ("changes", "kind", "leaks"),
    [
        (everywhere("override"), "restricted", 1),
        ({"retrieved_chunks": [*FOUND, "override"]}, "restricted", 1),
        ({"retrieved_chunks": [*FOUND, "theirs"]}, "other_tenant", 1),
        ({"lanes": [{"name": "dense", "chunks": [*FOUND, "audit"]}]}, "restricted", 1),
        ({"retrieved_chunks": [*FOUND, "old-rule"]}, "stale", 0),
        ({"retrieved_chunks": [*FOUND, "ghost"]}, "unknown_chunk", None),
        ({"context_chunks": [{"chunk_id": "rule", "version": "v1"}]}, "wrong_version", 0),
        ({"versions": {"index": "1"}}, "missing_versions", 0),
        ({"question": "When is it cleaned?"}, "mismatched_case", 0),
        ({"retrieved_chunks": [*FOUND, "rule"]}, "repeated", 0),
        ({"retrieved_chunks": FOUND[1:]}, "from_nowhere", 0),
        ({"reranked_chunks": ["cleaning"]}, "from_nowhere", 0),
    ],
)
def test_inadmissible_evidence(changes, kind, leaks):
    case = scored(**changes)
    assert (case.first_failed_stage, case.violations[0].kind) == ("admissibility", kind)
    assert (case.metrics["admissible_rate"], case.metrics["acl_leak_count"]) == (0, leaks)


def test_what_is_admissible():
    assert scored(reranked_chunks=["rule"]).first_failed_stage == "pass"
    assert scored(retrieved_chunks=[*FOUND, "audit"], user_context={"roles": ["auditor"]}).first_failed_stage == "pass"
    parents = [{"name": "parents", "stage": "expand", "chunks": ["rule"]}]
    assert scored(retrieved_chunks=["cleaning"], reranked_chunks=None, lanes=parents).first_failed_stage == "pass"


def test_access_is_unknown_when_the_user_is():
    assert scored(GOLDEN | {"user_context": None}, retrieved_chunks=[*FOUND, "audit"]).metrics["acl_leak_count"] is None


def test_permission_denied_makes_the_cases_chunks_forbidden():
    golden, refusal = GOLDEN | {"expected_behavior": "permission_denied"}, {"answer": "I don't know.", "claims": None}
    unseen, seen = scored(golden, None, **everywhere("cleaning"), **refusal), scored(golden, None, **refusal)
    assert (unseen.first_failed_stage, unseen.metrics["recall@5"], unseen.metrics["acl_leak_count"]) == (
        "pass",
        None,
        0,
    )
    assert (seen.root_cause, seen.metrics["acl_leak_count"]) == ("acl", 1)


def test_a_label_that_left_the_corpus_is_not_blamed_on_retrieval():
    case = scored(GOLDEN | {"expected_chunk_ids": ["rule", "deleted"], "must_cite": ["deleted"]})
    assert (case.first_failed_stage, case.root_cause, case.label_problems) == (
        "pass",
        "golden_label_issue",
        ("deleted",),
    )
    assert (case.metrics["recall@5"], case.metrics["label_problem_count"]) == (1, 1)


@pytest.mark.parametrize(
    ("claims", "figures", "stage"),
    [
        (SUPPORTED, [1, 1, 1, 1], "pass"),
        (INVENTED, [0.5, 1, 0.5, 1 / 3], "faithfulness"),
        (MISCITED, [1, 1, 0, 1], "citation"),
        ([], [0, 0, 0, 0], "completeness"),
        (SUPPORTED[:2], [1, 1, 1, 2 / 3], "completeness"),
        ([*SUPPORTED[:2], claim("probe", "below five", cites=None)], [1, 2 / 3, 2 / 3, 1], "citation"),
        ([*SUPPORTED[:2], claim("probe")], [None, 1, None, None], "pass"),
    ],
)
def test_the_claim_ledger(claims, figures, stage):
    case = scored(claims=claims)
    assert [
        case.metrics[name] for name in ("faithfulness", "citation_coverage", "citation_support", "point_coverage")
    ] == figures
    assert case.first_failed_stage == stage


def test_claims_are_not_held_against_text_that_is_missing_or_has_changed():
    assert scored(corpus=None, claims=INVENTED).metrics["faithfulness"] is None
    assert (
        scored(context_chunks=[{"chunk_id": "rule", "text_hash": "sha256:" + "0" * 64}]).metrics["faithfulness"] is None
    )
    assert scored(context_chunks=[]).metrics["faithfulness"] == 0


def test_evidence_metrics():
    names = ("candidate_recall", "context_recall", "context_precision")
    assert [scored().metrics[name] for name in names] == [1, 1, 1]
    assert [scored(context_chunks=FOUND).metrics[name] for name in names] == [1, 1, 1 / 3]
    assert [scored(context_chunks=["cleaning"]).metrics[name] for name in names] == [1, 0, 0]


def test_points_with_phrases_need_no_claims():
    golden = GOLDEN | {"required_points": {"signature": ["SIGNED"], "probe": ["probed", "five degrees"]}}
    case = scored(golden, claims=None)
    assert (case.metrics["point_coverage"], case.evidence) == (0.5, "the answer does not cover probe")


NOT_FOUND = everywhere("cleaning", "dry-goods")


@pytest.mark.parametrize(
    ("changes", "stage", "cause", "evidence"),
    [
        (
            {"status": "error", "error": "Timeout", "error_stage": "rerank"},
            "error",
            "reranker",
            "failed in rerank: Timeout",
        ),
        (NOT_FOUND, "retrieval", "retriever", "rule is not among the 2 retrieved"),
        (NOT_FOUND | {"latency_ms": {"embed": 3}}, "retrieval", "embedding", "rule is not among the 2 retrieved"),
        (
            {"retrieved_chunks": FOUND[::-1], "reranked_chunks": FOUND, "context_chunks": FOUND[:2]},
            "rerank",
            "reranker",
            "1st after retrieval, 3rd after rerank; context took 2, so the reranker lowered it",
        ),
        (
            {"retrieved_chunks": None, "reranked_chunks": None, "context_chunks": ["cleaning"]},
            "context",
            None,
            "only list",
        ),
        (NOT_FOUND | {"lanes": [{"name": "bm25", "chunks": FOUND}]}, "retrieval", "hybrid_merge", "3rd in lane bm25"),
        ({"reranked_chunks": ["cleaning"], "context_chunks": ["cleaning"]}, "rerank", "reranker", "dropped by rerank"),
        (
            {"reranked_chunks": FOUND, "context_chunks": FOUND[:2]},
            "rerank",
            None,
            "3rd after retrieval, 3rd after rerank; context took 2, so it was never high enough",
        ),
        ({"context_chunks": ["cleaning"]}, "context", "context_builder", "1st after rerank; context took 1"),
        (
            {"reranked_chunks": None, "context_chunks": ["cleaning"]},
            "context",
            "context_builder",
            "3rd after retrieval",
        ),
        ({"answer": "I don't know.", "claims": None}, "behavior", "generator", "expected answer, observed abstain"),
        ({"answer": " ", "claims": None, "citations": []}, "completeness", "generator", "empty"),
        ({"citations": ["cleaning"]}, "citation", "citation", "cites cleaning, which was not in the context"),
    ],
)
def test_the_first_failed_stage(changes, stage, cause, evidence):
    case = scored(**changes)
    assert (case.first_failed_stage, case.root_cause) == (stage, cause)
    assert evidence in case.evidence
    assert case.try_first


def test_one_failing_workflow_blocks_a_release():
    outcomes = [("loading", True), ("loading", False), ("recall", True), ("recall", True), ("customs", False)]
    golden = [GOLDEN | {"id": n, "workflow": workflow} for n, (workflow, _) in enumerate(outcomes)]
    traces = [
        TRACE | {"query_id": n, "claims": SUPPORTED if good else INVENTED} for n, (_, good) in enumerate(outcomes)
    ]
    evaluation = evaluate(
        traces, golden=golden, corpus=CORPUS, gate={"slices": [{"attribute": "workflow", "pass_rate": 0.95}]}
    )
    slices = evaluation.summary.configs["default"].slices["workflow"]
    assert {name: found.metrics["pass_rate"].value for name, found in slices.items()} == {
        "loading": 0.5,
        "recall": 1,
        "customs": 0,
    }
    assert (evaluation.metrics()["pass_rate"], evaluation.decision, len(evaluation.summary.reasons)) == (0.6, "FAIL", 2)


def test_a_context_too_small_for_the_required_chunks_is_the_contexts_fault():
    case = scored(GOLDEN | {"expected_chunk_ids": ["rule", "cleaning"]})
    assert (case.first_failed_stage, case.root_cause) == ("context", "context_builder")
    assert "A context of 3" in case.try_first


def test_a_code_in_the_question_blames_no_keyword_search_that_the_app_lacks():
    asked = {"question": "May pallet AX-42 leave?"}
    assert scored(GOLDEN | asked, **asked, **NOT_FOUND).root_cause == "retriever"
    assert scored(GOLDEN | asked, **asked, **NOT_FOUND, latency_ms={"bm25": 1}).root_cause == "bm25_analyzer"


@pytest.mark.parametrize(
    ("answer", "stage", "cause"),
    [
        ("Dry pallets leave without a check [dry-goods].", "correctness", "generator"),
        ("Chilled pallets may leave once a supervisor signs [cleaning].", "citation", "citation"),
    ],
)
def test_citing_the_wrong_passage_truthfully_is_no_citation_fault(answer, stage, cause):
    trace = TRACE | everywhere(*FOUND) | {"answer": answer, "claims": None}
    golden = GOLDEN | {"must_cite": ["rule"], "required_points": None}
    case = next(evaluate([trace], golden=[golden], corpus=CORPUS).cases())
    assert (case.first_failed_stage, case.root_cause) == (stage, cause)
