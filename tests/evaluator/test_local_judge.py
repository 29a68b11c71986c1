"""The local judge. The examples' labels are model-labelled; those of the public data are by its annotators."""

import json
import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ragtrace_evaluator.judge.base import JudgeInput, Statement
from ragtrace_evaluator.judge.claims import split_claims
from ragtrace_evaluator.judge.local import LocalJudge, answer_correctness
from support import read_lines, shared

HANDBOOK = {
    "hr.md#1": "Full-time employees receive 12 days of paid annual leave. Unused leave expires after 18 months. "
    "Contractors are not eligible for paid leave.",
    "it.md#1": "Laptops are replaced every 3 years. The help desk is in Paris and opens at 8:30 am. "
    "A lost laptop costs $1,200. Employees can work remotely on Fridays.",
}
VIETNAMESE = {"vi": "Nhân viên chính thức có 12 ngày phép năm. Nhân viên thử việc không được làm việc từ xa."}
CHINESE = {"zh": "正式员工每年有12天带薪年假。试用期员工不能远程办公。"}
HINDI = {"hi": "कर्मचारियों को हर साल 12 दिन की छुट्टी मिलती है। ठेकेदारों को बोनस नहीं मिलता है।"}
SHOP = {
    "shop": json.dumps(
        {
            "name": "Blue Door Bakery",
            "city": "Leeds",
            "hours": {"Monday": "9:0-17:30"},
            "features": {"OutdoorSeating": True, "delivery": False, "parking": None},
        }
    )
}


def judged(answer, context=HANDBOOK, question=None, **more):
    return LocalJudge().judge(JudgeInput(question, answer, context, **more))


def verdicts(*arguments, **more):
    return [claim.verdict for claim in judged(*arguments, **more).claims]


@pytest.mark.parametrize(
    ("answer", "claims"),
    [
        ("Dr. Lee paid $3.50 in the U.S. office. He left.", ["Dr. Lee paid $3.50 in the U.S. office.", "He left."]),
        (
            "Sure! Here are the steps:\n1. Open it\n2) Sign it\n- Send it\nI hope this helps!",
            ["Open it", "Sign it", "Send it"],
        ),
        ("Do this: 1. Open it 2. Sign it", ["Open it", "Sign it"]),
        ("## Leave\n**Leave** is paid.\nAnything else?", ["Leave is paid."]),
        ("年假有12天。病假有5天！", ["年假有12天。", "病假有5天！"]),
        ("Bạn có 12 ngày phép. Đơn gửi tới TP. Huế.", ["Bạn có 12 ngày phép.", "Đơn gửi tới TP. Huế."]),
        ("छुट्टी 12 दिन है। बोनस नहीं है।", ["छुट्टी 12 दिन है।", "बोनस नहीं है।"]),
        ("leave is paid", ["leave is paid"]),
        ("Leave is paid. The context does not mention bonuses.", ["Leave is paid."]),
        ("I don't know the date, but the fee is $5.", ["the fee is $5."]),
        ("I'm sorry, but I don't know.", []),
        (
            '```json\n{"answer": "It is paid. It expires.", "leave_days": 12, "confidence": 0.9}\n```',
            ["It is paid.", "It expires.", "leave days: 12"],
        ),
    ],
)
def test_claims_are_found(answer, claims):
    assert [claim.text for claim in split_claims(answer, [])] == claims


@pytest.mark.parametrize(
    "text", ["staff get twelve days of leave and laptops are replaced often " * 5, "员工每年有年假" * 40]
)
def test_unpunctuated_text_is_cut_and_loses_nothing(text):
    claims = [claim.text for claim in split_claims(text, [])]
    assert len(claims) > 2
    assert "".join(claims).replace(" ", "") == text.replace(" ", "")


@pytest.mark.parametrize(
    "answer",
    [
        "Leave is paid [1]. Laptops are free [2].",
        "Leave is paid.[1] Laptops are free.[it.md#1]",
        "Leave is paid. [hr.md#1] Laptops are free. [2]",
        "Leave is paid ([1]). Laptops are free [2][2].",
        "- Leave is paid.\n[1]\n- [2] Laptops are free.",
        "Leave is paid [1]. Laptops are free.\n\nSources: [2]",
        '[{"text": "Leave is paid.", "source": "hr.md#1"}, {"text": "Laptops are free.", "citations": [2]}]',
    ],
)
def test_markers_go_to_their_own_claim(answer):
    assert split_claims(answer, list(HANDBOOK)) == [
        Statement("Leave is paid.", ("hr.md#1",)),
        Statement("Laptops are free.", ("it.md#1",)),
    ]


