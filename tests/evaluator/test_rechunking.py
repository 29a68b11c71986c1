import hashlib
import json
from pathlib import Path

import pytest

from ragtrace_evaluator import evaluate
from support import cli, http_server, read_lines, refused, write_lines

N = 40
FACTS = [f"Locker {n} opens with code {n * 7} on floor {n * 3} of wing {n * 11}." for n in range(N)]
GOLDEN = [{"id": str(n), "question": f"Locker {n}?", "expected_chunk_ids": [f"a.md#{n}"]} for n in range(N)]
MERGED = [" ".join(FACTS[n : n + 2]) for n in range(0, N, 2)]


def corpus(texts):
    return [{"chunk_id": f"a.md#{n}", "text": text} for n, text in enumerate(texts)]


def run(texts, wrong=(), with_text=True, **more):
    """Each question finds the chunk with its fact, except the `wrong` ones."""

    def trace(n):
        place = next(place for place, text in enumerate(texts) if f"Locker {(n + 9 * (n in wrong)) % N} " in text)
        chunk = {
            "chunk_id": f"a.md#{place}",
            "text_hash": "sha256:" + hashlib.sha256(texts[place].encode()).hexdigest(),
        }
        return {"query_id": str(n), "retrieved_chunks": [chunk | ({"text": texts[place]} if with_text else {})], **more}

    return [trace(n) for n in range(N)]


def score(traces, golden=GOLDEN, **options):
    return evaluate(traces, golden=golden, judge="none", **options)


@pytest.mark.parametrize("with_text", [True, False])
@pytest.mark.parametrize("gate", [{"max_regression": {"recall@5": 0.02}}, {"recall@5": 0.01}, {"pass_rate": 0.01}])
@pytest.mark.parametrize("against", ["baseline", "corpus"])
def test_ids_that_stand_for_other_text_decide_no_rule(with_text, gate, against):
    old = {"baseline": run(FACTS, with_text=with_text)} if against == "baseline" else {"corpus": corpus(FACTS)}
    if against == "corpus" and "max_regression" in gate:
        old["baseline"] = run(FACTS, with_text=with_text)
    found = score(run(MERGED, with_text=with_text), gate=gate, **old)
    assert found.decision == "FAIL"
    assert "id labels are void" in found.summary.reasons[0]
    assert "--to-quotes" in " ".join(found.summary.warnings)
    assert "retrieval" not in {case.first_failed_stage for case in found.cases()}
    assert not (found.summary.comparison and found.summary.comparison.regressed)


def test_a_run_of_ranking_metrics_alone_still_notices():
    new, old = write_lines("new.jsonl", run(MERGED)), write_lines("old.jsonl", run(FACTS))
    found = score(new, baseline=old, metrics="recall@5", formats="json", gate={"recall@5": 0.01})
    assert "id labels are void" in found.summary.reasons[0]


def test_what_needs_no_label_is_still_compared():
    found = score(run(MERGED, answer="Yes."), baseline=run(FACTS, answer="Yes."))
    assert found.summary.comparison.metrics["behavior_score"].n == N


def test_configs_that_disagree_about_ids_get_no_figure():
    found = score(run(FACTS, config_id="small") + run(MERGED, config_id="large"))
    assert found.metrics("large").get("recall@5") is None


def test_a_few_edited_chunks_void_only_their_cases():
    edited = [text.replace("opens", "unlocks") if n in (3, 4) else text for n, text in enumerate(FACTS)]
    found = score(run(edited, wrong=range(20, 25)), baseline=run(FACTS))
    comparison = found.summary.comparison
    assert (comparison.regressed, comparison.unchanged, comparison.not_comparable) == (5, 33, 2)
    assert found.metrics()["recall@5"] == pytest.approx(33 / 38)
    assert [case.query_id for case in found.cases() if case.outcome == "unchecked"] == ["3", "4"]


