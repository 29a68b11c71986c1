"""The pages of the history, over summaries that `score` wrote and copies of them."""

import gzip
import html
import json
import re
import shutil
from pathlib import Path

import pytest
from starlette.testclient import TestClient

from ragtrace_evaluator import evaluate
from ragtrace_evaluator.score.options import Options
from ragtrace_evaluator.ui import history
from ragtrace_evaluator.ui.app import make_app
from ragtrace_evaluator.ui.workbench import Workbench
from support import ROOT, cli, write_lines

V1 = ROOT / "tests/release/v1"
RUNS = Path(".ragtrace/runs")
HOSTILE = '<img src=x onerror=alert(1) style="top:0">'


@pytest.fixture
def get():
    client = TestClient(make_app(Workbench(["traces"], Options())), "http://127.0.0.1")

    def get(address="/runs", status=200, **query):
        response = client.get(address, params=query or None)
        assert response.status_code == status, response.text
        return response.text

    return get


def score(*flags, hits=4, cases=4, config="app", versions=None):
    """A run in which `hits` of the cases find their chunk."""
    write_lines(
        Path("golden.jsonl"), [{"id": f"q{n}", "question": "Why?", "expected_chunk_ids": ["a"]} for n in range(cases)]
    )
    shared = {"config_id": config, "versions": versions or {}, "answer": "So."}
    traces = [{"query_id": f"q{n}", "retrieved_chunks": ["a" if n < hits else "b"], **shared} for n in range(cases)]
    write_lines(Path("t.jsonl"), traces)
    assert cli("score", "t.jsonl", "--golden", "golden.jsonl", "--format", "json", *flags).exit_code in (0, 1)


def drop(name, day, edit=None):
    """The release's summary, as another day's run."""
    summary = json.loads((V1 / "summary.json").read_text())
    summary["run"] |= {"id": f"run-{day}", "time": f"2026-03-{day:02}T10:00:00Z"}
    if edit:
        edit(summary)
    (RUNS / name).parent.mkdir(parents=True, exist_ok=True)
    (RUNS / name).write_text(json.dumps(summary))


def words(page):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())


def keys(page):
    return re.findall(r'name="run" value="(\w+)"', page)


def rows(page):
    return [words(row) for row in re.findall(r"<tr>(.*?)</tr>", page.partition("<tbody>")[2], re.S)]


def line(page, config):
    """The values of a config's points, read off the axis, and the pairs of points that are joined."""
    (y0, low), *_, (y1, high) = (map(float, pair) for pair in re.findall(r'y="([\d.]+)%" dy="4"[^>]*>([\d.]+)', page))
    drawn = re.search(rf'data-config="{config}">(.*?)</g>', page, re.S)[1]
    points = re.findall(r'cx="([\d.]+)%" cy="([\d.]+)%"', drawn)
    places = [x for x, _ in points]
    joins = re.findall(r'"join" x1="([\d.]+)%" y1="\S+" x2="([\d.]+)%"', drawn)
    values = [round(low + (float(y) - y0) / (y1 - y0) * (high - low), 2) for _, y in points]
    return values, [(places.index(start), places.index(end)) for start, end in joins]


def test_no_runs_says_what_to_do(get):
    assert "No runs yet" in get()
    assert "ragtrace score" in get()


def test_the_plot_and_the_list_follow_the_runs_and_say_what_changed(get, monkeypatch):
    for hits, prompt, commit in ((1, "v1", "a"), (3, "v2", "b"), (2, "v2", "c")):
        monkeypatch.setenv("GITHUB_SHA", commit * 40)
        score(hits=hits, versions={"prompt": prompt})
    page = get(metric="recall@10")
    assert line(page, "app") == ([0.25, 0.75, 0.5], [(0, 1), (1, 2)])
    assert page.count('class="interval"') == 3
    assert [row.partition(" UTC ")[2] for row in rows(page)] == [
        "no gate ccccccc app 0.500",
        "no gate bbbbbbb app 0.750 prompt v1 → v2",
        "no gate aaaaaaa app 0.250 the first run",
    ]
    assert line(get(metric="recall@10", last=2), "app") == ([0.75, 0.5], [(0, 1)])
    assert "None of these runs measured nonsense" in get(metric="nonsense", last="x", page="-1")


def test_the_line_breaks_at_another_golden_set_or_a_part_of_it(get):
    score(), score(), score(cases=5), score(cases=5), score("--limit", 2, cases=5)
    page = get(metric="recall@10")
    assert line(page, "app") == ([1, 1, 0.8, 0.8, 1], [(0, 1), (2, 3)])
    assert ["golden set" in row for row in rows(page)] == [True, False, True, False, False]
    whole = re.search(r"→ (\w+)", rows(page)[2])[1]
    assert line(get(metric="recall@10", golden=whole), "app") == ([0.8, 0.8], [(0, 1)])


def test_unknown_is_a_gap_and_another_judge_a_break(get):
    def config(summary):
        return summary["configs"]["candidate"]

    edits = {
        2: lambda summary: config(summary)["metrics"]["pass_rate"].update(value=None, n=0, ci95=None, unknown=4),
        4: lambda summary: config(summary)["metrics"].pop("pass_rate"),
        7: lambda summary: config(summary)["judge"].update(name="openai:other/1"),
    }
    for day in range(1, 8):
        drop(f"{9 - day}.json", day, edits.get(day))
    page = get(metric="pass_rate", config="candidate")
    assert line(page, "candidate") == ([0.75] * 5, [(2, 3)])
    assert page.count('<line class="break"') == 1
    assert re.search("judge local/1.* → openai:other/1", rows(page)[0])


