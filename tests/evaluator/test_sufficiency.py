"""Sorting requests by their evidence, with a language-model judge on loopback. The real reranker is in integrations."""

import json
import random
from pathlib import Path

import pytest

from ragtrace_evaluator import InputError, evaluate, make_judge, read_summary
from ragtrace_evaluator.decide.topics import Questions, find_topics
from support import cli, http_server, read_lines, write_lines

FERRY = [{"chunk_id": "a", "text": "Ferries leave at six."}]
NO = "I don't know."


def request(name, question, answer, **more):
    return {"trace_id": name, "query_id": name, "question": question, "answer": answer, "context_chunks": FERRY} | more


TRAFFIC = [
    request("good", "When do ferries leave?", "Ferries leave at six."),
    request("gap", "Is there parking?", NO),
    request("guess", "What does parking cost?", "It costs nine crowns."),
    request("shy", "Do ferries leave at six?", NO),
    request("loose", "When do the ferries leave?", "Ferries leave at nine."),
    request("empty", "Can I bring a <b>dog</b>?", NO, context_chunks=[]),
    request("broken", "When do ferries leave?", None, status="error"),
    request("blind", "Where is the pier?", NO, context_chunks=["a"]),
    request("denied", "What does the captain earn?", "No.", behavior="permission_denied"),
]
SORTED = {
    "good": "answered_from_evidence",
    "gap": "evidence_missing_refused",
    "guess": "evidence_missing_answered",
    "shy": "evidence_there_refused",
    "loose": "evidence_there_unsupported",
    "empty": "evidence_missing_refused",
    **dict.fromkeys(("broken", "blind", "denied"), "unknown"),
}


@pytest.fixture
def model():
    """Finds the context sufficient for questions on ferries, and supports a claim that quotes it."""

    class Model:
        def __init__(self):
            self.asked, self.rate = [], lambda data: 0.9 if "ferries" in data["question"] else 0.3

        def respond(self, _, body):
            self.asked.append(data := json.loads(json.loads(body)["messages"][1]["content"]))
            claims = [
                {"id": c["id"], "passages": [1], "verdict": "supported" if "six" in c["text"] else "unsupported"}
                for c in data.get("claims", ())
            ]
            reply = {"claims": claims, "relevance": 1} if "answer" in data else {}
            reply |= {"correct": True, "reference_facts": [{"in_answer": True}]} if "references" in data else {}
            reply |= {} if (rating := self.rate(data)) is None else {"context_sufficiency": rating}
            message = {"role": "assistant", "content": json.dumps(reply)}
            return 200, {}, {"choices": [{"index": 0, "finish_reason": "stop", "message": message}]}

        def evaluate(self, traces, **options):
            return evaluate(traces, judge=make_judge("openai:m", base_url=self.url), **options)

    found = Model()
    with http_server(found.respond) as found.url:
        found.flags = ("--judge", "openai:m", "--judge-base-url", found.url)
        yield found


def groups_of(evaluation):
    return {case.query_id: case.evidence_group for case in evaluation.cases()}


def test_requests_are_sorted_for_one_call_each_and_the_estimate_decides_nothing(model):
    found = model.evaluate(TRAFFIC)
    assert groups_of(found) == SORTED
    assert sorted("answer" in data for data in model.asked) == [False] * 3 + [True] * 3
    cases = {case.query_id: case for case in found.cases()}
    values = [cases[name].metrics["context_sufficiency"] for name in ("gap", "shy", "empty", "blind")]
    assert values == [0.3, 0.9, 0, None]
    assert cases["shy"].outcome == cases["gap"].outcome == "unchecked"
    assert groups_of(model.evaluate(TRAFFIC)) == SORTED
    assert len(model.asked) == 6


def test_every_report_has_the_groups_and_the_topics(model):
    write_lines(Path("t.jsonl"), TRAFFIC)
    screen = cli("score", "t.jsonl", "--out", "r", *model.flags).output
    assert len(screen.splitlines()) <= 40
    for text in (screen, Path("r/report.md").read_text("utf-8"), Path("r/report.html").read_text("utf-8")):
        assert all(words in text for words in ("evidence missing and answered anyway", "estimate", "parking"))
        assert "--relevance cross" not in text
    assert "<b>dog" not in Path("r/report.html").read_text("utf-8")
    found = read_summary("r/summary.json").configs["default"].evidence_groups
    assert found.counts == {group: list(SORTED.values()).count(group) for group in SORTED.values()}
    assert (found.topics[0].name, found.topics[0].requests) == ("parking", 2)
    assert {case["query_id"]: case["evidence_group"] for case in read_lines(Path("r/cases.jsonl"))} == SORTED


