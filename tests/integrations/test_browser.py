import shutil
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from ragtrace_evaluator import evaluate
from support import cli


@pytest.fixture
def page():
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("needs chromium or google-chrome on PATH")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser).new_page()
        problems = []
        page.on("pageerror", lambda error: problems.append(error))
        page.on("console", lambda message: problems.append(message.text))
        page.on("dialog", lambda dialog: problems.append(dialog.message))
        page.on("request", lambda request: request.url.startswith("file:") or problems.append(request.url))
        yield page
        assert problems == []


def test_the_demo_report(page):
    cli("demo", "--out", "demo")
    page.goto(Path("demo/report.html").resolve().as_uri())
    expect(page.locator("h1")).to_contain_text("FAIL")
    page.click("[data-stage=retrieval]")
    expect(page.locator(".list summary")).to_have_count(1)
    page.click("[data-change=regressed]")
    page.fill("input", "hx-429")
    page.click(".list summary")
    candidate, baseline = page.locator(".side").all()
    expect(candidate.locator("tr.required td")).to_have_text(["api:2026-03:2 required", "1", "1", "1", "2", "–"])
    expect(baseline.locator(".claim.supported")).to_contain_text("rate limit was exceeded")

    def background():
        return page.evaluate("getComputedStyle(document.body).backgroundColor")

    light = background()
    page.emulate_media(color_scheme="dark")
    assert background() != light
    page.click("#theme")
    assert background() == light
    page.set_viewport_size({"width": 390, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 390


def test_users_text_stays_text_and_configs_have_tabs(page):
    text = "</script><img src=x onerror=alert(1)><!--"
    traces = [
        {"config_id": name, "question": text, "answer": name + text, "retrieved_chunks": [text], "tags": [text]}
        for name in "ab"
    ]
    evaluate(traces, out=".")
    page.goto(Path("report.html").resolve().as_uri())
    page.click(".tabs button:nth-child(2)")
    page.click(".list summary:visible")
    expect(page.locator(".side")).to_contain_text("b" + text)
    expect(page.locator("img")).to_have_count(0)