@pytest.mark.parametrize(
    ("context", "answer", "verdict"),
    [
        (HANDBOOK, "Full-time employees receive 12 days of paid annual leave.", "supported"),
        (HANDBOOK, "You get twelve days of annual leave if you work full-time.", "supported"),
        (HANDBOOK, "A lost laptop costs 1200 dollars.", "supported"),
        (HANDBOOK, "Contractors aren't eligible for paid leave.", "supported"),
        (HANDBOOK, "Full-time employees receive 15 days of paid annual leave.", "contradicted"),
        (HANDBOOK, "Full-time employees receive 18 days of paid annual leave.", "contradicted"),
        (HANDBOOK, "Full-time employees receive 12 weeks of paid annual leave.", "contradicted"),
        (HANDBOOK, "Laptops are replaced every five years.", "contradicted"),
        (HANDBOOK, "Contractors are eligible for paid leave.", "contradicted"),
        (HANDBOOK, "Contractors get paid leave.", "contradicted"),
        (HANDBOOK, "Contractors do not get paid leave.", "supported"),
        (HANDBOOK, "**Employees get a free car**", "unsupported"),
        ({"a": "Store it at 5 degrees."}, "Store it at -5 degrees.", "contradicted"),
        (VIETNAMESE, "Theo chính sách của công ty, nhân viên chính thức được nghỉ 12 ngày phép mỗi năm.", "supported"),
        (CHINESE, "根据公司规定，正式员工每年可以享受12天的带薪年假。", "supported"),
        (SHOP, "The bakery is in Paris.", "unsupported"),
        (HANDBOOK, "Employees cannot work remotely on Fridays.", "contradicted"),
        (HANDBOOK, "Unused leave expires before 18 months.", "contradicted"),
        (HANDBOOK, "The help desk is in Berlin and opens at 8:30 am.", "contradicted"),
        (HANDBOOK, "The help desk is in Paris and opens at 8:30 pm.", "contradicted"),
        ({"a": "Acme sued Globex in May."}, "Globex sued Acme in May.", "contradicted"),
        ({"a": "Acme sued Globex in May."}, "Globex was sued by Acme in May.", "supported"),
        ({"a": "Ann married Tom in May."}, "Tom married Ann in May.", "supported"),
        ({"a": "Parking costs $4 per hour."}, "Parking costs $4 per day.", "contradicted"),
        ({"a": "The main pump stops running at night."}, "The main pump keeps running at night.", "contradicted"),
        (HANDBOOK, "Employees get a free gym membership.", "unsupported"),
        (VIETNAMESE, "Nhân viên chính thức có 12 ngày phép năm.", "supported"),
        (VIETNAMESE, "Nhan vien chinh thuc co 12 ngay phep nam.", "supported"),
        (VIETNAMESE, "Nhân viên chính thức có 15 ngày phép năm.", "contradicted"),
        (VIETNAMESE, "Nhân viên thử việc được làm việc từ xa.", "contradicted"),
        (VIETNAMESE, "Công ty tặng xe hơi cho giám đốc.", "unsupported"),
        (CHINESE, "正式员工每年有十二天带薪年假。", "supported"),
        (CHINESE, "正式员工每年有15天带薪年假。", "contradicted"),
        (CHINESE, "试用期员工能远程办公。", "contradicted"),
        (CHINESE, "公司免费提供午餐。", "unsupported"),
        (HINDI, "कर्मचारियों को हर साल १२ दिन की छुट्टी मिलती है।", "supported"),
        (HINDI, "कर्मचारियों को हर साल 20 दिन की छुट्टी मिलती है।", "contradicted"),
        (HINDI, "ठेकेदारों को बोनस मिलता है।", "contradicted"),
        (SHOP, "Blue Door Bakery in Leeds has outdoor seating.", "supported"),
        (SHOP, "On Monday it is open from 9 am to 5:30 pm.", "supported"),
        (SHOP, "It does not offer delivery.", "supported"),
        (SHOP, "It offers delivery.", "contradicted"),
        (SHOP, "The bakery has parking.", "unsupported"),
        (SHOP, "Penguins migrate across Antarctica.", "unsupported"),
    ],
)
def test_verdicts(context, answer, verdict):
    assert verdicts(answer, context) == [verdict]


