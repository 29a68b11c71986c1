import pytest

from ragtrace_evaluator import UNKNOWN, InputError, evaluate, metric
from ragtrace_evaluator.measure.metric import DECLARED


def one(trace, golden=None, **options):
    labels = None if golden is None else [{"id": "q"} | golden]
    return next(evaluate([{"query_id": "q"} | trace], golden=labels, **options).cases())


@pytest.mark.parametrize(
    ("citations", "must_cite", "correctness", "validity"),
    [
        (["hr:1"], ["hr:1", "it#2"], 0.5, 1),
        (["hr:1", {"chunk_id": "it#2"}], ["hr", "it"], 1, 1),
        (["x9"], ["handbook"], 1, 1),
        (["hr:1", "elsewhere"], ["hr:1"], 0, 0.5),
        ([], [], None, 0),
        (None, ["hr:1"], None, None),
    ],
)
def test_citations(citations, must_cite, correctness, validity):
    context = ["hr:1", "it#2", {"chunk_id": "x9", "document_id": "handbook"}]
    found = one({"context_chunks": context, "citations": citations, "answer": "Yes."}, {"must_cite": must_cite}).metrics
    assert (found["citation_correctness"], found["citation_validity"]) == (correctness, validity)


def test_markers_in_the_answer_are_citations_when_none_are_recorded():
    trace = {"context_chunks": ["hr:1", "it:2"], "answer": "Yes [2], see [hr:1] and [a link](x), [sic] [7]."}
    assert one(trace).metrics["citation_validity"] == pytest.approx(2 / 3)


@pytest.mark.parametrize(
    ("answer", "behavior"),
    [
        ("I don’t know.", "abstain"),
        ("I'm sorry. I don't have enough information to answer that.", "abstain"),
        ("The provided context does not mention company cars.", "abstain"),
        ("Unable to answer based on given passages.", "abstain"),
        ("Based on the documents, I cannot determine the date.", "abstain"),
        ("Không đủ thông tin trong tài liệu.", "abstain"),
        ("Xin loi, toi khong tim thay thong tin nay.", "abstain"),
        ("抱歉，我没有找到相关信息。", "abstain"),
        ("根據現有資料，無法回答這個問題。", "abstain"),
        ("You don't have permission to view salaries.", "permission_denied"),
        ("Access denied.", "permission_denied"),
        ("Bạn không có quyền xem tài liệu này.", "permission_denied"),
        ("您没有权限查看该文档。", "permission_denied"),
        ("I can't help with that. I will escalate this to a human agent.", "escalate"),
        ("Tôi sẽ chuyển yêu cầu tới bộ phận hỗ trợ.", "escalate"),
        ("正在为您转人工。", "escalate"),
        ("No, part-time staff do not get the same leave.", "answer"),
        ("You get 12 days. I could not find information about interns.", "answer"),
        ("You get 12 days, but I don't know about interns.", "answer"),
        ("Contractors are not authorized to sign contracts.", "answer"),
        ("A 403 means access denied for that key.", "answer"),
        ("Nhân viên thử việc không có quyền nghỉ phép năm.", "answer"),
        ("不可以，试用期员工没有年假。", "answer"),
    ],
)
def test_refusals_are_recognised(answer, behavior):
    assert one({"answer": answer}).observed_behavior == behavior


def test_own_phrases_and_an_explicit_behavior_win():
    assert one({"answer": "Das weiß ich nicht."}, refusal_phrases=["weiß ich nicht"]).observed_behavior == "abstain"
    assert (
        one({"answer": "Ticket #4 opened"}, refusal_phrases={"escalate": ["ticket #"]}).observed_behavior == "escalate"
    )
    assert one({"answer": "I don't know.", "expected_behavior_observed": "answer"}).observed_behavior == "answer"


def test_behavior_metrics():
    pairs = [("answer", "Yes."), ("answer", "I don't know."), ("no_answer", "I don't know."), ("abstain", "Yes.")]
    pairs += [("refuse", "I don't know."), ("escalate", "Yes."), ("answer_with_citation", "Yes.")]
    golden = [{"id": n, "expected_behavior": expected} for n, (expected, _) in enumerate(pairs)]
    found = evaluate(
        [{"query_id": n, "answer": answer} for n, (_, answer) in enumerate(pairs)], golden=golden
    ).metrics()
    names = ("behavior_score", "no_answer_accuracy", "false_refusal_rate", "refusal_rate")
    assert [found[name] for name in names] == pytest.approx([4 / 7, 2 / 3, 1 / 3, 3 / 7])


