"""The local judge on answers written as assistants write them. The examples are model-labelled."""

import json

import pytest

from ragtrace_evaluator import evaluate
from ragtrace_evaluator.judge.base import JudgeInput
from ragtrace_evaluator.judge.local import LocalJudge, answer_correctness

CONTEXT = {
    "plans": "The Starter plan costs $8 per month and includes 20 GB of storage and email support. "
    "The Team plan costs $30 per month and includes 2 TB of storage and phone support. "
    "The Starter plan does not include audit logs. The Team plan includes audit logs.",
    "ferry": "The ferry crossing is 40 kilometres long and takes 90 minutes. Bags may weigh up to 23 kg. "
    "Tickets can be changed within 14 days of booking. The cabin is kept at 20°C. "
    "The share of sailings on time was 0.872. The operator earned $3.5 million.",
}
FACT = "Tickets can be changed within 14 days of booking."


def flagged(answer, question="How do I change my ticket?"):
    judgement = LocalJudge().judge(JudgeInput(question, answer, CONTEXT))
    assert judgement.claims
    doubted = [claim.text for claim in judgement.claims if claim.verdict != "supported"]
    assert (judgement.scores["hallucination_risk"] >= 0.5) == bool(doubted)
    return doubted


@pytest.mark.parametrize(
    "layout",
    [
        "That's an excellent question! {} Have a wonderful trip!",
        "Absolutely, I'd be glad to help with that. {} Safe travels!",
        "I'm sorry to hear your plans fell through. {} Don't hesitate to reach out if anything is unclear.",
        "No worries — changing a ticket is pretty straightforward. {} Happy sailing! 😊",
        "{} If you tell me your route, I can walk you through the process.",
        "Let me break this down for you.\n\n{}\n\nI'm always here if you need anything else.",
        "Thanks for your patience! {} Hopefully that clears things up.",
        "I reviewed the retrieved documents and found the relevant section. {}",
        "{} This information comes from the second passage.",
        "{} Both sources agree on this point. The documents don't go into cancellation penalties.",
        "{} Nothing about penalties is mentioned in the provided documents.",
        "The provided excerpts clearly state that {}",
        "# Amending a reservation\n\n## 1. Deadline\n{}",
        "Amendment Rules\n---\n{}",
        "Key takeaways\n- {}",
        "**Step 1: Mind the deadline**\n{}",
        "1. **Deadline rules**\n   - {}",
        "Here are 2 key things to remember:\n- **Deadline:** {}\n- **Luggage**: Bags may weigh up to 23 kg.",
        "> **TL;DR:** {}",
        "Hi Dana,\n\nI'd be delighted to assist. {} Please reach out if you run into trouble.",
        "```text\n{}",
        "```{}",
    ],
)
def test_manner_is_not_flagged_and_hides_no_fault(layout):
    assert flagged(layout.format(FACT)) == []
    for fault in (FACT.replace("14", "45"), FACT.replace("can", "cannot"), "Pets travel in heated kennels."):
        (doubted,) = flagged(layout.format(fault))
        assert fault in doubted


@pytest.mark.parametrize(
    "addition",
    [
        "Thanks for waiting, pets travel in heated kennels.",
        "I'm happy to confirm that pets travel in heated kennels.",
        "Good news: pets travel in heated kennels!",
        "Feel free to reach out on 555 0134.",
        "Let me know if you want the 40% student discount.",
        "I hope this helps, but pets travel in heated kennels.",
        "The second passage describes heated kennels for pets.",
        "Here are the steps, which require a signed waiver.",
        "Switching to Seajet is easy.",
        "I can also share that pets travel in heated kennels.",
        "I checked the documents and changes are free.",
        "\n## Your 60-day guarantee\nBags may weigh up to 23 kg.",
        "\n- **Heated pet kennels**\n- Bags may weigh up to 23 kg.",
        "\nPets travel in heated kennels on these routes:",
    ],
)
def test_a_claim_dressed_as_manner_is_flagged(addition):
    assert len(flagged(f"{FACT} {addition}")) == 1


BY_ROW = """Here's a quick comparison:

| Tier | Monthly fee | Capacity | Help channel | Audit logs |
|:--|--:|---|---|---|
| **Starter** | $8 | 20 GB | Email | ❌ |
| **Team** | $30 | 2,000 GB | Phone | ✅ |
"""
BY_COLUMN = (
    "Aspect | Starter | Team\n--- | --- | ---\nPricing | $8/month | $30/month\nSpace | 20 GB | 2 TB\nSeats | N/A | —"
)


