import shutil
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from ragtrace_evaluator import evaluate, read_summary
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
    expect(baseline.locator("[data-chunk] mark")).to_have_text("Error HX-429 means that the rate limit was exceeded.")

    def background():
        return page.evaluate("getComputedStyle(document.body).backgroundColor")

    light = background()
    page.emulate_media(color_scheme="dark")
    assert background() != light
    page.click("#theme")
    assert background() == light


def test_on_a_phone_the_baseline_the_change_and_the_curves_are_on_screen(page):
    cli("demo", "--out", "demo")
    page.set_viewport_size({"width": 400, "height": 800})
    page.goto(Path("demo/report.html").resolve().as_uri())
    page.click(".all > summary")
    page.click(".list summary")
    assert page.evaluate("document.documentElement.scrollWidth") <= 400
    for table in page.locator("table.metrics").all():
        row = table.locator("tr", has_text="pass_rate").last
        headers = [table.locator("th", has_text=name) for name in ("Baseline", "Change")]
        for cell in (*headers, *(row.locator("td", has_text=text) for text in ("0.953", "-0.233 worse", "FAIL"))):
            box = cell.bounding_box()
            assert 0 <= box["x"] < box["x"] + box["width"] <= 400
        for header, text in zip(headers, ("0.953", "-0.233 worse"), strict=True):
            assert row.locator("td", has_text=text).bounding_box()["x"] == header.bounding_box()["x"]
        assert table.evaluate("table => table.parentNode.scrollWidth <= table.parentNode.clientWidth")

    found = read_summary("demo/summary.json").configs["candidate"].what_if
    expect(page.locator(".curve")).to_have_count(len({tuple(curve.recall) for curve in found.curves}))
    for curve in found.curves:
        expect(page.locator(".keys")).to_contain_text(curve.label)
    expect(page.locator(".what-if")).to_contain_text(found.best)

    def middle(locator):
        box = locator.bounding_box()
        return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2

    top, lower = (middle(page.locator(".curves text", has_text=text))[1] for text in ("100%", "80%"))
    points = [middle(point) for point in page.locator(".curve.as_is circle").all()]
    assert [1 - 0.2 * (y - top) / (lower - top) for _, y in points] == pytest.approx(
        found.curves[0].recall[:5], abs=0.01
    )
    assert middle(page.locator(".curves .present"))[0] == pytest.approx(points[0][0], abs=1)
    assert points[-1][0] <= 400


def test_only_a_checked_case_is_green(page):
    context = {
        "question": "How long is probation?",
        "context_chunks": [{"chunk_id": "a", "text": "It lasts 3 months."}],
    }
    answers = {"passed": "It lasts 3 months.", "flagged": "It lasts 9 years and pays in gold."}
    traces = [context | {"query_id": name, "answer": text} for name, text in answers.items()]
    evaluate([*traces, {"query_id": "unchecked", "answer": "Yes."}, {"query_id": "error", "status": "error"}], out=".")
    page.goto(Path("report.html").resolve().as_uri())
    expect(page.locator("h1")).to_contain_text("1 failed, 1 flagged, 1 passed, 1 unchecked")
    expect(page.locator(".tiles")).not_to_contain_text("Pass rate")
    pills = page.locator(".list .pill")
    assert pills.all_inner_texts()[:2] == ["error", "flagged"]
    assert len({pill.evaluate("pill => getComputedStyle(pill).color") for pill in pills.all()}) == 4
    for outcome in ("flagged", "unchecked", "passed"):
        page.click(f".funnel [data-outcome={outcome}]")
        expect(page.locator(".list summary code")).to_have_text([outcome])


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
