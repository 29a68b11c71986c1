"""The light examples: the OpenAI app, the settings file and the workflow."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from support import ROOT, cli, http_server, ids, read_lines, write_lines

EXAMPLES = ROOT / "examples"
WORKFLOW = yaml.safe_load((EXAMPLES / "github-actions.yml").read_text("utf-8"))
PIECES = ["You get 24 days", " of leave a year", " [leave#1]."]

HANDLER = """
import json

def handler(event, context):
    with open("events.jsonl", "a") as events:
        events.write(json.dumps(event) + "\\n")
    return {"answer": "Ferries leave at six.", "sources": [{"snippet": "Ferries leave at six."}]}
"""
QUESTIONS = """validation_question_id,source,human_validated,validation_question,answer,citation,user_id
1,human,,When do ferries leave?,At six.,Timetable,ada
2,ai,false,When is the first ferry?,At six.,Timetable,
"""
LABELS = """id,question,reference_answer,model_answer,human_label
1,When do ferries leave?,At six.,Ferries leave at six.,1
2,When do ferries leave?,At six.,Ferries leave at nine.,0
3,When is the first ferry?,At six.,It leaves at six.,1
4,When is the first ferry?,At six.,It leaves at noon.,0
"""
APP = """
import ragtrace

@ragtrace.request
def ask(question):
    ragtrace.retrieve(lambda: ["leave#1"])()
    return "24 days."
"""


def shell(command, **environment):
    """With the commands of the Python that runs the tests."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | environment | {"PATH": path}
    return subprocess.run(command, shell=True, capture_output=True, text=True, timeout=120, env=environment)


def stream(request, body):
    events = [{"choices": [{"index": 0, "delta": {"content": piece}}]} for piece in PIECES]
    if json.loads(body)["stream_options"]["include_usage"]:
        events.append({"choices": [], "usage": {"prompt_tokens": 40, "completion_tokens": 12, "total_tokens": 52}})
    common = {"id": "c", "object": "chat.completion.chunk", "created": 0, "model": "gpt-4o-mini"}
    text = "".join(f"data: {json.dumps(common | event)}\n\n" for event in events) + "data: [DONE]\n\n"
    return 200, {"Content-Type": "text/event-stream"}, text.encode()


def test_the_openai_app_streams():
    shutil.copy(EXAMPLES / "openai_app.py", ".")
    with http_server(stream) as url:
        done = shell("python openai_app.py", OPENAI_BASE_URL=url, OPENAI_API_KEY="dummy")
    assert (done.stdout.strip(), done.stderr) == ("".join(PIECES), "")
    [line] = read_lines(Path("traces"))
    assert (line["status"], line["answer"]) == ("ok", "".join(PIECES))
    assert ids(line["context_chunks"]) == ["leave#1", "leave#2"]
    assert (line["tokens"]["prompt"], line["tokens"]["completion"]) == (40, 12)
    assert line["cost_usd"] > 0
    assert line["latency_ms"]["first_token"] <= line["latency_ms"]["end_to_end"]
    assert cli("score", "traces").exit_code == 0


def test_the_settings_file_drives_replay_calibrate_and_score():
    requests = []

    def judge(request, body):
        requests.append(json.loads(body))
        case = json.loads(requests[-1]["messages"][-1]["content"])
        right = "six" in case["answer"]
        claims = [
            {"id": c["id"], "passages": [1], "verdict": "supported", "in_reference": right} for c in case["claims"]
        ]
        facts = [{"in_answer": right, "in_passages": True}]
        verdict = {"claims": claims, "relevance": 1, "useful_passages": [1], "reference_facts": facts, "correct": right}
        choice = {"index": 0, "finish_reason": "stop", "message": {"role": "assistant", "content": json.dumps(verdict)}}
        return 200, {}, {"id": "c", "object": "chat.completion", "choices": [choice]}

    settings = (EXAMPLES / "ragtrace.yaml").read_text("utf-8")
    Path("data").mkdir()
    Path("ragtrace.yaml").write_text(settings, encoding="utf-8")
    Path("app.py").write_text(HANDLER)
    Path("data/questions.csv").write_text(QUESTIONS)
    Path("data/judge_labels.csv").write_text(LABELS)
    with http_server(judge) as url:
        for command in ("replay", "calibrate", "score runs/rag-v2.jsonl --calibration calibration.json"):
            done = shell(f"ragtrace {command}", OPENAI_BASE_URL=url, OPENAI_API_KEY="dummy")
            assert done.returncode == 0, done.stderr

    events = read_lines(Path("events.jsonl"))
    assert [(event["message"], event["user_id"]) for event in events] == [
        ("When do ferries leave?", "ada"),
        ("When is the first ferry?", "eval_user"),
    ]
    assert events[0]["metadata"]["citation"] == "Timetable"
    assert events[0]["conversation_id"] != events[1]["conversation_id"]
    assert {(sent["model"], sent["temperature"], sent["max_tokens"]) for sent in requests} == {("gpt-4o-mini", 0, 1000)}
    assert sorted(os.listdir("reports/rag-v2")) == ["report.html", "results.csv", "summary.json"]
    config = json.loads(Path("reports/rag-v2/summary.json").read_text("utf-8"))["configs"]["rag-v2"]
    for name in yaml.safe_load(settings)["score"]["metrics"]:
        assert (config["metrics"][name]["value"], config["metrics"][name]["n"]) == (1, 2), name


def test_the_settings_in_comments_exist():
    flags = cli("score", "--help").stdout + "--target"
    keys = re.findall(r"^ *# (\w+): \S+(?:  +#.*)?$", (EXAMPLES / "ragtrace.yaml").read_text("utf-8"), re.M)
    assert keys
    for key in keys:
        assert f"--{key.replace('_', '-')}" in flags


@pytest.mark.parametrize("job", WORKFLOW["jobs"])
def test_the_workflows_commands_and_flags_exist(job):
    script = "\n".join(step.get("run", "") for step in WORKFLOW["jobs"][job]["steps"])
    commands = re.findall(r"^ragtrace (\w+)(.*)", script, re.M)
    assert [command for command, _ in commands] == ["replay", "score"]
    for command, rest in commands:
        assert set(re.findall(r"--[\w-]+", rest)) <= set(re.findall(r"--[\w-]+", cli(command, "--help").stdout))


@pytest.mark.skipif(os.name != "posix", reason="the workflow's steps are POSIX shell")
@pytest.mark.parametrize(("expected", "exit_code", "decision"), [("leave#1", 0, "PASS"), ("leave#2", 1, "FAIL")])
def test_the_smoke_job_gates_and_writes_its_summary(expected, exit_code, decision):
    Path("app.py").write_text(APP)
    Path("gate.yaml").write_text("recall@5: 1.0")
    write_lines("smoke.jsonl", [{"id": "leave", "question": "How much leave?", "expected_chunk_ids": [expected]}])
    steps = {step.get("name"): step.get("run") for step in WORKFLOW["jobs"]["smoke"]["steps"]}
    done = [shell(steps[name], GITHUB_STEP_SUMMARY="summary.md") for name in ("Replay", "Gate", "Summary")]
    assert [step.returncode for step in done] == [0, exit_code, 0], [step.stdout + step.stderr for step in done]
    assert decision in Path("summary.md").read_text("utf-8")
