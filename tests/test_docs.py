"""The manual's examples run, and its metric table is the declarations'."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import ragtrace
from support import ROOT, cli, run_python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language, pages=PAGES):
    found = ((page, re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)) for page in pages)
    return [pytest.param(code, id=f"{page.stem}-{n}") for page, codes in found for n, code in enumerate(codes)]


@pytest.mark.parametrize("code", blocks("python"))
def test_python_examples_run(code):
    if "def test_" in code:
        Path("test_example.py").write_text(code, encoding="utf-8")
        assert subprocess.run([sys.executable, "-m", "pytest", "-q", "test_example.py"]).returncode == 0
    else:
        advice = ("ragtrace: a generate stage reported no token usage", "ragtrace: no instrumentor is installed")
        assert [line for line in run_python(code).stderr.splitlines() if not line.startswith(advice)] == []
    if "\nask(" in code:
        assert cli("score", "traces/").exit_code == 0


@pytest.mark.parametrize("code", blocks("yaml", [ROOT / "docs" / "gates.md", ROOT / "docs" / "configuration.md"]))
def test_yaml_examples_load(code):
    cli("demo", "--out", ".")
    Path("example.yaml").write_text(code, encoding="utf-8")
    flags = (
        ["--config", "example.yaml"] if "golden:" in code else ["--gate", "example.yaml", "--golden", "golden.jsonl"]
    )
    result = cli("score", "traces", "--baseline", "baseline", *flags)
    assert result.exit_code in (0, 1), result.output
    assert "≥ 0.850" in result.stdout


def anchors(page):
    """As GitHub makes them from the headings."""
    prose = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.S | re.M)
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in re.findall(r"^#+ (.+)", prose, re.M)}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_and_flags_exist(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
    for command, rest in re.findall(
        r"^ragtrace (\w+)([^#\n]*)", "".join(block.values[0] for block in blocks("sh", [page])), re.M
    ):
        assert set(re.findall(r"--[\w-]+", rest)) <= set(re.findall(r"--[\w-]+", cli(command, "--help").stdout))


def test_the_readme_lists_every_page():
    manual = PAGES[0].read_text("utf-8").partition("## Manual")[2]
    assert set(re.findall(r"\(docs/([\w-]+\.md)\)", manual)) == {page.name for page in PAGES[1:]}


def test_every_setting_of_tracing_is_listed():
    page = (ROOT / "docs" / "configuration.md").read_text("utf-8")
    assert set(re.findall(r"^\| `([a-z_]+)` \|", page, re.M)) == set(inspect.signature(ragtrace.configure).parameters)


def test_the_metric_table_is_current():
    """Run with UPDATE_DOCS=1 to write it anew."""
    from ragtrace_evaluator.measure.catalog import everything

    rows = ["| Metric | Group | Meaning | Needs |", "|---|---|---|---|"]
    for item in (item for item in everything() if item.layer != "custom"):
        if not item.name.startswith("first_stage_") and not item.name.endswith("@5"):
            name, meaning = item.name.replace("@10", "@k"), re.sub(r"\b10\b", "k", item.meaning)
            rows.append(f"| `{name}`{' ↓' * (item.direction == 'lower')} | {item.layer} | {meaning} | {item.inputs} |")
    page = ROOT / "docs" / "metrics.md"
    text = page.read_text("utf-8")
    current = re.sub(r"(?<=<!-- metrics -->\n).*(?=<!-- /metrics -->)", "\n".join(rows) + "\n", text, flags=re.S)
    if os.environ.get("UPDATE_DOCS"):
        page.write_text(current, encoding="utf-8")
    assert text == current
