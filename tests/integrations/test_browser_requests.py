"""Reading requests in a real browser."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from support import running

expect.set_options(timeout=20_000)
TEXT = "🚲 Bikes park in the yard. The gate shuts at 19:00. <img src=x onerror=alert(1)>"


def arrive(numbers):
    with open("traces.jsonl", "a", encoding="utf-8") as file:
        for n in numbers:
            trace = {
                "timestamp": 1_700_000_000 + n,
                "config_id": "ab"[n % 2],
                "question": f"Question {n}?",
                "context_chunks": [{"chunk_id": "c", "text": TEXT}],
                "answer": "The gate shuts at 19:00. Bikes park in the yard.",
            }
            file.write(json.dumps(trace) + "\n")


@pytest.fixture
def page():
    if (browser := next(filter(None, map(shutil.which, ("chromium", "google-chrome"))), None)) is None:
        pytest.skip("needs chromium or google-chrome on PATH")
    arrive(range(60))
    command = [sys.executable, "-m", "ragtrace_evaluator", "ui", "traces.jsonl", "--port", "0", "--no-open"]
    with running(command, stdout=subprocess.PIPE) as server, sync_playwright() as playwright:
        page, problems = playwright.chromium.launch(executable_path=browser).new_page(), []
        page.on("pageerror", lambda error: problems.append(error))
        page.on("console", lambda message: problems.append(message.text))
        page.on("dialog", lambda dialog: problems.append(dialog.message))
        page.goto(re.search(r"http\S+", server.stdout.readline())[0])
        expect(page.locator("#total")).to_have_text("60")
        yield page
        assert problems == []


def test_arrivals_move_neither_the_focus_nor_the_row_that_is_read(page):
    for key in "j" * 21 + "k":
        page.keyboard.press(key)
    focused = page.locator("a.row:focus")
    expect(focused).to_contain_text("Question 40?")
    top = focused.bounding_box()["y"]
    for numbers, newest in ((range(60, 63), 62), (range(63, 200), 62)):
        arrive(numbers)
        expect(page.locator("#total")).to_have_text(str(numbers.stop))
        expect(page.locator("a.row").first).to_contain_text(f"Question {newest}?")
        expect(focused).to_contain_text("Question 40?")
        assert focused.bounding_box()["y"] == pytest.approx(top, abs=1)
    page.click("#arrived")
    expect(page.locator("a.row").first).to_contain_text("Question 199?")
    Path("traces.jsonl").unlink()
    expect(page.locator(".empty")).to_contain_text("No requests yet")


def test_from_a_search_to_a_claims_evidence_and_back(page):
    page.set_viewport_size({"width": 400, "height": 800})
    page.select_option("[name=config]", "b")
    page.fill("[name=q]", "question 4")
    expect(page.locator("a.row")).to_have_count(5)
    assert page.url.endswith("/?q=question+4&config=b")
    assert page.evaluate("document.documentElement.scrollWidth") <= 400
    for key in ("Escape", "j", "j", "Enter"):
        page.keyboard.press(key)
    expect(page.locator(".question")).to_have_text("Question 47?")
    expect(page.locator("[data-chunk]")).to_have_text(TEXT)
    page.click(".answer mark >> nth=1")
    expect(page.locator("[data-chunk] .lit")).to_contain_text("Bikes park in the yard.")
    page.keyboard.press("1")
    expect(page.locator("[data-chunk] .lit")).to_have_text("The gate shuts at 19:00.")
    assert page.evaluate("document.documentElement.scrollWidth") <= 400
    page.keyboard.press("Escape")
    expect(page.locator("a.row")).to_have_count(5)
    expect(page.locator("a.row:focus")).to_contain_text("Question 47?")