def test_each_config_has_its_own_line_and_versions(get):
    for config, hits in (("a", 1), ("b", 4), ("a", 2)):
        score(config=config, hits=hits, versions={"model": config})
    page = get(metric="recall@10")
    assert (line(page, "a"), line(page, "b")) == (([0.25, 0.5], [(0, 1)]), ([1], []))
    assert ["model" in row for row in rows(page)] == [False, True, False]


def test_dropped_files_show_once_and_bad_ones_are_named(get):
    drop("ci/build 7/anything", 1)
    assert len(keys(get())) == 1
    original = (V1 / "summary.json").read_text()
    shutil.copytree(V1, RUNS / "release", ignore=shutil.ignore_patterns("shadow"))
    (RUNS / "[copy].json").write_text(json.dumps(json.loads(original), sort_keys=True))
    (RUNS / "packed.json.gz").write_bytes(gzip.compress(original.encode()))
    (RUNS / "cut.json").write_text(original[:900])
    (RUNS / "binary.json").write_bytes(b'{"schema_version": 1, "decision": "\xff"}')
    (RUNS / "deep.json").write_text('{"a":' + "[" * 100_000)
    drop("newer.json", 2, lambda summary: summary.update(schema_version=2))
    drop("undated.json", 3, lambda summary: summary["run"].update(time="yesterday"))
    page = get()
    assert len(keys(page)) == 2
    named = re.findall(r"\.ragtrace/runs/(\S+): ", page)
    assert named == ["binary.json", "cut.json", "deep.json", "newer.json", "release/calibration.json", "undated.json"]
    assert "upgrade ragtrace" in page
    for key in keys(page):
        assert "pass_rate is 0.750, below 0.900" in get(f"/runs/{key}")

    drop("cut.json", 4)
    shutil.rmtree(RUNS / "ci")
    assert re.findall(r'title="(run-\d)"', get()) == ["run-4"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_summary_that_passed_through_powershell_opens(get, encoding):
    RUNS.mkdir(parents=True)
    (RUNS / "s.json").write_text((V1 / "summary.json").read_text(), encoding)
    [key] = keys(get())
    assert "FAIL" in get(f"/runs/{key}")


def test_a_long_history_is_paged_read_once_and_says_what_is_unread(get, monkeypatch):
    for number in range(120):
        drop(f"{number}.json", 1, lambda summary, number=number: summary["run"].update(id=str(number)))
    with monkeypatch.context() as patch:
        patch.setattr(history, "_READING_S", 0)
        assert "Still reading 120 files" in get()
    assert [len(keys(get(page=page))) for page in (1, 2, 3)] == [50, 50, 20]
    monkeypatch.setattr(history, "_READING_S", 0)
    assert "120 runs" in get()


def test_a_run_tells_what_its_report_told(get):
    cli("demo", "--out", "demo")
    summary = json.loads(Path("demo/summary.json").read_text())
    page, config = get(f"/runs/{summary['run']['id']}"), summary["configs"]["candidate"]
    told = [*summary["reasons"], *(culprit["text"] for culprit in config["comparison"]["culprits"])]
    told += [rule["rule"] for rule in config["gate"]] + list(config["slices"]["tag"])
    for text in ("FAIL This change must not ship.", f"{config['metrics']['mrr@10']['value']:.3f}", *told):
        assert text in words(page)
    assert ' style="' not in page
    get("/runs/nothing", 404)


def test_two_runs_differ_without_a_verdict(get):
    score(hits=40, cases=40), score(hits=4, cases=40, versions={"index": "2"}), score(cases=8)
    third, second, first = keys(get())
    page = get("/runs/compare", run=[second, first])
    assert re.search(r"recall@10 1.000 \S+ to 1.000 40 0.100 \S+ to \S+ 40 -0.900", words(page))
    assert "index none → 2" in words(page)
    assert "unpaired" in page
    assert not re.search("better|worse|signific|differs", words(page))
    assert "The golden set differs" in get("/runs/compare", run=[second, third])
    assert "Tick two" in get("/runs/compare", 400, run=first)


def test_two_runs_warn_of_another_judge_and_of_labels_that_were_not_recorded(get):
    drop("a.json", 1)
    drop("b.json", 2, lambda summary: summary["configs"]["candidate"]["judge"].update(binding={"faithfulness": 0.7}))
    assert "The judge differs" in get("/runs/compare", run=["run-1", "run-2"])
    golden, traces = [{"id": "q", "expected_chunk_ids": ["a"]}], [{"query_id": "q", "retrieved_chunks": ["a"]}]
    ids = [evaluate(traces, golden=golden, history=True).summary.run.id for _ in range(2)]
    assert "unknown whether the labels are the same" in get("/runs/compare", run=ids)


def test_a_summarys_text_stays_text_and_a_teams_own_metric_is_plotted(get):
    def edit(summary):
        config = summary["configs"].pop("candidate")
        config["metrics"][HOSTILE] = {"value": -7.5, "n": 4, "ci95": None}
        config["versions"][HOSTILE] = summary["reasons"] = summary["warnings"] = [HOSTILE]
        summary["configs"][HOSTILE], summary["run"]["git_commit"] = config, HOSTILE

    drop("a.json", 1), drop("b.json", 2, edit)
    for page in (get(metric=HOSTILE), get("/runs/run-2"), get("/runs/compare", run=["run-1", "run-2"])):
        assert "<img src=x" not in page
        assert HOSTILE in words(page)
        assert "-7.500" in page