def test_labels_and_references_win_over_the_model(model):
    model.rate = lambda data: 0 if data["question"] == "When do ferries leave?" else 1
    golden = [
        {"id": "good", "expected_chunk_ids": ["a"]},
        {"id": "shy", "expected_chunk_ids": ["b"]},
        {"id": "gap", "expected_behavior": "abstain"},
        {"id": "guess", "expected_answer": "Forty euros for each vehicle per night."},
    ]
    found = model.evaluate(TRAFFIC[:4], golden=golden)
    assert {case.query_id: (case.evidence_group, case.evidence_basis) for case in found.cases()} == {
        "good": ("answered_from_evidence", "labels"),
        "shy": ("evidence_missing_refused", "labels"),
        "gap": ("evidence_missing_refused", "labels"),
        "guess": ("evidence_missing_answered", "reference"),
    }
    # The document that "shy" needs exists.
    assert [topic.name for topic in found.summary.configs["default"].evidence_groups.topics] == ["parking"]


@pytest.mark.parametrize("rating", [None, "plenty", 7])
def test_a_reply_without_a_rating_is_no_failure_and_passes_no_gate(model, rating):
    model.rate = lambda data: rating
    found = model.evaluate(TRAFFIC[:2])
    assert (found.metrics()["faithfulness"], found.metrics()["context_sufficiency"]) == (1, None)
    assert (found.summary.configs["default"].judge.failed, len(model.asked)) == (0, 2)
    assert set(groups_of(found).values()) == {"unknown"}
    assert model.evaluate(TRAFFIC[:2], gate={"context_sufficiency": 0.1}).decision == "FAIL"


def test_a_calibration_sets_the_threshold_of_its_own_rater_only(model):
    model.rate = lambda data: 0.3 if "parking" in data["question"] else 0.1
    rows = [
        {"question": f"{word} {n}?", "contexts": ["Text."], "human_label": int(word == "parking")}
        for word in ("parking", "dogs")
        for n in range(6)
    ]
    write_lines(Path("labels.jsonl"), rows)
    assert cli("calibrate", "labels.jsonl", "--metric", "context_sufficiency", *model.flags).exit_code == 0
    found = model.evaluate(TRAFFIC[1:2], calibration="calibration.json")
    assert groups_of(found) == {"gap": "evidence_there_refused"}
    assert found.summary.configs["default"].evidence_groups.threshold == pytest.approx(0.2)
    with pytest.raises(InputError, match="same --relevance or --judge"):
        evaluate(TRAFFIC, calibration="calibration.json")
    assert "needs --relevance" in cli("calibrate", "calibration.json").output


def test_only_a_run_without_labels_or_a_model_gets_the_hint():
    write_lines(Path("t.jsonl"), TRAFFIC)
    write_lines(Path("g.jsonl"), [{"id": "good", "expected_chunk_ids": ["a"]}])
    assert cli("score", "t.jsonl").output.count("--relevance") == 1
    assert "--relevance" not in cli("score", "t.jsonl", "--golden", "g.jsonl").output
    assert "context_sufficiency" not in evaluate(TRAFFIC).metrics()
    assert evaluate(TRAFFIC, gate={"context_sufficiency": 0.1}).decision == "FAIL"


def sample(questions, most=1000, start=0):
    found = Questions(most)
    for number, question in enumerate(questions, start):
        found.add(question, f"request {number}")
    return found


def test_topics_follow_the_subject_and_not_the_product_or_the_phrasing():
    missing = ["How do I get an Acme refund?", "Are Acme refunds taxed?", "Was my order refunded by Acme?"]
    missing += ["Does Acme have SSO?"] * 4 + ["How do I set up SSO in Acme?", "如何申请发票", "发票在哪里", "???"]
    answerable = [f"How do I use Acme feature {n}?" for n in range(20)]
    topics = find_topics(sample(missing), sample(answerable), 10)
    assert [topic.requests for topic in topics] == [5, 3, 2, 1]
    assert all(word in topic.name for word, topic in zip(("sso", "refund", "发票"), topics, strict=False))
    assert topics[0].examples[0] == "Does Acme have SSO?"


def test_a_bounded_sample_keeps_the_proportions_and_merges_to_the_same_topics():
    subjects = random.Random(1).choices(["parking", "visas", "pensions"], [6, 3, 1], k=20_000)
    questions = [f"What about {subject} for team{n}?" for n, subject in enumerate(subjects)]
    whole, merged = sample(questions), sample(questions[7000:], start=7000)
    merged.join(sample(questions[:7000]))
    topics = find_topics(whole, sample([]), 3)
    assert whole.counts().total() == 1000
    assert topics == find_topics(merged, sample([]), 3)
    assert [topic.name for topic in topics] == ["parking", "visas", "pensions"]
    assert all(topic.requests == pytest.approx(subjects.count(topic.name), abs=800) for topic in topics)
