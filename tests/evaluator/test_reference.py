"""With an expected answer as the only label: reference_recall, and the diagnosis and blame that rest on it."""

import json
import subprocess
import sys

import pytest

from ragtrace_evaluator import evaluate

QUESTION, REFERENCE = "When does the ferry to Skye leave?", "The ferry to Skye leaves at 7:40 from Mallaig pier."
REFUSAL, WRONG = "I don't know.", "Tickets for the ferry to Skye are sold on board."
TEXTS = {
    "times": "Sailings depart from Mallaig pier at 7:40 on weekdays.",
    "fares": "Tickets for the ferry to Skye are sold on board.",
    "dogs": "Dogs may not leave the car deck of the ferry to Skye.",
    "pier": "Mallaig has a harbour and a pier.",
}
CORPUS = [{"chunk_id": name, "text": text} for name, text in TEXTS.items()]
GOLDEN = [{"id": "q", "question": QUESTION, "expected_answer": REFERENCE}]


def trace(context, retrieved=None, reranked=None, answer=REFUSAL):
    lists = {"retrieved_chunks": retrieved, "reranked_chunks": reranked}
    found = {key: ids.split() for key, ids in lists.items() if ids is not None}
    chunks = [{"chunk_id": name, "text": TEXTS[name]} for name in context.split()]
    return {"query_id": "q", "question": QUESTION, "answer": answer, "context_chunks": chunks, **found}


def one(row, golden=GOLDEN, corpus=CORPUS, **options):
    (case,) = evaluate([row], golden=golden, corpus=corpus, **options).cases()
    return case


def measured(question, reference, *texts):
    row = trace("") | {"question": question}
    row["context_chunks"] = [{"chunk_id": f"c{at}", "text": text} for at, text in enumerate(texts)]
    return one(row, [{"id": "q", "question": question, "expected_answer": reference}], None, judge="none")


@pytest.mark.parametrize(
    ("question", "reference", "holds", "lacks"),
    [
        (QUESTION, REFERENCE, TEXTS["times"], TEXTS["dogs"]),
        ("How many seats are there?", "1,200", "The hall has 1200 seats.", "There are 200 seats in row 1."),
        ("How many keys do I get?", "four", "Tenants get 4 keys.", "Tenants get their keys at noon."),
        ("Who wrote it?", ["Samuel Clemens", "Twain"], "A novel by Mark Twain.", "It was written in a year."),
        ("Thủ đô của Việt Nam là gì?", "Hà Nội", "Hà Nội là thủ đô.", "Việt Nam có thủ đô rất đẹp."),
        ("年假有多少天？", "年假有十五天。", "员工每年有15天年假。", "年假需要提前三天申请。"),
        ("中国的首都是哪里？", "中国的首都是北京", "北京位于华北。", "中国的首都历史悠久。"),
    ],
)
def test_only_what_the_reference_adds_to_the_question_earns_credit(question, reference, holds, lacks):
    assert measured(question, reference, lacks, holds).metrics["reference_recall"] >= 0.6
    assert measured(question, reference, lacks).metrics["reference_recall"] == 0


@pytest.mark.parametrize("reference", ["Yes.", "no", "Không", "I don't know.", "N/A", "the ferry"])
def test_a_reference_that_says_nothing_is_not_measured(reference):
    case = measured(QUESTION, reference, TEXTS["dogs"])
    assert case.metrics.get("reference_recall") is None
    assert case.evidence_estimate is None


def test_it_is_unknown_without_all_of_the_contexts_text():
    row = trace("fares")
    row["context_chunks"].append({"chunk_id": "times"})
    (summary,) = evaluate([row], golden=GOLDEN).summary.configs.values()
    assert (summary.metrics["reference_recall"].n, summary.metrics["reference_recall"].unknown) == (0, 1)
    assert summary.failed_stages == {"behavior": 1}


