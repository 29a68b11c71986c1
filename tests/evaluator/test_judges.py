"""How judges are used, calibrated and extended. The local judge's own quality has a file of its own."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

from ragtrace_evaluator import CheckedClaim, InputError, Judge, Judgement, evaluate
from support import cli, read_lines, refused, write_lines

CONTEXT = [{"chunk_id": "a", "text": "The ferry leaves Pier Four every 40 minutes. Bicycles travel free."}]
GOOD = {"query_id": "good", "context_chunks": CONTEXT, "answer": "The ferry leaves Pier Four every 40 minutes [1]."}
BAD = GOOD | {"query_id": "bad", "answer": "The ferry leaves Pier Four every 90 minutes [1]."}


class Scripted(Judge):
    """Reads its score from the answer."""

    name = "scripted/1"

    def judge(self, item):
        score = float(item.answer.split()[0])
        claims = [CheckedClaim(item.answer, "unsupported" if score >= 0.5 else "supported")]
        return Judgement(claims, {"hallucination_risk": score, "answer_correctness": score})


def stages(evaluation):
    return [case.first_failed_stage for case in evaluation.cases()]


def test_the_local_judge_is_the_default_and_advises_until_a_gate_names_it():
    advised = evaluate([GOOD, BAD], out=".")
    assert (advised.metrics()["faithfulness"], advised.metrics()["hallucination_rate"], stages(advised)) == (
        0.5,
        0.5,
        ["pass"] * 2,
    )
    assert [item.id for item in advised.summary.configs["default"].judge.review] == ["bad"]
    assert "every 90 minutes" in Path("report.md").read_text(encoding="utf-8")
    assert stages(evaluate([GOOD, BAD], gate={"faithfulness": 0.9})) == ["pass", "faithfulness"]
    assert evaluate([GOOD, BAD], judge="none").metrics()["faithfulness"] is None


def test_correctness_fails_a_case_only_under_its_gate():
    golden = [{"id": name, "question": "How often?", "expected_answer": "every 40 minutes"} for name in ("good", "bad")]
    assert stages(evaluate([GOOD, BAD], golden=golden)) == ["pass", "pass"]
    assert stages(evaluate([GOOD, BAD], golden=golden, gate={"answer_correctness": 0.9})) == ["pass", "correctness"]


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"context_chunks": None}, "does not record the context"),
        ({"context_chunks": ["a"]}, "not captured"),
        ({"context_chunks": [*CONTEXT, "b"]}, "missing"),
        ({"altered": {"answer": "masked"}}, "answer was masked"),
        ({"altered": {"answer": "cut"}}, "answer was cut"),
        (
            {
                "altered": {"context_chunks": "masked"},
                "context_chunks": [CONTEXT[0] | {"text_hash": "sha256:" + "0" * 64}],
            },
            "masked",
        ),
        ({"retrieved_chunks": ["b"]}, "inadmissible"),
    ],
)
def test_what_is_not_whole_is_not_evaluable_and_says_why(changes, reason):
    evaluation = evaluate([BAD | changes])
    [case] = evaluation.cases()
    assert case.metrics["faithfulness"] is None
    assert reason in case.not_judged
    assert evaluation.summary.configs["default"].judge.not_evaluable == {case.not_judged: 1}


def test_the_corpus_gives_the_text_when_its_hash_is_the_traces():
    from ragtrace_exporters.contract import text_hash

    traces = [
        BAD | {"context_chunks": [{"chunk_id": "a", "text_hash": text_hash(text)}]}
        for text in (CONTEXT[0]["text"], "old")
    ]
    assert [case.metrics["faithfulness"] for case in evaluate(traces, corpus=CONTEXT).cases()] == [0, None]


def test_a_refusal_is_its_own_outcome_and_an_empty_context_supports_nothing():
    found = evaluate([GOOD | {"answer": "I don't know."}, GOOD | {"context_chunks": []}])
    assert [case.metrics["faithfulness"] for case in found.cases()] == [None, 0]
    assert found.summary.configs["default"].judge.not_applicable == 1


def test_failures_stand_beside_the_mean_and_sink_the_gate():
    traces = [GOOD | {"answer": answer} for answer in ["0.1 fine"] * 8 + ["broken", "7 out of range", "I don't know."]]
    evaluation = evaluate(traces, judge=Scripted(), gate={"faithfulness": 0.9})
    found = evaluation.summary.configs["default"].metrics["faithfulness"]
    assert (found.value, found.n, found.failed, found.not_applicable) == (1, 8, 2, 1)
    assert (evaluation.decision, evaluation.summary.reasons) == (
        "FAIL",
        ["faithfulness could be measured for only 8 of 10 cases"],
    )
    assert (
        evaluate(traces, judge=Scripted(), gate={"faithfulness": {"min": 0.9, "min_coverage": 0.8}}).decision == "PASS"
    )


def test_the_ledger_and_the_judge_are_not_compared_silently():
    ledger = GOOD | {"claims": [{"text": "Free bicycles.", "citation_id": "a", "support_phrases": ["travel free"]}]}
    assert "not comparable" in evaluate([GOOD], baseline=[ledger]).summary.warnings[0]


@pytest.fixture
def scripted():
    Path("my_judge.py").write_text("from ragtrace_evaluator import *\n" + __import__("inspect").getsource(Scripted))
    return "--judge", "my_judge:Scripted"


def test_calibrate_then_score(scripted):
    labelled = [(0.1, 0), (0.2, 0), (0.55, 0), (0.6, 0), (0.75, 1), (0.8, 1), (0.9, 1), (0.3, 1)]
    with open("labels.csv", "w", newline="") as file:
        rows = [(n, "Why?", "Because.", f"{score} x", label) for n, (score, label) in enumerate(labelled)]
        csv.writer(file).writerows([("id", "question", "reference_answer", "model_answer", "human_label"), *rows])
    result = cli("calibrate", "labels.csv", *scripted)
    found = json.loads(Path("calibration.json").read_text())
    assert (result.exit_code, found["metric"], found["threshold"]) == (0, "answer_correctness", pytest.approx(0.675))
    assert list(found["default"].values()) == [0.5, 5 / 8, 0.25, 3, 2, 1, 2]
    assert (found["best"]["agreement"], found["best"]["kappa"]) == (7 / 8, 0.75)
    assert [item["id"] for item in found["disagreements"]] == ["7"]

    traces = write_lines("t.jsonl", [{"query_id": n, "answer": f"{score} x"} for n, score in enumerate((0.6, 0.7))])
    golden = write_lines("g.jsonl", [{"id": n, "expected_answer": "x"} for n in range(2)])
    result = cli("score", traces, "--golden", golden, "--calibration", "calibration.json", *scripted, "--out", ".")
    assert [case["first_failed_stage"] for case in read_lines(Path("cases.jsonl"))] == ["correctness", "pass"]
    assert "correct_rate, less the judge's bias" in result.stdout
    refused(cli("score", traces, "--calibration", "calibration.json"), "scripted/1", "local/")


@pytest.mark.parametrize(
    ("rows", "word"),
    [
        ([{"answer": "a", "label": 1}], "labelled bad"),
        ([{"answer": "a", "label": "maybe"}], "line 1"),
        ([{"answer": "a", "label": n} for n in (0, 1)], "contexts"),
    ],
)
def test_bad_labels(rows, word):
    refused(cli("calibrate", write_lines("labels.jsonl", rows)), word)


def test_the_corrected_interval_covers_where_the_raw_rate_is_biased():
    from ragtrace_evaluator.judge.calibration import Calibration, fit

    rng, runs, covered, raw_covered = np.random.default_rng(0), 400, 0, 0

    def sample(n):
        truth = rng.random(n) < 0.2
        return rng.normal(np.where(truth, 0.7, 0.45), 0.15).clip(0, 1), truth

    for _ in range(runs):
        default, best, held_out = fit(*sample(100))
        scores, _ = sample(2000)
        calibration = Calibration(1, "j", "hallucination_risk", 100, 0, best.threshold, default, best, held_out, [])
        _, (low, high) = calibration.corrected(int((scores >= 0.5).sum()), len(scores))
        covered += low <= 0.2 <= high
        raw_covered += abs((scores >= 0.5).mean() - 0.2) < 0.02
    print(f"covered: {covered} of {runs}")
    assert covered >= 0.93 * runs
    assert raw_covered == 0


@pytest.mark.parametrize(("layout", "name"), [("ragas", "out.jsonl"), ("ragas", "out.csv"), ("deepeval", "out.json")])
def test_an_export_can_be_scored_again_on_its_own(layout, name):
    golden = write_lines(
        "g.jsonl",
        [
            {"id": n, "question": f"{n}?", "expected_answer": "40 minutes", "expected_chunk_ids": ["a"]}
            for n in ("good", "bad")
        ],
    )
    traces, corpus = (
        write_lines("t.jsonl", [row | {"retrieved_chunks": ["a"]} for row in (GOOD, BAD)]),
        write_lines("c.jsonl", CONTEXT),
    )
    assert (
        cli("export", traces, "--golden", golden, "--corpus", corpus, "--layout", layout, "--out", name).exit_code == 0
    )
    again, first = evaluate(name).metrics(), evaluate(traces, golden=golden).metrics()
    assert [again[m] for m in ("faithfulness", "answer_correctness", "context_recall")] == [
        0.5,
        first["answer_correctness"],
        1,
    ]


def test_the_langsmith_layout_and_unknown_judges():
    cli("export", write_lines("t.jsonl", [GOOD | {"question": "Why?"}]), "--layout", "langsmith", "--out", "out.jsonl")
    [row] = read_lines(Path("out.jsonl"))
    assert (row["inputs"], row["outputs"], row["metadata"]["answer"]) == (
        {"question": "Why?"},
        {"answer": None},
        GOOD["answer"],
    )
    with pytest.raises(InputError, match="'local'"):
        evaluate([GOOD], judge="locl")
