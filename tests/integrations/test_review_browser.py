"""Review by keyboard, in Chromium."""

import contextlib
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from support import cli, read_lines, running, write_lines

expect.set_options(timeout=30_000)


@contextlib.contextmanager
def reviewing(*arguments, query=""):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("needs chromium or google-chrome on PATH")
    command = [sys.executable, "-m", "ragtrace_evaluator", "ui", *arguments, "--port", 0, "--no-open"]
    with running(command, stdout=subprocess.PIPE) as process, sync_playwright() as playwright:
        address = re.search(r"http://\S+", process.stdout.readline())[0]
        page, problems = playwright.chromium.launch(executable_path=browser).new_page(), []
        page.on("pageerror", lambda error: problems.append(error))
        page.on("console", lambda message: "409" in message.text or problems.append(message.text))
        page.on("dialog", lambda dialog: problems.append(dialog.message))
        page.goto(f"{address}review{query}")
        expect(page.locator(".question")).to_be_visible()
        yield page
        assert problems == []


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)
        expect(page.locator("body[aria-busy]")).to_have_count(0)


def test_from_the_demos_traces_through_keys_to_a_calibration_and_a_passing_gate():
    cli("demo", "--out", "demo")
    files = ["--golden", "demo/golden.jsonl", "--corpus", "demo/corpus.jsonl"]
    with reviewing("demo/traces", *files) as page:
        press(page, "m", "2")
        expect(page.locator(".ask h2")).to_have_text("Is the answer correct?")
        given = []
        while len(given) < 30 or all(given):  # a calibration needs a bad answer too
            expect(page.locator(".diagnosis, [data-claims]")).to_have_count(0)
            # The stand-in for a reader: right if it has the expected answer's numbers and long words.
            answer, wanted = (page.inner_text(part).lower() for part in (".said.answer", "#expected"))
            given.append(all(word in answer for word in re.findall(r"\d+|[a-z]{5,}", wanted)))
            press(page, "g" if given[-1] else "b")
            expect(page.locator("#status")).to_contain_text("Saved to demo/labels.jsonl")
        shown = page.inner_text("[data-tally=random] b")
    assert [row["human_label"] for row in read_lines(Path("demo/labels.jsonl"))] == given

    assert cli("calibrate", "demo/labels.jsonl").exit_code == 0
    found = json.loads(Path("calibration.json").read_text())
    assert (found["metric"], found["picked"], found["n"]) == ("answer_correctness", 0, len(given))
    assert shown == f"{found['default']['true_positives'] + found['default']['true_negatives']} of {found['n']}"
    Path("gate.yaml").write_text("recall@5: 0.9\nanswer_correctness: 0.8\npass_rate: 0.8\n")
    gated = [*files, "--gate", "gate.yaml", "--calibration", "calibration.json", "--out", "out"]
    assert cli("score", "demo/traces/candidate.jsonl", *gated).exit_code == 1
    passed = cli("score", "demo/traces/baseline.jsonl", *gated)
    assert passed.exit_code == 0, passed.output
    assert (
        "correct_rate" in json.loads(Path("out/summary.json").read_text())["configs"]["baseline"]["judge"]["corrected"]
    )


def test_quotes_answers_drafts_conflicts_and_undo():
    hostile = "<img src=x onerror=alert(1)></textarea>"
    texts = {
        "ferry:1": f"The ferry leaves from the north quay. It takes forty minutes {hostile} each way.",
        "ferry:2": "Bicycles travel free of charge. Dogs must be kept on a lead. Cats go in a basket.",
        "fees:1": "A season ticket costs ninety euros.",
    }
    write_lines("corpus.jsonl", [{"chunk_id": name, "text": text} for name, text in texts.items()])
    request = {"schema_version": 1, "trace_id": "t", "question": "May I bring a dog?", "answer": f"No {hostile}"}
    write_lines("traces.jsonl", [request | {"retrieved_chunks": ["ferry:1"], "context_chunks": ["ferry:1"]}])
    golden = write_lines("golden.jsonl", [{"id": "d", "question": request["question"], "reviewed": False}])
    start = golden.read_bytes()
    with reviewing("traces.jsonl", "--golden", golden, "--corpus", "corpus.jsonl", query="?queue=drafts") as page:
        page.click(".chunk [data-chunk]", click_count=3)
        press(page, "q")
        press(page, "q", "d", "j", "j", "j", "Shift+ArrowDown", "Enter")
        press(page, "/")
        page.keyboard.type("season ticket")
        press(page, "Enter", "Enter")
        quotes = [texts["ferry:1"], "Dogs must be kept on a lead. Cats go in a basket.", texts["fees:1"]]
        assert read_lines(golden)[0]["reference_texts"] == quotes
        page.click("[data-do=unquote] >> nth=0")
        expect(page.locator("blockquote span")).to_have_text(quotes[1:])

        press(page, "e")
        expect(page.locator("textarea")).to_have_value(request["answer"])
        page.keyboard.type("Yes, on a lead")
        ours = golden.read_bytes()
        write_lines(golden, [read_lines(golden)[0] | {"expected_answer": "By hand"}])
        press(page, "Enter")
        expect(page.locator("#status")).to_contain_text("changed elsewhere")
        expect(page.locator("#expected")).to_have_text("By hand")
        expect(page.locator("textarea")).to_have_value("Yes, on a lead")
        press(page, "Enter", "a")
        expect(page.locator(".empty")).to_contain_text("No drafts")
        assert [read_lines(golden)[0][key] for key in ("expected_answer", "reviewed")] == ["Yes, on a lead", True]

        page.reload()
        press(page, "u", "u")
        expect(page.locator("#expected")).to_have_text("By hand")
        golden.write_bytes(ours)
        press(page, "u", "u", "u", "u")
        assert golden.read_bytes() == start