@pytest.mark.parametrize(
    ("row", "arrived", "lost_at"),
    [
        (trace("fares", "fares dogs"), False, "retrieval"),
        (trace("", ""), False, "retrieval"),
        (trace("fares", "times fares", "fares"), False, "rerank"),
        (trace("fares", "times fares", "fares times"), False, "rerank"),
        (trace("fares", "fares times"), False, "context"),
        (trace("fares"), False, None),
        (trace("fares", "fares pier"), False, None),
        (trace("pier", "pier"), None, None),
        (trace("times", "times"), True, None),
    ],
)
def test_a_refusal_is_traced_to_the_stage_that_lost_the_evidence(row, arrived, lost_at):
    case = one(row, judge="none")
    assert (case.evidence_estimate.arrived, case.evidence_estimate.lost_at) == (arrived, lost_at)
    assert (case.first_failed_stage, case.stage_is_estimated) == (lost_at or "behavior", bool(lost_at))
    assert ("cannot tell" if arrived is None else "estimated") in case.evidence
    assert (case.root_cause == "generator") == bool(arrived)


def test_retrieval_is_not_blamed_for_chunks_that_cannot_be_read():
    case = one(trace("fares", "fares times"), corpus=None)
    assert (case.first_failed_stage, case.evidence_estimate.lost_at) == ("behavior", None)


def test_a_reference_in_another_script_convicts_nobody():
    case = measured("渡轮几点开？", "渡轮早上从马莱格码头出发", TEXTS["times"])
    assert case.evidence_estimate.arrived is None


def test_the_estimate_fails_no_case_and_gives_way_to_labels():
    right, wrong = (one(trace("fares", "fares", answer=answer)) for answer in (REFERENCE, WRONG))
    assert (right.first_failed_stage, right.evidence_estimate, right.metrics["reference_recall"]) == ("pass", None, 0)
    assert (wrong.outcome, wrong.evidence_estimate.lost_at) == ("flagged", "retrieval")
    assert one(trace("times", "times", answer=REFERENCE), judge="none").outcome == "unchecked"
    labelled = one(trace("fares", "fares"), [GOLDEN[0] | {"expected_chunk_ids": ["fares"]}])
    assert (labelled.first_failed_stage, labelled.evidence_estimate) == ("behavior", None)


@pytest.mark.parametrize("corpus", [CORPUS, None], ids=["all text", "only the context's text"])
@pytest.mark.parametrize(
    ("after", "part"),
    [
        (trace("fares", "fares times dogs"), "context size"),
        (trace("fares dogs", "fares dogs"), "retriever"),
        (trace("fares times", "fares times dogs"), "generator"),
    ],
)
def test_a_regression_names_the_change_by_estimate(after, part, corpus):
    before = trace("fares times", "fares times dogs", answer=REFERENCE)
    case = one(after, corpus=corpus, baseline=[before], judge="none")
    assert (case.blame.part, case.blame.estimated, case.blame.unsure) == (part, True, False)
    assert case.evidence.count("estimated") == 1


def test_evidence_that_the_baseline_lacked_too_is_not_what_changed():
    case = one(trace("fares", "fares"), baseline=[trace("fares", "fares", answer=WRONG)], judge="none")
    assert (case.blame.part, case.first_failed_stage, case.stage_is_estimated) == ("generator", "behavior", False)
    assert case.root_cause == "generator"


def test_the_terminal_marks_the_estimate(tmp_path):
    for name, row in (("traces", trace("fares", "fares")), ("golden", GOLDEN[0])):
        (tmp_path / f"{name}.jsonl").write_text(json.dumps(row))
    command = [sys.executable, "-m", "ragtrace_evaluator", "score", "traces.jsonl", "--golden", "golden.jsonl"]
    shown = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert "retrieval 1 (1 estimated from expected answers)" in shown
    assert "retrieval (estimated)" in shown


def test_a_reference_in_another_language_convicts_nobody():
    golden = [{"id": "q", "question": "¿Cuándo se cambian?", "expected_answer": "Los portátiles se cambian cada año."}]
    chunks = [{"chunk_id": "c", "text": "Laptops are replaced every year, and the old ones are sold."}]
    [case] = evaluate([{"query_id": "q", "context_chunks": chunks, "answer": "No lo sé."}], golden=golden).cases()
    assert (case.metrics.get("reference_recall"), case.first_failed_stage) == (None, "behavior")