@pytest.mark.parametrize(
    ("question", "answer", "supported"),
    [
        ("Where is the help desk?", "Paris", True),
        ("Where is the help desk?", "Berlin", False),
        ("How much annual leave do I get?", "12 days", True),
        ("How much annual leave do I get?", "18 days", False),
        ("Do I get 15 days of annual leave?", "Yes, you get 15 days of annual leave.", False),
        ("Can employees work remotely on Fridays?", "Yes.", True),
        ("Can employees work remotely on Fridays?", "No.", False),
        ("Are contractors eligible for paid leave?", "No, they are not.", True),
        ("Are contractors eligible for paid leave?", "Yes", False),
        ("Are contractors eligible for paid leave?", "No. Contractors are not eligible.", True),
        ("Is there a gym?", "Yes.", False),
        ("Do employees get a free gym membership?", "Yes.", False),
        ("Do employees get a free gym membership?", "Employees get a free gym membership.", False),
        (None, "Yes.", False),
    ],
)
def test_short_answers(question, answer, supported):
    assert (verdicts(answer, question=question) == ["supported"]) == supported


def test_evidence_is_the_sentence_that_decides():
    first, second = judged("Laptops are replaced every 3 years. Unused leave expires after 6 months.").claims
    assert (first.evidence_id, first.evidence) == ("it.md#1", "Laptops are replaced every 3 years.")
    assert (second.evidence_id, second.evidence) == ("hr.md#1", "Unused leave expires after 18 months.")


@pytest.mark.parametrize(
    ("markers", "citations", "holds"),
    [
        (("[2]", "[1]"), (), [True, True]),
        (("[1]", "[2]"), (), [False, False]),
        (("[1, 2]", "[9]"), (), [True, False]),
        (("[2][other.md#4]", "[hr.md#1]"), (), [False, True]),
        (("[2]", ""), ("hr.md#1",), [True, False]),
        (("", ""), ("hr.md#1",), [False, True]),
        (("", ""), (), [False, False]),
    ],
)
def test_each_claim_is_held_against_what_it_cites(markers, citations, holds):
    answer = "Laptops are replaced every 3 years. {} Unused leave expires after 18 months. {}".format(*markers)
    claims = judged(answer, citations=citations).claims
    assert [claim.verdict for claim in claims] == ["supported"] * 2
    assert [claim.citation_holds for claim in claims] == holds


def test_a_citation_of_a_lookalike_chunk_fails():
    context = {"old": "Staff receive 10 days of leave.", "new": "Staff receive 12 days of leave."}
    claims = judged("Staff receive 12 days of leave [old]. Staff receive 12 days of leave [new].", context).claims
    assert [claim.citation_holds for claim in claims] == [False, True]


def test_the_apps_own_claims_each_get_a_verdict():
    statements = [Statement("Laptops are replaced every 3 years.", ("it.md#1",)), Statement(""), Statement("Cats fly.")]
    claims = judged("Ignored.", statements=statements).claims
    assert [(claim.verdict, claim.citation_holds) for claim in claims] == [
        ("supported", True),
        ("unsupported", False),
        ("unsupported", False),
    ]


@pytest.mark.parametrize("context", [{}, {"a": ""}, {"a": " \n"}, {"a": "{}"}])
def test_an_empty_context_supports_nothing(context):
    judgement = judged("Leave is paid.", context, question="Is leave paid?")
    assert [claim.verdict for claim in judgement.claims] == ["unsupported"]
    assert judgement.scores == {"hallucination_risk": 1.0}


def test_without_a_context_only_correctness_is_judged():
    judgement = judged("12 days", None, expected_answers=("12 days",))
    assert (judgement.claims, judgement.scores) == (None, {"answer_correctness": 1.0})


def test_an_answer_without_claims_earns_no_score():
    judgement = judged("I don't know. Let me know if you have other questions.")
    assert (judgement.claims, judgement.scores) == ([], {})


