"""`instrument="auto"` on real frameworks. OpenAI's instrumentor is on too, so each model call is reported twice."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from integrations.streaming_model import ANSWER, respond
from support import http_server, ids, read_lines

QUESTION = "How many days of leave do I get?"
PASSAGES = {"leave#1": "Staff get 24 days of leave a year.", "leave#2": "Unused leave expires on 31 March."}
RANKING = [*PASSAGES, *(f"other#{n}" for n in range(78))]


def model(request, body):
    """Given a tool, it searches once and then answers."""
    asked, (status, headers, reply) = json.loads(body), respond(request, body)
    if asked.get("tools") and asked["messages"][-1]["role"] != "tool":
        call = {"id": "t", "type": "function", "function": {"name": "search", "arguments": '{"query": "leave days"}'}}
        message = {"role": "assistant", "content": None, "tool_calls": [call]}
        reply["choices"] = [{"index": 0, "message": message, "finish_reason": "tool_calls"}]
    return status, headers, reply


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("auto")
    with http_server(model) as url:
        environment = {name: os.environ[name] for name in ("PATH", "HOME", "PYTHONPATH") if name in os.environ} | {
            "OPENAI_BASE_URL": url,
            "OPENAI_API_BASE": url,
            "OPENAI_API_KEY": "dummy",
            "HAYSTACK_TELEMETRY_ENABLED": "false",
            "LITELLM_LOCAL_MODEL_COST_MAP": "True",
        }
        script = Path(__file__).with_name("instrumented_apps.py")
        done = subprocess.run([sys.executable, script], cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return folder, done.stderr


def test_every_instrumentor_starts_and_no_app_fails(run):
    assert "not turned on" not in run[1]
    assert "Traceback" not in run[1]


@pytest.mark.parametrize("how", ["bare", "decorated"])
@pytest.mark.parametrize(
    ("app", "calls", "retrieved"),
    [
        ("langchain", 1, RANKING),
        ("langchain_streamed", 1, RANKING),
        ("langchain_async", 1, RANKING),
        ("langchain_in_a_stage", 1, RANKING),
        ("llama_index", 1, [*PASSAGES]),
        ("haystack", 1, [*PASSAGES]),
        ("openai_agents", 2, [*PASSAGES]),
        ("pydantic_agent", 2, [*PASSAGES]),
    ],
)
def test_one_request_is_one_whole_line(run, app, calls, retrieved, how):
    [line] = read_lines(run[0] / f"{app}-{how}.jsonl")
    assert (line["status"], line["question"], line["answer"]) == ("ok", QUESTION, ANSWER)
    assert (line["tokens"]["prompt"], line["tokens"]["completion"]) == (1000 * calls, 20 * calls)
    assert line["cost_usd"] == pytest.approx(calls * (1000 * 0.15 + 20 * 0.60) / 1e6)
    assert ids(line["retrieved_chunks"]) == retrieved
    assert {chunk["chunk_id"]: chunk["text"] for chunk in line["context_chunks"]} == PASSAGES
    assert "warnings" not in line


@pytest.mark.parametrize(("how", "prompts"), [("bare", [1000, 1000]), ("decorated", [2000])])
def test_two_equal_calls_at_once_are_both_billed(run, how, prompts):
    assert [line["tokens"]["prompt"] for line in read_lines(run[0] / f"langchain_twice-{how}.jsonl")] == prompts


@pytest.mark.parametrize(
    "name", ["model_alone-bare", "model_alone-decorated", "model_alone_async-decorated", "stage_in_a_chain-decorated"]
)
def test_a_model_outside_a_chain_is_billed_once(run, name):
    [line] = read_lines(run[0] / f"{name}.jsonl")
    assert (line["tokens"]["prompt"], line["cost_usd"]) == (1000, pytest.approx(0.000162))
