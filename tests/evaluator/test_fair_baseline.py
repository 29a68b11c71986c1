"""A baseline that cannot be measured fairly never makes a candidate look good."""

import hashlib
from pathlib import Path

import pytest

from ragtrace_evaluator import InputError, evaluate
from support import cli, refused, write_lines

N = 40
GATE = {"max_regression": {"pass_rate": 0.02}}


def passage(n):
    return f"Locker {n} opens with code {n * 7} on floor {n * 3} of wing {n * 11}."


def corpus(build, **more):
    return [{"chunk_id": f"{build}{n}", "text": passage(n), **more} for n in range(N + 1)]


def golden(**labels):
    return [{"id": str(n), "reference_texts": [passage(n)], **labels} for n in range(N)]


def run(build, wrong=(), config=None, **chunk):
    def trace(n):
        chunks = [{"chunk_id": f"{build}{N if n in wrong else n}", **chunk}]
        return {"query_id": str(n), "config_id": config, "retrieved_chunks": chunks, "context_chunks": chunks}

    return [trace(n) | {"answer": "Yes.", "latency_ms": {"end_to_end": 5}} for n in range(N)]


def score(candidate, baseline, **options):
    return evaluate(candidate, baseline=baseline, **{"golden": golden(), "gate": GATE, "judge": "none"} | options)


def counts(found):
    comparison = found.summary.comparison
    return comparison.improved, comparison.regressed, comparison.unchanged, comparison.not_comparable


def hashed(traces, text):
    for n, trace in enumerate(traces):
        trace["context_chunks"][0]["text_hash"] = "sha256:" + hashlib.sha256(text(n).encode()).hexdigest()
    return traces


@pytest.mark.parametrize(
    ("baseline", "old", "new", "build"),
    [
        (run("old"), corpus("old"), corpus("new"), "new"),
        (run("old"), corpus("old"), corpus("new") + corpus("old", current=False), "new"),
        (run("c", version="1"), corpus("c", version="1"), corpus("c", version="2"), "c"),
        (
            hashed(run("c"), lambda n: passage(n) + " Old."),
            [row | {"text": row["text"] + " Old."} for row in corpus("c")],
            corpus("c"),
            "c",
        ),
    ],
    ids=["unknown", "stale", "version", "hash"],
)
def test_a_reindexed_baseline_is_not_compared_until_it_has_its_own_corpus(baseline, old, new, build):
    worse = run(build, wrong=range(10))
    blind = score(worse, baseline, corpus=new)
    assert (blind.decision, counts(blind)) == ("FAIL", (0, 0, 0, N))
    assert "--baseline-corpus" in blind.summary.reasons[0]
    assert {case.change for case in blind.cases()} == {None}
    assert blind.summary.comparison.metrics["p50_latency_ms"].n == N
    assert "--baseline-corpus" in " ".join(score(worse, baseline, corpus=new, gate=None).summary.warnings)

    fair = score(worse, baseline, corpus=new, baseline_corpus=old)
    assert (fair.decision, counts(fair)) == ("FAIL", (0, 10, 30, 0))
    assert fair.summary.comparison.metrics["pass_rate"].delta == -0.25
    assert score(run(build), baseline, corpus=new, baseline_corpus=old).decision == "PASS"
    assert score(worse, baseline, corpus=new, baseline_corpus=new).decision == "FAIL"


def test_a_few_pairs_that_are_left_out_cannot_hide_a_loss_or_pay_for_one():
    baseline = run("old")[:2] + run("c")[2:]
    for wrong in ([0, 1], [7, 8]):
        found = score(run("c", wrong), baseline, corpus=corpus("c"))
        assert (found.decision, found.summary.comparison.improved) == ("FAIL", 0)
        assert "--baseline-corpus" in found.summary.reasons[0]
    assert score(run("c"), baseline, corpus=corpus("c")).decision == "PASS"


def test_a_fix_of_stale_chunks_counts_once_the_corpus_is_vouched_for():
    chunks, baseline = corpus("c") + corpus("old", current=False), run("old")[:6] + run("c")[6:]
    fixed = score(run("c"), baseline, corpus=chunks, baseline_corpus=chunks)
    assert (fixed.decision, counts(fixed)) == ("PASS", (6, 0, 34, 0))
    assert counts(score(baseline, baseline, corpus=chunks)) == (0, 0, N, 0)


def test_a_corpus_that_fits_neither_side_does_not_make_them_equal():
    assert score(run("c", range(10)), run("c"), corpus=corpus("other")).decision == "FAIL"


def test_one_foreign_run_among_repeats_is_enough():
    assert counts(score(run("c"), run("c") + run("old")[:4], corpus=corpus("c"))) == (0, 0, 36, 4)


def test_labels_that_died_for_the_candidate_alone_are_no_gain():
    cases = [{"id": str(n), "expected_chunk_ids": [f"c{n}", "gone"]} for n in range(N)]
    old = [*corpus("c"), {"chunk_id": "gone"}]
    found = score(run("c"), run("c"), golden=cases, corpus=corpus("c"), baseline_corpus=old)
    assert (found.decision, counts(found)) == ("FAIL", (0, 0, 0, N))
    assert "labels are gone" in found.summary.reasons[0]


