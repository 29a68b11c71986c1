"""Files as other tools write them, read with no flags. Each shape follows the tool's source or manual."""

import csv
import json
import sys
from pathlib import Path

import pytest
import pytrec_eval

from support import cli, read_lines, refused, write_lines

ASKED, SAID = "When does the ferry leave?", "The ferry leaves at six."
RIGHT = "The ferry leaves the north pier at six every morning."
WRONG = "Bicycles may be parked behind the ticket office for free."
RANKED = [{"chunk_id": "w", "text": WRONG}, {"chunk_id": "r", "text": RIGHT}]


def save(name, content):
    Path(name).write_text(content if isinstance(content, str) else json.dumps(content, indent=1), encoding="utf-8")
    return name


def table(name, rows):
    with open(name, "w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    return name


class Scored:
    def __init__(self, *arguments):
        result = cli("score", *arguments, "--out", "out")
        assert result.exit_code in (0, 1), result.output
        self.summary = json.loads(Path("out/summary.json").read_text("utf-8"))
        self.cases = read_lines(Path("out/cases.jsonl"))
        self.warnings = " ".join(self.summary["warnings"])

    def __getitem__(self, metric):
        [config] = self.summary["configs"].values()
        return config["metrics"].get(metric, {}).get("value")

    def column(self, key):
        return [case.get(key) for case in self.cases]


def against(golden, *flags):
    traces = write_lines("traces.jsonl", [{"question": ASKED, "retrieved_chunks": RANKED, "answer": SAID}])
    return Scored(traces, "--golden", golden, *flags)


def text(words):
    return {"content": [{"text": words}]}


def test_beir_scores_as_trec_eval_and_finds_its_questions_one_folder_up():
    qrels = {"1": {"a": 2, "b": 1, "c": 0}, "2": {"007": 1}}
    run = {"1": ["c", "b", "x"], "2": ["7", "a", "007"]}
    Path("set/qrels").mkdir(parents=True)
    lines = ["query-id\tcorpus-id\tscore", "1\ta\t2", "2\t007\t1", "1\tb\t1", "1\tc\t0"]
    save("set/qrels/dev.tsv", "\n".join(lines))
    write_lines("set/queries.jsonl", [{"_id": name, "text": f"Why {name}?", "metadata": {}} for name in "321"])
    corpus = write_lines("set/corpus.jsonl", [{"_id": n, "title": "", "text": n} for n in [*"abcx7", "007"]])
    traces = write_lines("t.jsonl", [{"question": f"Why {q}?", "retrieved_chunks": ids} for q, ids in run.items()])
    scored = Scored(traces, "--golden", "set/qrels/dev.tsv", "--corpus", corpus, "--metrics", "ndcg_linear@5,recall@5")
    scores = {query: {name: -float(rank) for rank, name in enumerate(ids)} for query, ids in run.items()}
    truth = pytrec_eval.RelevanceEvaluator(qrels, {"ndcg_cut.5", "recall.5"}).evaluate(scores).values()
    assert scored["ndcg_linear@5"] == pytest.approx(sum(one["ndcg_cut_5"] for one in truth) / 2, abs=1e-4)
    assert scored["recall@5"] == sum(one["recall_5"] for one in truth) / 2


@pytest.mark.parametrize(
    "row, words", [("q\tb\thigh", "not a number"), ("q\ta\t2", "second score"), ("q\t\t1", "fill")]
)
def test_a_bad_judgement_is_named(row, words):
    refused(cli("check", save("dev.tsv", f"query-id\tcorpus-id\tscore\nq\ta\t1\n{row}\n")), "dev.tsv, line 3", words)


TEST_SETS = {
    "old_ragas.csv": [{"question": ASKED, "contexts": [RIGHT], "ground_truth": "At six.", "evolution_type": "simple"}],
    "ragas.csv": [{"user_input": ASKED, "reference_contexts": [f"<1-hop>\n\n{RIGHT}"], "reference": "At six."}],
    "pairs.json": {"queries": {"u": ASKED}, "corpus": {"r": RIGHT}, "relevant_docs": {"u": ["r"]}, "mode": "text"},
    "labelled.json": {
        "examples": [{"query": ASKED, "query_by": None, "reference_contexts": [RIGHT], "reference_answer": ""}]
    },
    "bedrock.jsonl": [{"conversationTurns": [{"prompt": text(ASKED), "referenceContexts": [text(RIGHT)]}]}],
    "azure.jsonl": [{"query": ASKED, "retrieval_ground_truth": [{"document_id": "r", "query_relevance_label": 3}]}],
}


def written(name, content):
    return {".csv": table, ".json": save, ".jsonl": write_lines}[Path(name).suffix](name, content)


@pytest.mark.parametrize("name", TEST_SETS)
def test_a_test_set_labels_the_second_passage(name):
    scored = against(written(name, TEST_SETS[name]))
    assert (scored["recall@5"], scored["mrr@5"], scored["pass_rate"]) == (1, 0.5, 1)
    assert cli("check", name).exit_code == 0


@pytest.mark.parametrize("name", ["old_ragas.csv", "pairs.json", "bedrock.jsonl"])
def test_a_test_set_is_not_taken_for_results(name):
    refused(cli("score", written(name, TEST_SETS[name])), name, "--golden")


def test_llamaindex_pairs_are_their_own_corpus():
    assert cli("check", save("p.json", TEST_SETS["pairs.json"]), "--corpus", "p.json").exit_code == 0
    result = cli("check", save("p.json", TEST_SETS["pairs.json"] | {"corpus": {"w": WRONG}}), "--corpus", "p.json")
    assert result.exit_code == 1 and "corpus" in result.output


def test_the_placeholder_of_old_ragas_is_no_reference():
    row = TEST_SETS["old_ragas.csv"][0] | {"ground_truth": "The answer to given question is not present in context"}
    scored = against(table("set.csv", [row]))
    assert scored["answer_correctness"] is None and "no reference answer" in scored.warnings


def test_qrels_may_have_a_column_more():
    write_lines("queries.jsonl", [{"_id": "q", "text": ASKED}])
    assert against(save("dev.csv", "query-id,corpus-id,score,by\nq,r,1,a\nq,x,1,b"))["recall@5"] == 0.5


def test_what_old_ragas_retrieved_is_no_label():
    row = {"question": ASKED, "contexts": [WRONG], "answer": SAID, "ground_truth": "At six."}
    assert against(write_lines("run.jsonl", [row]))["mrr@5"] is None


def results(answer):
    found = {"retrievalResults": [{"name": "kb", "content": {"text": words}} for words in (WRONG, RIGHT)]}
    asked = {"prompt": text(ASKED), "referenceResponses": [text(SAID)]}
    output = {"text": answer, "retrievedPassages": found}
    case = {"input": ASKED, "actualOutput": answer, "expectedOutput": SAID, "retrievalContext": [WRONG, RIGHT]}
    cited = {"citations": [{"id": "ferry.md", "content": words} for words in (WRONG, RIGHT)]}
    reply = {"role": "assistant", "content": answer, "context": cited, "ground_truth": SAID}
    checks = [
        {"type": "factuality", "value": "{{answer}}"},
        {"type": "context-relevance", "contextTransform": "output.d"},
    ]
    evaluated = {
        "vars": {"query": ASKED, "answer": SAID},
        "testCase": {"assert": checks},
        "response": {"output": {"answer": answer, "d": [WRONG, RIGHT]}},
        "provider": {"id": "app"},
        "error": "Expected output to be factual",
        "failureReason": 1,
    }
    flat = {"inputs.query": ASKED, "inputs.ground_truth": SAID, "outputs.response": answer, "inputs.response": "Old."}
    return {
        "bedrock.jsonl": [{"conversationTurns": [asked | {"output": output}]}],
        "bedrock_job.jsonl": [{"conversationTurns": [{"inputRecord": asked, "output": output, "results": []}]}],
        "deepeval.json": {"testRunData": {"testCases": [case], "conversationalTestCases": []}},
        "azure.jsonl": [{"conversation": {"messages": [{"role": "user", "content": ASKED}, reply]}}],
        "azure.json": {"rows": [flat | {"outputs.context": [WRONG, RIGHT], "outputs.f1.f1_score": 1}], "metrics": {}},
        "promptfoo.json": {"evalId": "e", "results": {"version": 3, "results": [evaluated]}, "config": {}},
        "promptfoo.jsonl": [evaluated],
    }


@pytest.mark.parametrize("name", results(""))
def test_results_bring_their_answers_passages_and_labels(name):
    assert Scored(written(name, results("The ferry leaves at ten.")[name]))["answer_correctness"] == 0
    scored = Scored(written(name, results(SAID)[name]))
    assert (scored["answer_correctness"], scored["pass_rate"], len(scored.cases)) == (1, 1, 1)
    assert Scored(name, "--golden", write_lines("g.jsonl", [{"question": ASKED, "quote": RIGHT}]))["mrr@5"] == 0.5


@pytest.mark.parametrize("name", results(""))
def test_results_as_a_golden_set_give_only_their_labels(name):
    scored = against(written(name, results("The ferry leaves at ten.")[name]))
    assert (scored["answer_correctness"], scored["mrr@5"]) == (1, None)


def chat(role="role", user="user", assistant="assistant"):
    spoken = [
        (user, ASKED),
        (assistant, "Let me look."),
        (assistant, SAID),
        (user, "And bicycles?"),
        (assistant, WRONG),
    ]
    return [{role: who, "content": words} for who, words in [*spoken, (user, "Thanks!")]]


@pytest.mark.parametrize(
    "row",
    [
        {"conversation": {"messages": chat()}},
        {"scenario": "A trip", "turns": chat()},
        {"testCases": [], "conversationalTestCases": [{"name": "trip", "turns": chat()}]},
        {"user_input": chat("type", "human", "ai")},
        {
            "conversationTurns": [
                {"prompt": text(ASKED), "output": {"text": SAID}},
                {"prompt": text("And bicycles?"), "output": {"text": WRONG}},
                {"prompt": text("Thanks!")},
            ]
        },
    ],
)
def test_each_answered_turn_is_scored_and_the_rest_is_named(row):
    scored = Scored(write_lines("chats.jsonl", [row]))
    assert (scored.column("question"), scored.column("answer")) == ([ASKED, "And bicycles?"], [SAID, WRONG])
    assert "turn 3: a turn with no" in scored.warnings and "golden set" not in scored.warnings


def test_a_bad_record_is_named_or_skipped():
    write_lines("b.jsonl", [*results(SAID)["bedrock.jsonl"], {"conversationTurns": ["Hello"]}])
    refused(cli("score", "b.jsonl"), "b.jsonl, line 2", "conversationTurns", "list of objects")
    scored = Scored("b.jsonl", "--skip-bad-lines")
    assert len(scored.cases) == 1 and "1 bad line skipped" in scored.warnings


def test_a_trace_with_a_key_of_another_tool_stays_a_trace():
    row = {"query_id": "q", "question": ASKED, "answer": SAID, "messages": chat(), "vars": {"a": 1}}
    assert Scored(write_lines("t.jsonl", [row])).column("answer") == [SAID]


@pytest.mark.parametrize(
    "kind, value, passes",
    [
        ("contains", "six", 1),
        ("icontains", "seven", 0),
        ("not-contains", "six", 0),
        ("not-contains", "ten", 1),
        ("is-refusal", "", 0),
    ],
)
def test_promptfoo_assertions_are_labels_in_yaml_and_csv(kind, value, passes):
    config = {
        "prompts": ["{{topic}}"],
        "defaultTest": {"assert": [{"type": "llm-rubric", "value": "Is polite"}]},
        "tests": [{"vars": {"topic": ASKED}, "assert": [{"type": kind, "value": value}]}],
    }
    cell = f"{kind}: {value}".rstrip(": ")
    row = {"question": ASKED, "__expected1": "llm-rubric: Is polite", "__expected2": cell}
    for golden in save("promptfooconfig.yaml", config), table("tests.csv", [row]):
        scored = against(golden)
        assert scored["pass_rate"] == passes
        assert "'llm-rubric' is not checked" in scored.warnings


@pytest.mark.parametrize("cell, right", [(SAID, 1), ("similar(0.8): The ferry leaves at ten.", 0)])
def test_promptfoo_expects_a_reference_answer(cell, right):
    assert against(table("tests.csv", [{"question": ASKED, "__expected": cell}]))["answer_correctness"] == right


def test_promptfoo_tests_in_another_file_are_asked_for():
    refused(cli("check", save("c.yaml", "prompts: [a]\ntests: file://cases.csv")), "c.yaml", "cases.csv", "give that")


def test_each_promptfoo_provider_is_a_config_and_only_its_failure_is_an_error():
    [good] = results(SAID)["promptfoo.jsonl"]
    bad = good | {"provider": {"id": "app", "label": "new"}, "response": None, "error": "429", "failureReason": 2}
    configs = Scored(write_lines("r.jsonl", [good, bad])).summary["configs"]
    assert {name: config["metrics"]["error_rate"]["value"] for name, config in configs.items()} == {"app": 0, "new": 1}


def observation(name, kind, parent="root", **more):
    times = {"startTime": "2025-03-01T10:00:00Z", "endTime": "2025-03-01T10:00:02Z"}
    return {"id": name, "traceId": "t", "type": kind, "name": name, "parentObservationId": parent, **times, **more}


STEPS = [
    observation("root", "SPAN", None, input={"args": [], "kwargs": {"question": ASKED}}, output=SAID),
    observation("Qdrant", "RETRIEVER", output=[{"page_content": words, "metadata": {}} for words in (WRONG, RIGHT)]),
    observation(
        "llm", "GENERATION", input=[{"role": "user", "content": f"Use: {[WRONG, RIGHT]}"}], output=SAID, totalCost=0.25
    ),
]
TRACE = {"id": "t", "timestamp": "2025-03-01T10:00:00Z", "input": json.dumps({"query": ASKED}), "latency": "2"}
TRACE |= {"output": json.dumps(SAID), "projectId": "p"}
FLAT = [{"input": None, "totalCost": None} | step for step in STEPS[::-1]]
LANGFUSE = {
    "download.json": {"trace": TRACE, "observations": STEPS},
    "api.json": TRACE | {"observations": STEPS},
    "page.json": {"data": STEPS, "meta": {}},
    "blob.jsonl": STEPS[::-1],
    "table.csv": [step | {key: json.dumps(step[key]) for key in ("input", "output")} for step in FLAT],
}


@pytest.mark.parametrize("name", LANGFUSE)
def test_langfuse_exports_are_one_request(name):
    golden = write_lines("g.jsonl", [{"question": ASKED, "quote": RIGHT, "answer": SAID}])
    scored = Scored(written(name, LANGFUSE[name]), "--golden", golden)
    assert (scored["mrr@5"], scored["pass_rate"], scored["p95_latency_ms"], scored["cost_per_request_usd"]) == (
        0.5,
        1,
        2000,
        0.25,
    )
    assert scored.column("answer") == [SAID]


@pytest.mark.parametrize("prompt, recall", [(f"{WRONG}\n{RIGHT}", 1), (WRONG, 0), ("Not recorded", None)])
def test_the_context_of_a_langfuse_trace_is_what_its_prompt_holds(prompt, recall):
    save("t.json", {"trace": TRACE, "observations": [*STEPS[:2], STEPS[2] | {"input": prompt}]})
    scored = Scored("t.json", "--golden", write_lines("g.jsonl", [{"question": ASKED, "quote": RIGHT}]))
    assert (scored["recall@5"], scored["context_recall"]) == (1, recall)
    assert ("context is unknown" in scored.warnings) == (recall is None)


def test_a_langfuse_retriever_that_wraps_another_has_reranked():
    steps = [STEPS[1] | {"parentObservationId": "Compressor"}, observation("Compressor", "RETRIEVER", output=[WRONG])]
    save("t.json", {"trace": TRACE, "observations": [*steps, STEPS[2] | {"input": WRONG}]})
    scored = Scored("t.json", "--golden", write_lines("g.jsonl", [{"question": ASKED, "quote": RIGHT}]))
    assert (scored["recall@5"], scored["context_recall"]) == (1, 0)
    assert "rerank" in scored.cases[0]["first_failed_stage"]


def test_what_a_langfuse_trace_does_not_show_is_unknown_and_can_be_mapped():
    save("t.json", [TRACE | {"input": {"frage": ASKED}, "observations": ["an-id"], "totalCost": 0}])
    scored = Scored("t.json")
    assert "--column question=input.NAME" in scored.warnings and "retrieval is unknown" in scored.warnings
    assert scored["cost_per_request_usd"] is None
    assert Scored("t.json", "--column", "question=input.frage").column("question") == [ASKED]


def parquet(name, rows):
    import pyarrow.parquet

    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), name)
    return name


def test_parquet_holds_results_labels_and_corpora():
    row = {"user_input": ASKED, "retrieved_contexts": [WRONG, RIGHT], "reference_contexts": [RIGHT], "response": SAID}
    scored = Scored(parquet("run.parquet", [row | {"cost": float("nan")}]))
    assert (scored["mrr@5"], scored["cost_per_request_usd"]) == (0.5, None)
    cases = [{"question": ASKED, "relevance": {"r": 1, "w": None}}]
    assert against(parquet("g.parquet", cases), "--corpus", parquet("c.parquet", RANKED))["mrr@5"] == 0.5


def test_parquet_that_cannot_be_read_says_why(monkeypatch):
    whole = Path(parquet("g.parquet", [{"question": ASKED}])).read_bytes()
    Path("cut.parquet").write_bytes(whole[:-20])
    refused(cli("check", "cut.parquet"), "cut.parquet", "again")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    refused(cli("check", "g.parquet"), "pip install 'ragtrace-sdk[parquet]'")