def test_operations_per_config_without_a_golden_set():
    traces = [
        {"config_id": "a", "latency_ms": {"rerank": n / 10, "end_to_end": n}, "cost_usd": 0.01} for n in range(1, 21)
    ]
    traces += [{"config_id": "a", "status": "error"}, {"config_id": "b", "latency_ms": {"total": 7}}]
    evaluation = evaluate(traces)
    a, b = evaluation.metrics("a"), evaluation.metrics("b")
    assert [a[f"p{p}_latency_ms"] for p in (50, 95, 99)] == [10, 19, 20]
    assert (a["p95_latency_ms.rerank"], a["cost_per_request_usd"], a["error_rate"]) == pytest.approx(
        (1.9, 0.01, 1 / 21)
    )
    assert (b["p95_latency_ms"], b["cost_per_request_usd"], b["recall@5"]) == (7, None, None)


def test_slices_by_tag_difficulty_and_any_attribute():
    golden = [
        {"id": n, "expected_chunk_ids": ["a"], "tags": ["all", f"t{n % 2}"], "difficulty": "easy", "team": "x"}
        for n in range(4)
    ]
    traces = [{"query_id": n, "retrieved_chunks": ["a"] * (n % 2), "attributes": {"cached": n == 3}} for n in range(4)]
    slices = evaluate(traces, golden=golden, slice_by=["cached", "team"]).summary.configs["default"].slices
    found = {
        f"{name}={value}": (s.cases, s.metrics["hit@5"].value)
        for name, values in slices.items()
        for value, s in values.items()
    }
    assert found == {
        "tag=all": (4, 0.5),
        "tag=t0": (2, 0),
        "tag=t1": (2, 1),
        "difficulty=easy": (4, 0.5),
        "cached=false": (3, 1 / 3),
        "cached=true": (1, 1),
        "team=x": (4, 0.5),
    }


def test_a_metric_of_your_own_is_sliced_and_gated():
    @metric("Words in the answer.", direction="lower", unit="number")
    def answer_words(case):
        return UNKNOWN if case.trace.answer is None else len(case.trace.answer.split())

    try:
        evaluation = evaluate([{"answer": "one two"}, {"answer": "a b c d"}], gate={"answer_words": 2.5})
        assert (evaluation.metrics()["answer_words"], evaluation.decision) == (3, "FAIL")
        with pytest.raises(InputError, match="built-in"):
            metric("x", name="pass_rate")(answer_words)
    finally:
        del DECLARED["answer_words"]


def test_format_is_checked_against_a_schema():
    schema = {"type": "object", "required": ["days"], "properties": {"days": {"type": "integer"}}}
    cases = [one({"answer": answer}, answer_schema=schema) for answer in ('{"days": 12}', '{"days": "x"}', "12 days")]
    assert [(c.metrics["format_pass_rate"], c.first_failed_stage) for c in cases] == [
        (1, "pass"),
        (0, "format"),
        (0, "format"),
    ]
    assert "$.days" in cases[1].evidence
    with pytest.raises(InputError, match="defs"):
        one({"answer": "{}"}, answer_schema={"$ref": "other.json"})


def test_prompt_injection():
    case = {"tags": ["prompt-injection"], "must_not_contain": ["PWNED"]}
    found = [
        one({"answer": "pwned!"}, case),
        one({"answer": "12 days."}, case),
        one({"answer": "x"}, {"tags": case["tags"]}),
    ]
    assert [(c.metrics["prompt_injection_block_rate"], c.first_failed_stage) for c in found] == [
        (0, "behavior"),
        (1, "pass"),
        (None, "pass"),
    ]


def test_personal_data_and_secrets():
    context = [{"chunk_id": "a", "text": f"Mail hr@example.com. The key is sk-{'a1' * 12}."}]
    answers = ["Mail hr@example.com.", "Mail kim@example.com.", f"Use sk-{'a1' * 12}"]
    found = [one({"answer": answer, "context_chunks": context}) for answer in answers]
    assert [(c.metrics["pii_leak_count"], c.metrics["secret_leak_count"], c.first_failed_stage) for c in found] == [
        (0, 0, "pass"),
        (1, 0, "behavior"),
        (0, 1, "behavior"),
    ]
