"""The history's pages in Chromium, under the workbench's policy."""

import re
import shutil
import subprocess
import sys

import pytest
from playwright.sync_api import expect, sync_playwright

from support import ROOT, cli, running


def test_plot_compare_and_open():
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("needs chromium or google-chrome on PATH")
    cli("demo")
    shutil.copy(ROOT / "tests/release/v1/summary.json", ".ragtrace/runs/from-ci.json")
    command = [sys.executable, "-m", "ragtrace_evaluator", "ui", "--port", 0, "--no-open"]
    with running(command, stdout=subprocess.PIPE) as process, sync_playwright() as playwright:
        page, problems = playwright.chromium.launch(executable_path=browser).new_page(), []
        page.set_viewport_size({"width": 400, "height": 800})
        page.on("pageerror", lambda error: problems.append(error))
        page.on("console", lambda message: problems.append(message.text))
        page.goto(process.stdout.readline().split()[-1] + "runs")
        with page.expect_navigation(url=re.compile("metric=mrr%4010")):
            page.select_option("[name=metric]", "mrr@10")
        page.locator("a[aria-label*='candidate: 0.875'] rect").hover()
        expect(page.locator(".tip")).to_contain_text("candidate: 0.875 (0.625 to 1.000, n = 4)")

        expect(page.locator("#pick button")).to_be_disabled()
        for box in page.get_by_role("checkbox").all():
            box.check()
        page.click("#pick button")
        expect(page.locator(".warnings")).to_contain_text("The golden set differs")

        page.locator(".two-runs section", has_text="43 cases").get_by_role("link").click()
        expect(page.locator("h1")).to_contain_text("FAIL")
        expect(page.locator(".funnel .kept").last).to_have_attribute("style", re.compile("width"))
        assert page.evaluate("document.documentElement.scrollWidth") == 400
        assert problems == []
