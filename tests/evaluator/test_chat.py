"""Follow-up questions keep their conversation: in golden sets, replays, pairs, slices and judges."""

import csv
import json
from pathlib import Path

import pytest

from ragtrace_evaluator import evaluate
from support import cli, http_server, ids, read_lines, refused, write_lines

Q = "And for contractors?"


def about(topic, reply="It depends."):
    return [{"role": "user", "content": topic}, {"role": "assistant", "content": reply}]


GOLDEN = [
    {"id": "first", "question": "hours", "expected_chunk_ids": ["hours"]},
    {"id": "leave", "question": Q, "history": about("leave"), "expected_chunk_ids": ["leave"]},
    {"id": "pay", "question": Q, "history": about("pay"), "expected_chunk_ids": ["pay"]},
]
APP = """
def found(messages): return {"answer": "So.", "retrieved_chunks": [messages[0]["content"]]}
def named(session_id, message, chat_history): return found([*chat_history, {"content": message}])
def whole(messages, temperature=0): return found(messages)
def bare(question, **others): return found([{"content": question}])
"""
LIVE = [
    {"trace_id": case["id"], "question": case["question"], "history": case.get("history"), "answer": "So."}
    | {"retrieved_chunks": case["expected_chunk_ids"]}
    for case in GOLDEN
]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("chatting.py").write_text(APP)
    write_lines("golden.jsonl", GOLDEN)
    write_lines("live.jsonl", LIVE)


def replay(target, *more):
    result = cli("replay", target, "--out", "out.jsonl", *(more or ("--golden", "golden.jsonl")))
    return result, {line.get("query_id") or line["replay_of"]: line for line in read_lines(Path("out.jsonl"))}


def stages(traces, golden="golden.jsonl"):
    return {case.query_id: case.first_failed_stage for case in evaluate(traces, golden=golden).cases()}


@pytest.mark.parametrize("source", [("--golden", "golden.jsonl"), ("--traces", "live.jsonl")])
@pytest.mark.parametrize("function", ["named", "whole"])
def test_a_function_gets_the_history(function, source):
    _, lines = replay(f"chatting:{function}", *source)
    assert lines["pay"]["history"] == about("pay")
    found = {
        name: [c if isinstance(c, str) else ids([c])[0] for c in line["retrieved_chunks"]]
        for name, line in lines.items()
    }
    assert found == {"first": ["hours"], "leave": ["leave"], "pay": ["pay"]}


def test_a_target_that_takes_no_history_is_asked_no_follow_up():
    result, lines = replay("chatting:bare")
    assert list(lines) == ["first"]
    assert "a parameter named history or messages): 2" in result.output
    write_lines("golden.jsonl", GOLDEN[1:])
    refused(replay("chatting:bare")[0], "follow-up")


@pytest.mark.parametrize(
    ("keys", "body"),
    [
        ((), {"question": Q, "history": about("pay")}),
        (("--request-key", "messages=chat"), {"chat": [*about("pay"), {"role": "user", "content": Q}]}),
        (("--request-key", "question=q"), {"q": "hours"}),
    ],
)
def test_an_endpoint_gets_the_history(keys, body):
    sent = []
    with http_server(lambda request, raw: (sent.append(json.loads(raw)), (200, {}, {"answer": "So."}))[1]) as url:
        result, _ = replay(url, "--golden", "golden.jsonl", "--concurrency", 1, *keys)
    assert sent[-1] == body
    assert ("--request-key history=PATH" in result.output) == (len(sent) == 1)


@pytest.mark.parametrize(("function", "replayed"), [("named", 3), ("bare", 1)])
def test_shadow(function, replayed):
    result = cli("shadow", f"chatting:{function}", "--traces", "live.jsonl", "--sample", 1, "--once", "--out", "s")
    assert len(read_lines(Path("s/candidate.jsonl"))) == replayed
    assert ("2 not replayable: it is a follow-up" in result.output) == (replayed == 1)


def test_a_follow_up_whose_history_was_not_recorded_is_not_replayed_in_silence():
    write_lines("live.jsonl", [line | {"history": None, "session_id": "s"} for line in LIVE])
    result, lines = replay("chatting:named", "--traces", "live.jsonl")
    assert "follow-ups asked bare (their traces have no history): 2" in result.output
    assert ["warnings" in lines[name] for name in ("first", "leave")] == [False, True]


def test_the_same_question_joins_the_case_of_its_conversation():
    rerun = [LIVE[0], LIVE[1] | {"history": about("leave", "Other words.")}, LIVE[2] | {"history": about("laptops")}]
    assert stages(rerun) == {"first": "pass", "leave": "pass", "pay": "missing_trace", None: "pass"}


