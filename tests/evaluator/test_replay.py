import json
import subprocess
import sys
import time
from pathlib import Path

import pytest

from ragtrace_evaluator import evaluate
from support import ROOT, cli, free_port, http_server, ids, read_lines, refused, running, wait_for, write_lines

GOLDEN = [
    {"id": f"q{n}", "question": f"Question {n}?", "tags": ["smoke"] * (n % 2), "user_context": {"tenant_id": "a"}}
    for n in range(6)
]
COMMAND = [sys.executable, "-m", "ragtrace_evaluator"]
APP = """
import asyncio, os, threading, time
import ragtrace

ragtrace.configure(traces="production", config_id="app-v2", otlp_endpoint=os.environ.get("BACKEND"))
search = ragtrace.retrieve(lambda question: [{"id": "c1", "text": "Yes."}])
calls, active = [], []

@ragtrace.request
def decorated(question, user_context):
    assert ragtrace.is_replay() and user_context == {"tenant_id": "a"}
    return search(question)[0]["text"]

async def asynchronous(question):
    await asyncio.sleep(0)
    return search(question)[0]["text"]

def streaming(question):
    yield from search(question)[0]["text"]

@ragtrace.request
async def async_streaming(question):
    for letter in search(question)[0]["text"]:
        yield letter

def undecorated(question):
    return {"answer": "Yes.", "sources": [{"id": "c1", "snippet": "Yes."}]}

def handler(event, context):
    assert event["conversation_id"] and event["user"] == {"id": "eval", "tenant": "a"}
    return {"statusCode": 200, "body": '{"reply": {"text": "Yes."}, "hits": [{"key": {"id": "c1"}}]}'}

def troubled(question):
    calls.append(question)
    if "1" in question:
        raise KeyError("boom")
    if "2" in question:
        time.sleep(60)
    if "3" in question and calls.count(question) == 1:
        raise ConnectionError("reset")
    return "I don't know." if "4" in question and calls.count(question) == 1 else "Yes."

def counting(question):
    active.append(1)
    time.sleep(0.05)
    found = len(active)
    active.pop()
    return str(found)

def stalls(question):
    with open("calls", "a") as file:
        file.write(question + "\\n")
    while "4" in question and os.path.exists("stall"):
        time.sleep(0.05)
    return "Yes."

def wrong_shape(question):
    return {"txt": "Yes."}
"""


@pytest.fixture(autouse=True)
def app(isolated, monkeypatch):
    Path("app.py").write_text(APP)
    write_lines("golden.jsonl", GOLDEN)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("app", None)


def replay(target, *flags):
    return cli("replay", target, "--golden", "golden.jsonl", "--out", "out.jsonl", *flags)


def replayed():
    return sorted(read_lines(Path("out.jsonl")), key=lambda line: line.get("query_id") or "")


MAPPED = "--request-key question=message --request-key session=conversation_id"
MAPPED += " --request-key user_context.tenant_id=user.tenant"
MAPPED += " --request-field user.id=eval"
MAPPED += " --response-key answer=reply.text --response-key retrieved_chunks=hits.key"


@pytest.mark.parametrize(
    "target", ["decorated", "asynchronous", "streaming", "async_streaming", "undecorated", f"handler {MAPPED}"]
)
def test_functions_of_every_kind_and_nothing_reaches_production(target, monkeypatch):
    sent = []
    with http_server(lambda request, body: sent.append(body) or (200, {}, b"")) as url:
        monkeypatch.setenv("BACKEND", url)
        result = replay(*f"app:{target}".split())
    assert result.exit_code == 0, result.output
    found = [
        (t["query_id"], t["source"], t["config_id"], t["status"], t["answer"], ids(t["retrieved_chunks"]))
        for t in replayed()
    ]
    assert found == [(case["id"], "replay", "app-v2", "ok", "Yes.", ["c1"]) for case in GOLDEN]
    assert (sent, Path("production").exists()) == ([], False)
    assert not sys.modules["app"].ragtrace.is_replay()


def test_failures_become_error_traces_and_repeats_count_flaky_cases():
    result = replay("app:troubled", "--timeout", 0.3, "--retries", 1, "--repeats", 2, "--concurrency", 1)
    outcomes = [(line["status"], line.get("error", "")[:8]) for line in replayed()[::2]]
    assert outcomes == [("ok", ""), ("error", "KeyError"), ("error", "TimeoutE"), ("ok", ""), ("ok", ""), ("ok", "")]
    assert "12 traces to out.jsonl; failed: 4; retries: 3; flaky cases: 1" in result.stdout
    assert evaluate("out.jsonl", golden=GOLDEN).summary.configs["app-v2"].flaky_cases == 1