def test_text_over_the_limit_is_an_error_and_text_under_it_is_read_whole():
    assert "answer has" in judged("word " * 20_000).error
    assert "context has" in judged("Leave is paid.", {"a": "word " * 300_000}).error
    plans = {"a": " ".join(f"Plan {number} costs {number + 5000} euros a month." for number in range(2000))}
    answer = "Plan 1999 costs 6999 euros a month. Plan 1998 costs 5001 euros a month."
    assert verdicts(answer, plans) == ["supported", "contradicted"]


PIECES = [
    *HANDBOOK["hr.md#1"].split(),
    *'[]{}":.,\n不。²٣İ\ud800\U000f0000',
    "[1]",
    "1.",
    "3:5",
    "pm",
    "No",
    "-2",
    "**",
]
TEXTS = st.lists(st.sampled_from([*PIECES, " ", " "]) | st.text(max_size=3), max_size=25).map(" ".join)


@settings(max_examples=150)
@given(TEXTS, TEXTS, TEXTS)
def test_risk_reaches_one_half_exactly_when_a_claim_is_flagged(question, answer, chunk):
    judgement = judged(answer, HANDBOOK | {"more": chunk}, question, expected_answers=(chunk,))
    assert all(0 <= score <= 1 for score in judgement.scores.values())
    flagged = any(claim.verdict != "supported" for claim in judgement.claims)
    assert (judgement.scores.get("hallucination_risk", 0) >= 0.5) == flagged


@pytest.mark.parametrize(
    ("question", "answer", "reference", "correct"),
    [
        ("Tôi có bao nhiêu ngày phép?", "Bạn có 12 ngày phép năm [1].", "12 ngày phép năm.", True),
        ("Tôi có bao nhiêu ngày phép?", "Bạn có 15 ngày phép năm [12].", "12 ngày phép năm.", False),
        (None, "Bạn có 15 ngày phép năm.", "12 ngày phép năm.", False),
        (None, "Bạn có ngày phép năm.", "12 ngày phép năm.", False),
        ("How much leave?", "Twelve days.", "12 days", True),
        ("How much leave?", "12 weeks.", "12 days", False),
        ("How much leave?", "12 days.", "Full-time employees receive 12 days of paid annual leave.", True),
        ("How much leave?", "Full-time employees receive 15 days of paid annual leave.", HANDBOOK["hr.md#1"], False),
        ("Who gets leave?", "Contractors are eligible for leave.", "Contractors are not eligible for leave.", False),
        ("What is the capital of France?", "The capital of France is Lyon.", "The capital of France is Paris.", False),
        ("Is leave paid?", "Yes, all of it.", "Yes", True),
        ("Is leave paid?", "No.", "Yes, leave is paid.", False),
        ("Which band?", "It was The The.", "The The", True),
        ("年假有几天？", "年假有十二天。", "12天", True),
        ("Anything?", "Anything.", "", False),
    ],
)
def test_correctness(question, answer, reference, correct):
    assert (answer_correctness(question, answer, [reference]) >= 0.5) == correct


def test_correctness_agrees_with_people():
    rows = read_lines(shared("data/correctness/evouna_nq.jsonl"))[::7]
    ours = [answer_correctness(row["question"], row["answer"], row["expected_answer"]) >= 0.5 for row in rows]
    assert sum(verdict == row["correct"] for verdict, row in zip(ours, rows, strict=True)) / len(rows) > 0.89


def test_the_shipped_weights_fit_the_features():
    """A guard against stale weights. They were fitted on these answers, so this is no measure of accuracy."""
    flagged = {True: [], False: []}
    for row in read_lines(shared("data/faithfulness/ragtruth_qa.jsonl")):
        judgement = judged(
            row["answer"], {str(place): text for place, text in enumerate(row["contexts"])}, row["question"]
        )
        flagged[row["faithful"]].append(judgement.scores.get("hallucination_risk", 0) >= 0.5)
    assert sum(flagged[False]) / len(flagged[False]) > 0.55
    assert sum(flagged[True]) / len(flagged[True]) < 0.15


def test_importing_the_judges_loads_no_model_library():
    code = (
        "import sys, ragtrace_evaluator.judge.nli; assert not {'torch', 'transformers', 'sklearn'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_bare_no_leaves_no_mark_on_later_readings_of_its_question():
    sentence = "Employees can work remotely on Fridays"
    assert judged("No.", question=sentence).claims[0].verdict == "contradicted"
    assert judged(sentence).claims[0].verdict == "supported"
