"""The one view of a request: whose text a chunk gets, and where a claim's evidence stands."""

import json
import re
import unicodedata
from pathlib import Path

import msgspec
import pytest

from ragtrace_evaluator import evaluate
from ragtrace_evaluator.read.corpus import given_corpus
from ragtrace_evaluator.read.lines import Reading
from ragtrace_evaluator.report.request_view import view_of
from ragtrace_exporters.contract import Trace, text_hash
from support import cli, write_lines

TEXT = "🚲 Bikes park in the yard.\nThe  GATE shuts at 19:00. Visitors sign in."


def view(corpus=None, **row):
    [case] = evaluate([row], corpus=corpus, judge="local").cases()
    return view_of(msgspec.convert(row, Trace), case, corpus and given_corpus(corpus, Reading()))


@pytest.mark.parametrize(
    ("chunk", "stored", "text", "note"),
    [
        ({"text": "seen"}, {"text": "stored"}, "seen", None),
        ({"text_hash": text_hash("stored")}, {"text": "stored"}, "stored", "From the corpus."),
        ({"text_hash": text_hash("older")}, {"text": "stored"}, None, "another text"),
        ({"version": 1}, {"text": "stored", "version": "2"}, None, "another text"),
        ({"text_hash": "md5:1"}, {"text": "stored"}, "stored", "no hash to check"),
        ({}, None, None, "--corpus"),
    ],
)
def test_a_chunk_has_the_text_that_the_request_saw_or_says_why_not(chunk, stored, text, note):
    [found] = view(stored and [{"chunk_id": "a", **stored}], context_chunks=[{"chunk_id": "a", **chunk}]).chunks
    assert found.text == text
    assert found.note is None if note is None else note in found.note


def test_the_whole_text_of_a_chunk_does_not_stand_in_for_the_trimmed_one():
    whole = {"chunk_id": "a", "text": TEXT, "text_hash": text_hash(TEXT)}
    [found] = view(retrieved_chunks=[whole], context_chunks=[{"chunk_id": "a", "text_hash": text_hash("cut")}]).chunks
    assert found.text is None


def test_masked_text_stays_masked_and_says_so():
    chunk = {"chunk_id": "a", "text": "Call [phone].", "text_hash": text_hash("Call 555.")}
    corpus = [{"chunk_id": "a", "text": "Call 555."}]
    [found] = view(corpus, context_chunks=[chunk], altered={"context_chunks": "masked"}).chunks
    assert found.text == "Call [phone]." and "masked" in found.note


def test_a_judges_claims_are_found_in_the_answer_and_their_evidence_in_the_chunk():
    answer = "Sure!\n- The **gate** shuts at 19:00 [a].\n- Parking costs 40 dollars on Mars."
    found = view(question="When?", answer=answer, context_chunks=[{"chunk_id": "a", "text": TEXT}])
    assert "".join(piece.text for piece in found.answer) == answer
    marked = [(piece.text, found.claims[piece.claims[0] - 1].claim.verdict) for piece in found.answer if piece.claims]
    assert marked == [
        ("The **gate** shuts at 19:00 [a].", "supported"),
        ("Parking costs 40 dollars on Mars.", "unsupported"),
    ]
    [evidence] = found.claims[0].evidence
    assert TEXT[evidence.start : evidence.end] == "The  GATE shuts at 19:00."


def test_the_phrases_of_an_apps_own_claims_may_overlap_and_differ_in_composition():
    text = unicodedata.normalize("NFD", "Nghỉ phép 12 ngày mỗi năm")
    claims = [{"text": "x", "support_phrases": ["nghỉ phép 12"]}, {"text": "y", "support_phrases": ["12 ngày"]}]
    [chunk] = view(answer="x y", claims=claims, context_chunks=[{"chunk_id": "a", "text": text}]).chunks
    pieces = [(unicodedata.normalize("NFC", piece.text), piece.claims) for piece in chunk.pieces]
    assert pieces == [("Nghỉ phép ", (1,)), ("12", (1, 2)), (" ngày", (2,)), (" mỗi năm", ())]


def test_steps_stand_where_they_ran_and_bare_latencies_claim_no_order():
    timings = {"retrieve": 50, "generate": 100, "end_to_end": 200}
    bare = view(latency_ms=timings).waterfall
    assert not bare.has_starts and [(bar.left, bar.width) for bar in bare.bars] == [(0, 25), (0, 50)]
    ran = view(latency_ms=timings, steps=[{"stage": "generate", "start": 80, "duration": 100}]).waterfall
    assert ran.has_starts and [(bar.left, bar.width) for bar in ran.bars] == [(40, 50)]


def test_show_prints_the_text_or_how_to_get_it():
    write_lines("t.jsonl", [{"context_chunks": [{"chunk_id": "a", "text_hash": text_hash("Gate \x1b[2J[red]")}]}])
    write_lines("c.jsonl", [{"chunk_id": "a", "text": "Gate \x1b[2J[red]"}])
    assert "Give --corpus" in cli("show", "t.jsonl").output
    assert "Gate \ufffd[2J[red]" in cli("show", "t.jsonl", "--corpus", "c.jsonl").output


def texts_in_report():
    """Each case's question, and that of its baseline, with the text of its first chunk."""
    page = Path("out/report.html").read_text(encoding="utf-8")
    texts = json.loads(re.search('<template id="texts">(.*?)</template>', page)[1])
    cases = [case for data in re.findall('application/json">(.*?)</script>', page) for case in json.loads(data)]
    return {
        (side["config_id"], side["question"]): "".join(words for words, _ in texts[side["texts"][0]][0])
        for case in cases
        for side in (case, case.get("baseline", {}))
        if "texts" in side
    }


def rows(count, configs, padding=""):
    return [
        {
            "config_id": config,
            "question": f"q{n}",
            "context_chunks": [{"chunk_id": "0", "text": f"<b>&amp;{config} q{n}{padding}"}],
        }
        for n in range(count)
        for config in configs
    ]


@pytest.mark.parametrize("given", ["file", "list", "baseline file"])
def test_the_report_gives_each_case_its_own_text_though_all_share_an_id(given):
    write_lines("both.jsonl", rows(40, "abc")), write_lines("a.jsonl", rows(40, "a"))
    traces = {"file": "both.jsonl", "list": rows(40, "abc"), "baseline file": rows(40, "bc")}[given]
    evaluate(traces, baseline="a.jsonl" if given == "baseline file" else "a", out="out")
    assert texts_in_report() == {(c, f"q{n}"): f"<b>&amp;{c} q{n}" for n in range(40) for c in "abc"}
    assert "&amp;" not in Path("out/cases.jsonl").read_text()


def test_text_does_not_take_the_report_past_its_budget():
    evaluate(rows(2000, "a", " word" * 500), out="out", formats="html")
    assert 100 < len(texts_in_report()) < 2000
    assert Path("out/report.html").stat().st_size < 3_700_000
