"""The README's example and the guide run as typed, and print what they show."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from urllib.request import urlopen

import yaml

from support import ROOT, cli, http_server, read_lines, run_python, running, write_lines

QUESTIONS = {  # by answer
    "24 days": "How many days of leave do I get?",
    "31 March": "When do I lose leave that I have not taken?",
    "one month": "How early must I ask for a long holiday?",
    "the fourth day": "When do I need a sick note?",
    "16 weeks": "How long is parental leave?",
    "one extra day": "What do I get for moving house?",
    "14 days": "How soon is a train fare paid back?",
    "140 euros": "What may a hotel cost?",
    "six hours": "How long must the train take before I may fly?",
    "30 cents": "What is the rate for using my car?",
    "28 euros": "How much can I spend on meals?",
    "60 days": "What is the deadline for receipts?",
    "three years": "When are laptops replaced?",
    "two hours": "How fast must I report a stolen laptop?",
    "500 euros": "How much can I spend on a desk at home?",
    "15 characters": "How long must a password be?",
    "90 days": "How far back do backups go?",
    "on call": "Who gets a phone?",
    "7 am": "When can I get into the building?",
    "the reception": "Where do visitors go first?",
    "the basement": "Where can I park my bicycle?",
    "10 euros": "What do I pay if I lose my badge?",
    "eight weeks": "How early can I reserve a room?",
    "north car park": "Where do we meet if there is a fire?",
}


def scripted(prompt):
    """Drafts from QUESTIONS, and answers only what the prompt's passages hold."""
    sentences = re.split(r"(?<=\.) |\n", prompt.partition("Question: ")[0])
    facts = [(q, answer, text) for text in sentences for answer, q in QUESTIONS.items() if answer in text]
    if "the passage does not answer." in prompt:
        topic = re.findall(r"^Passage: (.*)", prompt, re.M)[0]
        return json.dumps({"question": f"Who approves exceptions on {topic.split('>')[-1].strip().lower()}?"})
    questions, answers, quotes = zip(*facts, strict=True) if facts else ((), (), ())
    if "Write one question" in prompt:
        return json.dumps({"question": " ".join(questions), "answer": "; ".join(answers), "quotes": quotes})
    asked = prompt.rpartition("Question: ")[2]
    return " ".join(text for question, _, text in facts if question in asked) or "I don't know."


def model(request, body):
    sent = json.loads(body)
    prompt = "\n".join(message["content"] for message in sent["messages"])
    text = scripted(prompt)
    choice = {"index": 0, "finish_reason": "stop", "message": {"role": "assistant", "content": text}}
    usage = {"prompt_tokens": len(prompt) // 4, "completion_tokens": len(text) // 4}
    return 200, {}, {"object": "chat.completion", "model": sent["model"], "choices": [choice], "usage": usage}


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.S | re.M)


def assert_shown(shown, printed):
    """Each line that the page shows was printed, in that order. `...` stands for any text."""
    lines = (" ".join(line.split()) for line in printed.splitlines())
    for line in filter(None, (" ".join(line.split()) for line in shown.splitlines() if line != "...")):
        pattern = ".*".join(map(re.escape, line.split("...")))
        assert any(re.fullmatch(pattern, candidate) for candidate in lines), f"{line}\n\nis not in\n\n{printed}"


def review(command):
    """Opens the workbench, then accepts every draft in the file."""
    flags = [*shlex.split(command)[1:], "--port", "0", "--no-open"]
    with running([sys.executable, "-m", "ragtrace_evaluator", *flags], stdout=subprocess.PIPE) as workbench:
        address = re.search(r"http://127\.0\.0\.1:\d+/", workbench.stdout.readline())[0]
        with urlopen(f"{address}review", timeout=60) as page:
            assert page.status == 200
    write_lines("golden.jsonl", [case | {"reviewed": True} for case in read_lines(Path("golden.jsonl"))])


def test_the_readme_example_is_judged_and_prints_no_notice():
    code = next(text for language, text in blocks("README.md") if language == "python")
    for program, faithfulness in ((code, 1), (code.replace("You get 24", "You get 30"), 0)):
        shutil.rmtree("traces", ignore_errors=True)
        assert run_python(program).stderr == ""
        result = cli("score", "traces/")
        assert (result.exit_code, result.stderr) == (0, "")
        assert_shown(f"faithfulness {faithfulness}.000 1", result.stdout)


def run(line, environment):
    """Commands that load the app get a process; the others save its start-up."""
    if line.startswith("ragtrace") and "app:" not in line:
        result = cli(*shlex.split(line)[1:], env=environment)
        return result.exit_code, result.stdout, result.stderr
    done = subprocess.run(line, shell=True, env=os.environ | environment, capture_output=True, text=True, timeout=300)
    return done.returncode, done.stdout, done.stderr


def test_the_guide_runs_as_written():
    shutil.copytree(ROOT / "examples" / "guide", ".", dirs_exist_ok=True)
    _install, *steps = blocks("docs/guide.md")
    decisions, printed = [], ""
    with http_server(model) as url:
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        environment = {"PATH": path, "OPENAI_BASE_URL": url, "OPENAI_API_KEY": "dummy"}
        for language, text in steps:
            if language == "text":
                assert_shown(text, printed)
            elif text.startswith("ragtrace ui"):
                review(text)
            elif text.startswith("confidence:"):
                assert text == Path("gate.yaml").read_text("utf-8")
            else:
                if language == "yaml":
                    _install, *lines = filter(
                        None, (s.get("run") for s in yaml.safe_load(text)["jobs"]["gate"]["steps"])
                    )
                else:
                    lines = text.splitlines()
                for line in lines:
                    code, printed, warnings = run(line, environment)
                    assert (warnings, "not read" in printed) == ("", False)
                    if "--gate" in line:
                        decisions.append((printed.split()[0], code))
                    else:
                        assert code == 0
    assert decisions == [("FAIL", 1), ("PASS", 0)]