def test_a_case_that_ran_without_its_history_does_not_blame_retrieval():
    bare = LIVE[2] | {"query_id": "pay", "history": [], "retrieved_chunks": ["other"]}
    [case] = [case for case in evaluate([bare], golden="golden.jsonl").cases() if case.query_id == "pay"]
    assert "without the history" in case.evidence


@pytest.mark.parametrize(
    "cell", [json.dumps, repr, lambda turns: "\n".join(f"{t['role']}: {t['content']}" for t in turns)]
)
def test_history_in_a_spreadsheet(cell):
    with open("golden.csv", "w", newline="") as file:
        rows = [(c["id"], c["question"], cell(c.get("history", [])), c["expected_chunk_ids"][0]) for c in GOLDEN]
        csv.writer(file).writerows([("id", "question", "Chat History", "expected_chunk_ids"), *rows])
    assert stages(LIVE, "golden.csv") == dict.fromkeys(("first", "leave", "pay"), "pass")


@pytest.mark.parametrize("own", ["edited in May", ["v1", "v2"], {"by": "qa"}, 3, [{"role": "editor", "content": "x"}]])
def test_a_history_key_of_another_kind_stays_metadata(own):
    write_lines("golden.jsonl", [GOLDEN[0] | {"history": own}])
    [case] = evaluate(LIVE[:1], golden="golden.jsonl").cases()
    assert (case.first_failed_stage, case.metadata) == ("pass", {"history": own})


def test_turn_is_a_slice_when_there_are_follow_ups():
    [config] = evaluate([*LIVE[:2], LIVE[2] | {"retrieved_chunks": []}], golden="golden.jsonl").summary.configs.values()
    found = {name: (part.cases, part.metrics["pass_rate"].value) for name, part in config.slices["turn"].items()}
    assert found == {"first": (1, 1), "follow-up": (2, 0.5)}
    [config] = evaluate(LIVE[:1]).summary.configs.values()
    assert "turn" not in config.slices


def test_promote_keeps_each_conversation():
    write_lines("live.jsonl", [line | {"status": "error"} for line in [*LIVE, LIVE[2] | {"trace_id": "again"}]])
    cli("promote", "live.jsonl", "--out", "drafts.jsonl")
    drafts = read_lines(Path("drafts.jsonl"))
    assert [(d.get("history"), d["times_seen"]) for d in drafts] == [(about("pay"), 2), (None, 1), (about("leave"), 1)]


def test_the_llm_judge_sees_the_conversation():
    sent = []
    with http_server(lambda request, raw: (sent.append(json.loads(raw)), (200, {}, {"choices": []}))[1]) as url:
        line = LIVE[2] | {"answer": "They get ten days.", "context_chunks": [{"chunk_id": "pay", "text": "Ten days."}]}
        cli("score", write_lines("one.jsonl", [line]), "--judge", "openai:gpt-4o-mini", "--judge-base-url", url)
    assert json.loads(sent[0]["messages"][-1]["content"])["conversation_before_the_question"] == about("pay")


def test_pairs_without_ids_are_of_the_same_conversation():
    before = [{key: value for key, value in line.items() if key != "trace_id"} for line in LIVE[1:]]
    after = [before[1] | {"history": about("pay", "Other words.")}, before[0] | {"history": about("laptops")}]
    [config] = evaluate(after, baseline=before).summary.configs.values()
    assert config.comparison.paired == 1


def test_a_lambda_gets_the_history(monkeypatch):
    pytest.importorskip("boto3")
    sent = []
    with http_server(lambda request, raw: (sent.append(json.loads(raw)), (200, {}, {"answer": "So."}))[1]) as url:
        settings = {"ENDPOINT_URL": url, "DEFAULT_REGION": "us-east-1", "EC2_METADATA_DISABLED": "true"}
        for name, value in (settings | {"ACCESS_KEY_ID": "dummy", "SECRET_ACCESS_KEY": "dummy"}).items():
            monkeypatch.setenv(f"AWS_{name}", value)
        replay("lambda:chat")
    assert {"question": Q, "history": about("pay")} in sent


def test_a_gate_on_follow_ups():
    Path("gate.yaml").write_text("slices:\n  - {turn: follow-up, pass_rate: 1}\n")
    for lost, code in ((0, 0), (2, 1)):
        write_lines(
            "run.jsonl", [line | {"retrieved_chunks": []} if n == lost else line for n, line in enumerate(LIVE)]
        )
        assert cli("score", "run.jsonl", "--golden", "golden.jsonl", "--gate", "gate.yaml").exit_code == code