def test_a_baseline_without_traces_or_text_is_not_beaten():
    assert counts(score(run("c"), run("c")[:10], corpus=corpus("c"))) == (0, 0, 10, 30)
    assert score(run("c", [5]), run("c")[2:], corpus=corpus("c")).decision == "FAIL"
    textless = score(run("c", text=passage(0)), run("c"))
    assert (textless.decision, counts(textless)) == ("FAIL", (0, 0, 0, N))


def test_required_versions_are_asked_of_the_candidate_alone():
    worse = [trace | {"versions": {"index": "2"}} for trace in run("c", range(10))]
    found = score(worse, run("c"), corpus=corpus("c"), required_versions=["index"])
    assert (found.decision, counts(found)) == ("FAIL", (0, 10, 30, 0))


def test_the_flag_and_the_config_file_serve_a_baseline_that_is_a_config():
    write_lines("t.jsonl", run("old", config="v1") + run("new", range(10), config="v2"))
    write_lines("g.jsonl", golden()), write_lines("old.jsonl", corpus("old")), write_lines("new.jsonl", corpus("new"))
    flags = ("score", "t.jsonl", "--golden", "g.jsonl", "--corpus", "new.jsonl", "--baseline", "v1")
    assert "10 regressed" in cli(*flags, "--baseline-corpus", "old.jsonl").stdout
    refused(cli(*flags[:6], "--baseline-corpus", "old.jsonl"), "give --baseline too")
    refused(cli(*flags[:4], *flags[6:], "--baseline-corpus", "old.jsonl"), "give --corpus too")
    Path("ragtrace.yaml").write_text("baseline_corpus: old.jsonl\n")
    assert "10 regressed" in cli(*flags).stdout


def test_a_canary_is_not_held_against_a_control_of_another_corpus():
    traces = run("old", config="v1") * 5 + (run("new", config="v2")[:30] + run("lost", config="v2")[30:]) * 5
    write_lines("t.jsonl", [trace | {"timestamp": 1_780_000_000 + n % 200} for n, trace in enumerate(traces)])
    write_lines("old.jsonl", corpus("old")), write_lines("new.jsonl", corpus("new")), write_lines("gate.json", [GATE])
    flags = ("monitor", "t.jsonl", "--corpus", "new.jsonl", "--baseline", "v1", "--gate", "gate.json")
    blind = cli(*flags)
    assert (blind.exit_code, "--baseline-corpus" in blind.stdout) == (3, True)
    assert cli(*flags, "--baseline-corpus", "old.jsonl").exit_code == 1


def test_repeated_corpus_files_are_merged():
    first, second = write_lines("a.jsonl", corpus("c")[:25]), write_lines("b.jsonl", corpus("c")[20:])
    assert evaluate(run("c"), corpus=[first, second]).metrics()["admissible_rate"] == 1
    write_lines("g.jsonl", [{"id": "1", "question": "q", "expected_chunk_ids": ["c1", "c30"]}])
    assert cli("check", "g.jsonl", "--corpus", first, "--corpus", second).exit_code == 0
    assert cli("check", "g.jsonl", "--corpus", second).exit_code == 1
    with pytest.raises(InputError, match=r"c.jsonl, line 1.*'c1'.*another text"):
        evaluate(run("c"), corpus=[first, write_lines("c.jsonl", [{"chunk_id": "c1", "text": "Other."}])])


@pytest.mark.parametrize("flag", ["--golden", "--baseline", "--gate", "--answer-schema"])
def test_a_repeated_input_is_not_dropped(flag):
    refused(cli("score", write_lines("t.jsonl", run("c")), flag, "a", f"{flag}=b"), flag, "more than once")


@pytest.mark.parametrize("dropped", [["context_chunks"], ["context_chunks", "retrieved_chunks"], ["citations"]])
def test_a_candidate_that_records_less_does_not_pass_as_unchanged(dropped):
    golden = [{"id": n, "expected_chunk_ids": ["c"], "must_cite": ["c"]} for n in range(12)]
    whole = {"retrieved_chunks": ["a", "c"], "context_chunks": ["a", "c"], "citations": ["c"], "answer": "Yes."}

    def decision(line):
        before, after = ([{"query_id": n, **fields} for n in range(12)] for fields in (whole, line))
        return evaluate(after, baseline=before, golden=golden, gate={"max_regression": {"pass_rate": 0.02}}).decision

    assert decision(whole) == "PASS"
    assert decision({key: value for key, value in whole.items() if key not in dropped}) == "FAIL"


def test_a_gate_without_labels_says_that_changed_answers_were_not_checked():
    def run(text):
        return [{"question": "How much leave?", "context_chunks": [{"chunk_id": text, "text": text}], "answer": text}]

    def warned(text):
        found = evaluate(run(text), baseline=run("Staff get 24 days."), gate={"max_regression": {"pass_rate": 0.02}})
        assert found.decision == "PASS"
        return any("no label checked" in warning for warning in found.summary.warnings)

    assert warned("The canteen opens at noon.")
    assert not warned("Staff get 24 days.")