def test_concurrency_rate_and_filters():
    replay("app:counting", "--concurrency", 3, "--repeats", 4)
    assert 1 < max(int(line["answer"]) for line in replayed()) <= 3
    started = time.monotonic()
    replay("app:undecorated", "--rate", 4, "--tag", "smoke", "--limit", 2, "--config-id", "mine")
    assert time.monotonic() - started >= 0.25
    assert [(line["query_id"], line["config_id"]) for line in replayed()] == [("q1", "mine"), ("q3", "mine")]


def test_a_killed_replay_resumes_and_a_finished_one_starts_anew():
    flags = ["replay", "app:stalls", "--golden", "golden.jsonl", "--out", "out.jsonl", "--concurrency", 1]
    Path("stall").touch()
    with running([*COMMAND, *flags]):
        wait_for(lambda: len(replayed()) == 4)
    Path("stall").unlink(), Path("calls").unlink()
    with open("out.jsonl", "a") as file:
        file.write('{"query_id": "q4", "ans')
    refused(replay("app:undecorated"), "--restart")
    del sys.modules["app"]
    assert "resumed: 4" in cli(*flags).stdout
    assert Path("calls").read_text().splitlines() == ["Question 4?", "Question 5?"]
    assert [line["query_id"] for line in replayed()] == [case["id"] for case in GOLDEN]
    del sys.modules["app"]
    assert cli(*flags).stdout == "Wrote 6 traces to out.jsonl\n"


def test_http_json_events_headers_and_retries(monkeypatch):
    seen = []

    def respond(request, body):
        seen.append((request.headers["Authorization"], json.loads(body)))
        if len(seen) == 2:
            return 503, {"Retry-After": 0}, b""
        if request.path == "/events":
            return (
                200,
                {"Content-Type": "text/event-stream"},
                b'data: Ye\n\ndata: {"token": "s."}\n\ndata: {"citations": ["c1"]}\n\ndata: [DONE]\n\n',
            )
        return (
            200,
            {},
            {"answer": "Yes.", "citations": [{"chunk_id": "c1"}], "trace": {"retrieved_chunks": [{"id": "c1"}]}},
        )

    monkeypatch.setenv("TOKEN", "t")
    with http_server(respond) as url:
        for path in ("/events", "/json"):
            assert replay(url + path, "--header", "Authorization=Bearer $TOKEN").exit_code == 0
            assert [(line["status"], line["answer"], len(line["citations"])) for line in replayed()] == [
                ("ok", "Yes.", 1)
            ] * 6
    assert (len(seen), seen[0]) == (13, ("Bearer t", {"question": "Question 0?", "user_context": {"tenant_id": "a"}}))
    assert ids(replayed()[0]["retrieved_chunks"]) == ["c1"]


def test_lambda_through_boto3(monkeypatch):
    def respond(request, body):
        if "/functions/rag/" not in request.path:
            return 404, {"x-amzn-ErrorType": "ResourceNotFoundException"}, {"Message": "Function not found"}
        if "3" in json.loads(body)["message"]:
            return 200, {"X-Amz-Function-Error": "Unhandled"}, {"errorMessage": "boom"}
        return 200, {}, {"statusCode": 200, "body": json.dumps({"answer": "Yes.", "sources": [{"snippet": "Yes."}]})}

    with http_server(respond) as url:
        monkeypatch.setenv("AWS_ENDPOINT_URL", url)
        replay("lambda:rag", "--request-key", "question=message", "--response-key", "contexts=sources.snippet")
        refused(replay("lambda:absent"), "Function not found")
    assert [line["status"] for line in replayed()] == ["ok"] * 3 + ["error", "ok", "ok"]
    assert replayed()[0]["context_chunks"][0]["text"] == "Yes."


@pytest.mark.parametrize(
    ("target", "words"),
    [
        ("absent:ask", ["no module 'absent'"]),
        ("app:decoratd", ["'decorated'"]),
        ("app:calls", ["not a function"]),
        ("app:handler", ["just a question"]),
        ("app", ["module:function"]),
        ("app:wrong_shape", ["txt", "--response-key"]),
        ("http://127.0.0.1:{port}/ask", ["cannot be reached"]),
    ],
)
def test_a_wrong_target_is_one_line_and_earlier_work_is_kept(target, words):
    Path("out.jsonl").write_text("earlier")
    refused(replay(target.format(port=free_port())), *words)
    assert Path("out.jsonl").read_text() == "earlier"


