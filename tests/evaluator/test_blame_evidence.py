"""Blame and what-ifs claim no more than the traces show, after re-indexing or with lists missing."""

import re

import pytest

from ragtrace_evaluator import evaluate
from support import cli, write_lines

QUOTE = "Ferries to the island leave from the north pier at nine."
GOLDEN = [{"id": f"q{n}", "reference_texts": [QUOTE], "expected_behavior": "answer"} for n in range(4)]


def run(index, reranked="axbc", size=3, answer=QUOTE, suffix="", without=()):
    """Each letter is a chunk, and x holds the quote. A suffix stands for chunks that were cut differently."""

    def chunks(letters):
        texts = {c: QUOTE if c == "x" else f"Timetable {c} lists buses only." for c in letters}
        return [{"chunk_id": f"{index}-{c}", "text": text + suffix} for c, text in texts.items()]

    lists = {"retrieved": "abcx", "reranked": reranked, "context": reranked[:size]}
    trace = {f"{name}_chunks": chunks(letters) for name, letters in lists.items() if name not in without}
    cited = [f"{index}-x"] * ("x" in lists["context"])
    return [trace | {"query_id": case["id"], "answer": answer, "citations": cited} for case in GOLDEN]


def blamed(new):
    evaluation = evaluate(new, baseline=run("old"), golden=GOLDEN, judge="none")
    return evaluation.summary.comparison.new_failures, next(evaluation.cases()).blame


@pytest.mark.parametrize("suffix", ["", " See the next page."], ids=["renamed", "rechunked"])
@pytest.mark.parametrize(("change", "stage"), [({"size": 1}, "context"), ({"answer": "I don't know."}, "behavior")])
def test_a_new_index_is_not_blamed_for_a_later_change(suffix, change, stage):
    failures, blame = blamed(run("new", suffix=suffix, **change))
    assert (failures, blame.or_undo) == ({stage: 4}, ())


def test_a_new_reranker_is_convicted_on_renamed_chunks_and_suspected_on_new_ones():
    failures, blame = blamed(run("new", "abcx"))
    assert (failures, blame.unsure) == ({"rerank": 4}, False)
    _, blame = blamed(run("new", "abcx", suffix=" See the next page."))
    assert blame.unsure
    assert "reranker may have changed" in blame.why


@pytest.mark.parametrize("without", [("reranked",), ("retrieved", "reranked")])
def test_a_reranker_that_is_no_longer_traced_is_not_said_to_be_gone(without):
    baseline = run("old", "cxab")
    new = run("old", "cxab", size=1, without=without)
    assert evaluate(new, baseline=baseline, golden=GOLDEN).summary.comparison.new_failures == {"context": 4}


def what_if(traces):
    return evaluate(traces, golden=GOLDEN, judge="none").summary.configs["default"].what_if.best


def test_the_what_if_starts_from_the_context_that_the_failing_cases_had():
    assert what_if(run("a", size=1)[:1] + run("a")[1:]).startswith("2 chunks instead of 1 would bring")


def test_a_lane_that_could_not_be_read_is_not_said_to_be_of_no_help():
    lanes = [{"name": "words", "chunks": ["a-a", "a-b"]}, {"name": "dense", "chunks": ["a-x"]}]
    traces = [trace | {"lanes": lanes} for trace in run("a", "abc", without=("retrieved",))]
    assert "could not be checked" in what_if(traces)


def test_one_case_gets_no_interval():
    traces = [{"config_id": name, "query_id": "q", "latency_ms": {"end_to_end": 7}} for name in "ab"]
    output = cli("score", write_lines("run.jsonl", traces), "--rank-by", "p95_latency_ms").stdout
    assert "7 ms" in output
    assert not re.search(r"\d( ms)? to \d", output)


@pytest.mark.parametrize(("version", "stage"), [("one", "retrieval"), ("two", "rerank")])
def test_the_rerankers_version_settles_the_blame_after_rechunking(version, stage):
    old = [trace | {"versions": {"reranker": "one"}} for trace in run("old")]
    new = [trace | {"versions": {"reranker": version}} for trace in run("new", "abcx", suffix=" See the next page.")]
    blame = next(evaluate(new, baseline=old, golden=GOLDEN, judge="none").cases()).blame
    assert (blame.stage, blame.unsure) == (stage, False)


def test_a_cause_claims_no_lost_evidence_where_all_arrived():
    golden = [{"id": "q", "expected_chunk_ids": ["a"], "must_not_contain": ["Mars"]}]

    def run(context, answer):
        return [{"query_id": "q", "retrieved_chunks": ["a", "b"], "context_chunks": context, "answer": answer}]

    found = evaluate(run(["a"], "On Mars."), baseline=run(["a", "b"], "Here."), golden=golden)
    [culprit] = found.summary.comparison.culprits
    assert culprit.part == "context size"
    assert "lost no known evidence" in culprit.text and "restore" not in culprit.text
