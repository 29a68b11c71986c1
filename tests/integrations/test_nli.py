"""The entailment judge, with real models from the Hugging Face hub."""

import pytest

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.judge.base import JudgeInput
from ragtrace_evaluator.judge.local import LocalJudge
from ragtrace_evaluator.judge.nli import Entailment, NliJudge

transformers = pytest.importorskip("transformers")

MODEL = "google/flan-t5-small"
CONTEXT = {
    "hr": "Full-time employees receive 12 days of paid annual leave. Contractors are not eligible for paid leave.",
    "it": "Laptops are replaced every 3 years. The help desk is in Paris.",
}
ANSWERS = [
    "Laptops are replaced every 3 years [it].",
    "Full-time employees receive 15 days of paid annual leave.",
    "Employees get a free gym membership.",
    "You will find the help desk in Paris [hr]. Annual leave is paid for full-time employees [hr].",
]
ITEMS = [JudgeInput("What are the rules?", answer, CONTEXT) for answer in ANSWERS]


@pytest.fixture(scope="module")
def judge():
    return NliJudge(MODEL)


def test_verdicts_and_citations(judge):
    judgements = judge.judge_batch(ITEMS)
    assert judge.name == f"nli:{MODEL}/2"
    assert [[(claim.verdict, claim.citation_holds) for claim in each.claims] for each in judgements] == [
        [("supported", True)],
        [("contradicted", False)],
        [("unsupported", False)],
        [("supported", False), ("supported", True)],
    ]
    assert [each.scores["hallucination_risk"] >= 0.5 for each in judgements] == [False, True, True, False]
    assert judgements[3].scores != LocalJudge().judge(ITEMS[3]).scores


def test_batching_changes_no_score(judge):
    for item, batched in zip(ITEMS, judge.judge_batch(ITEMS), strict=True):
        assert judge.judge(item).scores == pytest.approx(batched.scores, abs=1e-3)


def test_answers_that_the_model_has_no_part_in(judge):
    missing, empty, huge = judge.judge_batch(
        [
            JudgeInput(None, "12 days", None, expected_answers=("12 days",)),
            JudgeInput(None, "Leave is paid.", {}),
            JudgeInput(None, "word " * 20_000, CONTEXT),
        ]
    )
    assert (missing.claims, missing.scores) == (None, {"answer_correctness": 1.0})
    assert empty.scores == {"hallucination_risk": 1.0}
    assert huge.error


def test_a_failure_of_the_model_is_an_error_and_no_score(judge, monkeypatch):
    def fail(self, pairs):
        raise RuntimeError("out of memory\nand more")

    monkeypatch.setattr(Entailment, "doubts", fail)
    quoted, reworded = judge.judge_batch([ITEMS[0], ITEMS[3]])
    assert quoted.error is None
    assert (reworded.error, reworded.scores) == ("RuntimeError: out of memory", {})


@pytest.mark.parametrize("model", [MODEL, "facebook/bart-large-mnli"])
def test_both_kinds_of_model_tell_what_follows(model):
    premise = "The shop sells bread and closes at noon."
    follows, does_not = Entailment(model).doubts([(premise, "The shop sells bread."), (premise, "The shop is a bank.")])
    assert follows < 0 < does_not


def test_a_bad_model_is_one_clear_line(tmp_path):
    transformers.BertConfig().save_pretrained(tmp_path / "encoder")
    for name, words in (("", "needs a model"), ("./not/a/folder", "cannot load"), ("encoder", "no entailment label")):
        with pytest.raises(InputError, match=words) as raised:
            NliJudge(name)
        assert "\n" not in str(raised.value)