def live(numbers):
    return [
        {
            "trace_id": f"t{n}",
            "config_id": f"v{n % 2}",
            "question": f"Live {n}?",
            "retrieved_chunks": ["c1", "c2"],
            "answer": "No.",
        }
        for n in numbers
    ]


def test_captured_traces_replay_and_pair_with_their_originals():
    traces = write_lines("live.jsonl", [*live([0, 2]), live([4])[0] | {"altered": {"question": "masked"}}])
    result = cli("replay", "app:asynchronous", "--traces", traces, "--out", "out.jsonl")
    assert "not replayable (its question was masked): 1" in result.stdout
    found = evaluate("out.jsonl", baseline=traces).summary.comparison
    assert (found.paired, found.outputs.ranking_overlap, found.outputs.answer_overlap) == (2, 0.5, 0)


SHADOW = ["shadow", "app:stalls", "--traces", "live", "--out", "shadow", "--config-id", "next"]


def shadowed():
    return sorted(line["replay_of"] for line in read_lines(Path("shadow/candidate.jsonl")))


def test_shadow_follows_rotation_and_a_kill_skips_and_doubles_nothing():
    Path("live").mkdir()
    write_lines("live/a.jsonl", [*live(range(4)), {"trace_id": "textless"}])
    Path("stall").touch()
    with running([*COMMAND, *SHADOW, "--concurrency", 1, "--interval", 0.1], stdout=subprocess.PIPE) as process:
        wait_for(Path("shadow/report.html").exists)
        refused(cli(*SHADOW, "--once"), "another")
        Path("live/a.jsonl").rename("live/a.jsonl.1")
        write_lines("live/a.jsonl", live(range(5, 30)))
        wait_for(lambda: "Live 14?" in Path("calls").read_text())
        process.kill()
        assert "behind by about" in process.stdout.read()
    Path("stall").unlink()
    with open("shadow/candidate.jsonl", "a") as file:
        file.write('{"replay_of": "from a batch that was never committed"}\n')
    with open("live/a.jsonl", "a") as file:
        file.write('not json\n{"trace_id": "t30", "question": "Still being')
    result = cli(*SHADOW, "--once")
    assert shadowed() == sorted(f"t{n}" for n in range(30) if n != 4)
    assert (
        "30 live requests seen, 29 replayed; 1 not replayable: its question was not captured; 1 bad lines"
        in result.stdout
    )
    with open("live/a.jsonl", "a") as file:
        file.write(' written?"}\n')
    cli(*SHADOW, "--once")
    summary = json.loads(Path("shadow/summary.json").read_text())
    assert (len(shadowed()), summary["comparison"]["paired"], summary["comparison"]["baseline"]) == (30, 30, "live")
    refused(cli("shadow", "app:undecorated", *SHADOW[2:], "--once"), "app:stalls")


def test_shadow_samples_by_trace_id():
    Path("live").mkdir()
    write_lines("live/a.jsonl", live(range(400)))
    cli(*SHADOW, "--once", "--sample", 0.1)
    first = shadowed()
    Path("shadow").rename("first")
    write_lines("live/a.jsonl", live(range(399, -1, -1)))
    cli(*SHADOW, "--once", "--sample", 0.1)
    assert 20 < len(first) < 60
    assert shadowed() == first


def test_the_example_service_end_to_end():
    done = subprocess.run(
        [sys.executable, ROOT / "examples/service/run.py", "--out", "."], capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr
    comparison = json.loads(Path("shadow/summary.json").read_text())["comparison"]
    assert (comparison["paired"], comparison["metrics"]["refusal_rate"]["verdict"]) == (40, "worse")
    assert "answer to abstain" in comparison["outputs"]["most_changed"][0]["what"]
    assert len(read_lines(Path("traces"))) == 40
    monitoring = json.loads(Path("monitor.json").read_text())
    by_intent, by_hint = (histogram["counts"] for histogram in monitoring["histograms"])
    assert (by_intent["faq"], by_hint["14"], set(by_hint)) == (
        {"no_filter": 5},
        {"primary": 5, "date_90d": 5},
        {"14", "30", "(none)"},
    )
    assert monitoring["configs"]["v1"]["overall"]["metrics"]["thumbs_down_rate"]["n"] == 14