def test_an_inserted_chunk_voids_the_ids_after_it():
    shifted = [*FACTS[:30], "A new paragraph.", *FACTS[30:]]
    comparison = score(run(shifted), baseline=run(FACTS)).summary.comparison
    assert (comparison.regressed, comparison.unchanged, comparison.not_comparable) == (0, 30, 10)


def test_a_title_above_each_chunk_is_no_rechunking():
    titled = [f"Handbook\n{text}" for text in FACTS]
    assert score(run(titled), corpus=corpus(FACTS), gate={"recall@5": 1}).decision == "PASS"
    hashed = run(titled, with_text=False)
    assert score(hashed, baseline=hashed, corpus=corpus(FACTS), gate={"recall@5": 1}).decision == "PASS"


def test_a_forbidden_id_that_moved_does_not_clear_a_leak():
    golden = [{"id": str(n), "forbidden_chunk_ids": ["a.md#39"]} for n in range(30)]
    found = score(run(MERGED)[:30], golden, baseline=run(FACTS)[:30], gate={"acl_leak_count": 0})
    assert found.decision == "FAIL"


def convert(rows, out="quotes.jsonl", name="g.jsonl"):
    golden = write_lines(name, rows) if isinstance(rows, list) else Path(name).write_text(rows) and name
    return cli("check", golden, "--corpus", write_lines("old.jsonl", corpus(FACTS)), "--to-quotes", out)


def test_ids_turned_into_quotes_show_the_true_change():
    assert convert(GOLDEN).exit_code == 0
    found = score(run(MERGED), "quotes.jsonl", baseline=run(FACTS, wrong=range(10)))
    assert found.summary.comparison.metrics["recall@5"].delta == 0.25


def test_to_quotes_keeps_other_keys_and_reports_what_it_cannot_find():
    rest = {"query": "Which?", "owner": {"team": "ops"}, "tags": ["x"], "forbidden_chunk_ids": ["a.md#9"]}
    result = convert([rest | {"expected_chunk_ids": ["a.md#1", "gone#1"], "must_cite": ["a.md#1", "a.md"]}])
    assert (result.exit_code, "line 1 (1): gone#1 is not in the corpus" in result.stdout) == (1, True)
    labels = {"expected_chunk_ids": ["gone#1"], "reference_texts": [FACTS[1]], "must_cite": [FACTS[1], "a.md"]}
    assert read_lines(Path("quotes.jsonl")) == [rest | labels]


def test_to_quotes_reads_a_spreadsheet():
    assert convert("id,question,expected_chunk_ids,owner\nq,Which?,a.md#1|a.md#2,ops\n", name="g.csv").exit_code == 0
    [row] = read_lines(Path("quotes.jsonl"))
    assert row == {"id": "q", "question": "Which?", "owner": "ops", "reference_texts": FACTS[1:3]}


def test_to_quotes_never_overwrites_an_input():
    for name in ("g.jsonl", "./old.jsonl"):
        refused(convert(GOLDEN, name), "--to-quotes", "one of the inputs")
    assert json.loads(Path("g.jsonl").read_text().splitlines()[0]) == GOLDEN[0]
    refused(cli("check", "g.jsonl", "--to-quotes", "out.jsonl"), "--corpus")


def test_an_http_reply_keeps_the_text_and_origin_of_what_was_retrieved():
    hits = [{"id": "a", "page_content": "The ferry leaves at seven.", "metadata": {"source": "ferry.pdf", "page": 2}}]
    golden = write_lines("golden.jsonl", [{"question": "When?"}])
    with http_server(lambda request, body: (200, {}, {"answer": "Seven.", "retrieved_chunks": hits})) as url:
        result = cli("replay", url, "--golden", golden, "--config-id", "v1", "--out", "out.jsonl")
    assert result.exit_code == 0, result.output
    [chunk] = read_lines(Path("out.jsonl"))[0]["retrieved_chunks"]
    assert (chunk["text"], chunk["source"], int(chunk["page"])) == ("The ferry leaves at seven.", "ferry.pdf", 2)
