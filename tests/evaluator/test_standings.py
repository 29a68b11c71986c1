"""Several configs give one ranked table, and `check` sums up what it repeats."""

import itertools
import json
import re
from pathlib import Path

import numpy as np
import pytest

from ragtrace_evaluator import evaluate
from ragtrace_evaluator.decide.standings import against_best
from ragtrace_evaluator.measure import catalog
from support import cli, refused, write_lines

GOLDEN = [{"id": f"q{n}", "question": f"Question {n}?", "expected_chunk_ids": [f"c{n}"]} for n in range(100)]


def run(name, wrong=(), cost=0.01, skip=(), text="ten chars.", **more):
    def trace(n):
        chunks = [{"chunk_id": "other" if n in wrong else f"c{n}", "text": text}]
        lists = {"retrieved_chunks": chunks, "context_chunks": chunks}
        return {"config_id": name, "query_id": f"q{n}", "answer": "Yes.", "cost_usd": cost, **lists, **more}

    return [trace(n) for n in range(100) if n not in skip]


def ranked(*runs, golden=GOLDEN, **options):
    ranking = evaluate([trace for one in runs for trace in one], golden=golden, **options).summary.ranking
    return ranking, {row.config: row for row in ranking.configs}


def test_the_cheapest_of_those_that_cannot_be_told_apart_wins():
    ranking, rows = ranked(run("dear", [1, 2], 0.05), run("lean", [2, 3, 4], 0.01), run("poor", range(30), 0.001))
    assert (ranking.metric, ranking.winner, list(rows)) == ("pass_rate", "lean", ["dear", "lean", "poor"])
    assert [(row.quality.value, row.tied_with_best) for row in rows.values()] == [
        (0.98, True),
        (0.97, True),
        (0.7, False),
    ]
    assert rows["poor"].against_best.p_value == pytest.approx(2 / 2**28)
    assert (rows["lean"].context_chunks, rows["lean"].context_characters, rows["lean"].prompt_tokens) == (1, 10, None)


def test_a_likely_loss_is_not_recommended_for_being_unproven():
    ranking, rows = ranked(run("good"), run("cheap", range(5), 0.001))
    assert rows["cheap"].tied_with_best
    assert ranking.winner == "good"


def test_unknown_cost_is_not_the_lowest():
    ranking, rows = ranked(run("priced"), run("unpriced", cost=None, text="a much longer passage"))
    assert (ranking.winner, rows["unpriced"].cost_per_request_usd) == ("priced", None)
    assert "cost is not known" in ranking.verdict


@pytest.mark.parametrize("skipped", [1, 20])
def test_skipping_cases_never_wins(skipped):
    hard = range(skipped)
    ranking, _ = ranked(run("a", hard), run("b", hard, 0.02), run("skips", cost=0.001, skip=hard))
    assert ranking.winner == "a"


def test_recording_less_never_wins():
    ranking, rows = ranked(run("a", [1]), run("b", range(30)), run("blind", context_chunks=None), rank_by="pass_rate")
    assert (ranking.winner, rows["blind"].rank) == ("a", None)


def test_a_config_that_fails_the_gate_does_not_win():
    ranking, rows = ranked(
        run("dear", cost=1),
        run("ok", range(30)),
        run("old", range(60)),
        gate={"cost_per_request_usd": 0.1},
        baseline="old",
    )
    assert (ranking.winner, rows["dear"].decision, rows["old"].is_baseline) == ("ok", "FAIL", True)


def test_without_labels_pass_rate_is_not_quality():
    bare = [{"id": case["id"], "question": case["question"]} for case in GOLDEN]
    for golden in (None, bare):
        ranking, _ = ranked(run("a"), run("b"), golden=golden)
        assert ranking.metric != "pass_rate"
        assert ranking.is_estimate or "quality is unknown" in ranking.verdict


def test_rank_by_takes_any_metric_from_the_flag_or_the_file():
    slow, fast = (run(name, latency_ms={"end_to_end": ms}) for name, ms in (("a", 900), ("b", 100)))
    traces = write_lines("t.jsonl", slow + fast)
    refused(cli("score", traces, "--rank-by", "recal@10"), "--rank-by", "recall@10")
    Path("ragtrace.yaml").write_text("rank_by: p95_latency_ms\n")
    assert "b has the best p95_latency_ms (100 ms), clearly ahead" in cli("score", traces).output


def test_twenty_configs_fit_the_screen_and_lead_every_report():
    traces = [trace for n in range(20) for trace in run(f"<i>k{n}", range(2 * n), 0.02 - n / 2000)]
    result = cli("score", write_lines("t.jsonl", traces), "--golden", write_lines("g.jsonl", GOLDEN), "--out", "o")
    assert len(result.output.splitlines()) <= 40
    assert re.findall(r"^ ?\d+ +<i>k(\d+)", result.output, re.MULTILINE) == [str(n) for n in range(20)]
    assert len(json.loads(Path("o/summary.json").read_text())["ranking"]["configs"]) == 20
    assert re.search("^## .*", Path("o/report.md").read_text(), re.MULTILINE)[0].startswith("## 20 configs ranked")
    page = Path("o/report.html").read_text()
    assert "<i>k" not in page
    for svg in re.findall(r'<svg class="(?:large|small)".*?</svg>', page, re.DOTALL) or pytest.fail("no plot"):
        places = [(float(x), float(y)) for x, y in re.findall(r'class="name[^"]*" x="(.*?)" y="(.*?)"', svg)]
        assert len(places) > 10
        assert all(abs(a[0] - b[0]) > 33 or abs(a[1] - b[1]) > 11 for a, b in itertools.combinations(places, 2))


def test_equal_configs_are_seldom_told_apart():
    random, metric = np.random.default_rng(1), catalog.find("pass_rate")
    trials = [against_best((random.random((8, 600)) < 0.7).astype(float), metric) for _ in range(200)]
    assert np.mean([any(delta.verdict for delta in deltas) for deltas in trials]) <= 0.07
    assert np.mean([any(delta.p_value <= 0.05 for delta in deltas) for deltas in trials]) > 0.3


def test_check_gives_one_line_for_each_kind():
    golden = write_lines("g.jsonl", GOLDEN)
    corpus = write_lines("c.jsonl", [{"chunk_id": "c0"}])
    brief, whole = (cli("check", golden, "--corpus", corpus, *flags) for flags in ([], ["--verbose"]))
    assert [len(re.findall("^(warning|error):", r.stdout, re.MULTILINE)) for r in (brief, whole)] == [3, 299]
    assert (
        "c1 is not in the corpus; point it at a current chunk [99 like this; also line 3 (q2), line 4" in brief.stdout
    )
    for result in (brief, whole):
        assert (result.exit_code, result.stdout.splitlines()[-1]) == (1, "100 cases, 99 errors, 200 warnings")