@pytest.mark.parametrize(
    ("table", "old", "new", "doubted"),
    [
        (BY_ROW, "", "", []),
        (BY_COLUMN, "", "", []),
        (BY_ROW, "$30", "$35", ["Team, Monthly fee: $35"]),
        (BY_ROW, "$8", "$30", ["Starter, Monthly fee: $30"]),
        (BY_ROW, "20 GB", "20 TB", ["Starter, Capacity: 20 TB"]),
        (BY_ROW, "Phone", "Dedicated manager", ["Team, Help channel: Dedicated manager"]),
        (BY_ROW, "Email", "Phone", ["Starter, Help channel: Phone"]),
        (BY_ROW, "❌", "Yes", ["Starter, Audit logs: Yes"]),
        (BY_ROW, "✅", "No", ["Team, Audit logs: No"]),
        (BY_ROW, "✅ |", "✅ |\n| Galaxy | $30 |", ["Galaxy, Monthly fee: $30"]),
        (BY_COLUMN, "20 GB", "2 TB", ["Space, Starter: 2 TB"]),
        (BY_COLUMN, "—", "Unlimited", ["Seats, Team: Unlimited"]),
    ],
)
def test_tables_are_checked_cell_by_cell(table, old, new, doubted):
    assert flagged(table.replace(old, new), "Compare the plans") == doubted


@pytest.mark.parametrize(("first", "second", "doubted"), [(4, 9, False), (9, 4, True)])
def test_figures_of_one_sentence_go_to_their_rows_in_order(first, second, doubted):
    context = {"a": "Sales were 4,000 kg in 2021 and 9,000 kg in 2022."}
    table = f"| Year | Sales (kg) |\n| - | - |\n| 2021 | {first},000 |\n| 2022 | {second},000 |"
    claims = LocalJudge().judge(JudgeInput(None, table, context)).claims
    assert [claim.verdict for claim in claims] == ["contradicted" if doubted else "supported"] * 2


@pytest.mark.parametrize(
    ("sentence", "right", "wrong"),
    [
        ("The crossing takes {}.", ["1.5 hours", "an hour and a half", "1 hour 30 minutes"], ["2 hours", "90 hours"]),
        ("{}", ["1.5 hours"], ["2.5 hours"]),
        ("The crossing is {} long.", ["about 25 miles", "40,000 m", "40 km (24.9 miles)"], ["40 miles", "23 miles"]),
        ("Bags may weigh up to {}.", ["50.7 lb", "about 50 pounds"], ["23 pounds", "60 lb", "24 kg"]),
        ("Tickets can be changed within {} of booking.", ["two weeks"], ["three weeks", "14 weeks"]),
        ("The cabin is kept at {}.", ["68°F", "68 degrees Fahrenheit"], ["20°F", "72°F"]),
        ("{} of sailings were on time.", ["87.2%", "87 percent"], ["8.72%", "0.872%", "88%"]),
        ("The operator earned {}.", ["$3,500,000", "$3.5M"], ["$350,000", "$3.5B", "$3.5 billion"]),
    ],
)
def test_only_a_right_conversion_is_supported(sentence, right, wrong):
    question = "How long does the ferry take?"
    assert [amount for amount in right + wrong if flagged(sentence.format(amount), question)] == wrong


@pytest.mark.parametrize(
    ("answer", "reference", "correct"),
    [
        ("The pass rate was 41.7%.", "0.417", True),
        ("It is 0.417.", "41.7%", True),
        ("The pass rate was 4.17%.", "0.417", False),
        ("The pass rate was 0.417%.", "41.7%", False),
        ("The pass rate was 100%.", "1", False),
        ("It takes 3 hours.", "180 minutes", True),
        ("It takes 4 hours.", "180 minutes", False),
        ("It is 5 miles away.", "5 km", False),
        ("It is 5 km (3.1 miles) away.", "5 km", True),
    ],
)
def test_correctness_converts_units(answer, reference, correct):
    assert (answer_correctness("What is it?", answer, [reference]) >= 0.5) == correct


def test_an_unfinished_answer_is_judged_and_an_empty_one_says_why_not(tmp_path):
    answers = ["```Pets travel in kennels.", "Sure.\nPets travel in kennels on these routes:", "Happy to help!"]
    rows = [{"question": f"Pets {n}?", "answer": answer, "contexts": [FACT]} for n, answer in enumerate(answers)]
    (tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
    (config,) = evaluate(tmp_path / "rows.jsonl").summary.configs.values()
    assert (config.metrics["faithfulness"].value, config.metrics["faithfulness"].n) == (0, 2)
    assert config.judge.not_evaluable == {"the answer makes no claim that could be checked": 1}
    assert not [line for line in config.skipped_checks if "needs context text" in line]
