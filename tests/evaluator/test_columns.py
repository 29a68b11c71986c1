"""Labels and lists as teams write them, and no column ignored in silence."""

import csv
import json
import shlex
from pathlib import Path

import numpy as np
import pytest

from ragtrace_evaluator import InputError, evaluate
from support import cli, refused, write_lines

FERRY = "The ferry leaves the north pier at seven on weekdays."
FARES = "A return ticket costs twelve crowns and children travel free."
BIKES = "Bicycles may be taken on board outside the rush hour."
CHUNKS = [
    {"chunk_id": "k-fares", "text": FARES, "source": "data/fares.pdf", "page": 2},
    {"chunk_id": "k-ferry", "text": FERRY, "source": "data/ferry.pdf", "page": 4, "section": "Timetable"},
]
TRACES = [{"query_id": "a", "question": "When?", "retrieved_chunks": CHUNKS}]


def value(evaluation, metric="mrr@5"):
    found = evaluation.summary.configs["default"].metrics.get(metric)
    return found and found.value


def sheet(name, rows, delimiter=",", encoding="utf-8"):
    with open(name, "w", newline="", encoding=encoding) as file:
        csv.writer(file, delimiter=delimiter).writerows([list(rows[0]), *(row.values() for row in rows)])
    return name


def golden(**labels):
    return write_lines("golden.jsonl", [{"id": "a", "question": "When?", **labels}])


@pytest.mark.parametrize("options", [{}, {"metrics": "ranking", "formats": "json"}])
@pytest.mark.parametrize(
    ("labels", "mrr"),
    [
        ({"expected_sources": ["ferry.pdf"]}, 0.5),
        ({"Expected Documents": "ferry.pdf"}, 0.5),
        ({"source": "ferry.pdf"}, 0.5),
        ({"source": "ferry"}, 0.5),
        ({"source": "trains.pdf"}, 0),
        ({"source": "human"}, None),
        ({"source": "helpdesk"}, None),
        ({"doc_name": "ferry", "page": 4}, 0.5),
        ({"doc_name": "ferry", "page": 9}, 0),
        ({"source": "ferry.pdf", "section": "Dogs"}, 0),
        ({"evidence": [{"evidence_text": FERRY, "doc_name": "ferry", "evidence_page_num": 4}]}, 0.5),
        ({"evidence": [{"doc_name": "ferry", "evidence_page_num": 4}]}, 0.5),
        ({"expected_chunk_id": "k-ferry", "category": "boats"}, 0.5),
        ({"context": "Section 3 of the rules", "metadata": {"gold_chunk_ids": ["k-ferry"]}}, 0.5),
        ({"expected_chunk_ids": [""]}, None),
    ],
)
def test_labels_are_read_however_they_are_written(labels, mrr, options):
    assert value(evaluate(write_lines("traces.jsonl", TRACES), golden=golden(**labels), **options)) == mrr


@pytest.mark.parametrize(("delimiter", "encoding"), [(",", "utf-8-sig"), (";", "cp1252"), ("\t", "utf-16")])
def test_documents_and_pages_in_a_spreadsheet(delimiter, encoding):
    rows = [{"ID": "a", "Question": "Où?", "SOURCE": "Ferry.PDF", "Page": "3-4"}]
    assert value(evaluate(TRACES, golden=sheet("golden.csv", rows, delimiter, encoding)), "recall@5") == 0.5


@pytest.mark.parametrize(
    ("page", "mrr"), [("４", 0.5), ("4.00E+00", 0.5), ("p. 4", 0.5), ("1, 4.0", 0.5), ("#REF!", 0)]
)
def test_a_page_is_read_or_warned_of(page, mrr):
    found = evaluate(TRACES, golden=sheet("golden.csv", [{"id": "a", "source": "ferry.pdf", "page": page}]))
    assert (value(found), any("is no number" in text for text in found.summary.warnings)) == (mrr, not mrr)


def test_the_fast_path_finds_documents_that_only_the_corpus_names():
    traces = write_lines("traces.jsonl", [{"query_id": "a", "retrieved_chunks": [{"chunk_id": "k-ferry"}]}])
    labels = golden(expected_chunk_ids=["ferry.pdf"])
    assert value(evaluate(traces, golden=labels, corpus=CHUNKS, metrics="ranking", formats="json")) == 1


@pytest.mark.parametrize(
    "last", [{"reference_texts": [FERRY]}, {"expected_documents": ["ferry"]}, {"expected_chunk_ids": [{"text": FERRY}]}]
)
def test_the_fast_path_sees_a_label_of_another_kind_late_in_a_large_file(last):
    cases = [{"id": str(n), "question": "x" * 900, "expected_chunk_ids": ["k-ferry"]} for n in range(600)]
    traces = [{"query_id": name, "retrieved_chunks": CHUNKS} for name in (*map(str, range(600)), "z")]
    files = write_lines("traces.jsonl", traces), write_lines("golden.jsonl", [*cases, {"id": "z", **last}])
    found = evaluate(files[0], golden=files[1], metrics="ranking", formats="json").summary.configs["default"]
    assert (found.metrics["mrr@5"].value, found.metrics["mrr@5"].n) == (0.5, 601)


@pytest.mark.parametrize(
    "printed", [str(np.array([FARES, BIKES, FERRY])), repr(np.array([FARES, BIKES, FERRY])), f"{FARES}|{BIKES}|{FERRY}"]
)
def test_printed_lists_keep_their_items(printed):
    rows = [{"input": "When?", "retrieval_context": printed, "context": FERRY}]
    for path in (sheet("results.csv", rows), write_lines("results.jsonl", rows)):
        assert value(evaluate(path)) == pytest.approx(1 / 3)


def test_the_bars_of_a_markdown_table_split_nothing():
    table = "| pier | time |\n|---|---|\n| north | seven o'clock sharp |"
    rows = [{"input": "When?", "retrieval_context": table, "reference_contexts": table}]
    assert value(evaluate(sheet("results.csv", rows)), "context_precision") == 1


def test_a_blank_cell_is_nothing_retrieved():
    rows = [{"question": q, "retrieved_ids": got, "relevant_ids": "k"} for q, got in (("A?", "k"), ("B?", ""))]
    assert value(evaluate(sheet("results.csv", rows))) == 0.5


@pytest.mark.parametrize(("column", "yes", "no"), [("is_answerable", "TRUE", "FALSE"), ("Unanswerable", "0", "1")])
def test_a_flag_says_which_questions_have_no_answer(column, yes, no):
    labels = sheet("golden.csv", [{"id": "a", column: yes}, {"id": "b", column: no}])
    traces = [{"query_id": "a", "answer": "At seven."}, {"query_id": "b", "answer": "I don't know."}]
    found = evaluate(traces, golden=labels)
    assert (value(found, "false_refusal_rate"), value(found, "no_answer_accuracy")) == (0, 1)


def test_a_repeated_question_is_scored_against_its_own_labels_or_refused():
    rows = [{"question": "When?", "retrieved_ids": name, "relevant_ids": name} for name in "kj"]
    assert value(evaluate(sheet("results.csv", rows))) == 1
    cases = [{"question": "When?", "expected_chunk_ids": [name]} for name in "kkj"]
    traces = [{"question": "When?", "retrieved_chunks": ["k"]}]
    assert value(evaluate(traces, golden=cases[:2])) == 1
    with pytest.raises(InputError, match=r"case 3: repeats the question 'When\?'"):
        evaluate(traces, golden=cases)


def test_labels_are_found_when_the_first_row_has_none():
    rows = [{"question": q, "retrieved_chunks": ["j", "k"]} for q in ("A?", "B?")]
    assert value(evaluate(write_lines("results.jsonl", [rows[0], rows[1] | {"relevant_ids": ["k"]}]))) == 0.5


UNREAD = [
    ({"Belege": ["k-ferry"]}, "expected_chunk_ids=Belege"),
    ({"our picks": "k-ferry; k-gone"}, "expected_chunk_ids=our picks"),
    ({"Quelle": "ferry.pdf"}, "expected_documents=Quelle"),
    ({"proof": FERRY}, "reference_texts=proof"),
    ({"grades": {"k-ferry": 2}}, "relevance=grades"),
    ({"review": {"by": "x", "found": [{"ref": "k-ferry"}]}}, "expected_chunk_ids=review.found.ref"),
    ({"metadata": {"proof": FERRY}}, "reference_texts=metadata.proof"),
]


@pytest.mark.parametrize("where", ["golden", "results"])
@pytest.mark.parametrize(("labels", "flag"), UNREAD)
def test_an_unread_column_of_labels_gets_the_flag_that_maps_it(labels, flag, where):
    if where == "golden":
        inputs = [write_lines("traces.jsonl", TRACES), "--golden", golden(**labels)]
    else:
        inputs = [write_lines("results.jsonl", [TRACES[0] | labels])]
    assert f"give --column {shlex.quote(flag)}" in cli("score", *inputs).stderr
    assert "--column" not in cli("score", *inputs, "--column", flag, "--out", "mapped").stderr
    assert json.loads(Path("mapped/summary.json").read_text())["configs"]["default"]["metrics"]["mrr@5"]["value"] == 0.5


def test_other_columns_get_no_such_warning():
    traces = [{"query_id": n, "retrieved_chunks": [1, 2, n + 10]} for n in range(20)]
    cases = [{"id": n, "hops": n % 2 + 1, "author": "bot", "picks": [n + 10], "negatives": [n + 10]} for n in range(20)]
    hints = [text for text in evaluate(traces, golden=cases).summary.warnings if "give --column" in text]
    assert [text.rpartition("=")[2] for text in hints] == ["picks"]
    assert "give --column" not in str(
        evaluate(traces, golden=cases, columns={"expected_chunk_ids": ""}).summary.warnings
    )


def test_sources_beside_expected_ones_are_what_the_app_returned():
    found = evaluate(sheet("results.csv", [{"question": "When?", "sources": "a.md, b.md", "expected_sources": "b.md"}]))
    assert (value(found), found.summary.warnings) == (0.5, [])


def test_score_and_check_say_which_columns_they_read():
    row = {"id": "a", "user_input": "When?", "author": "bot", "team": "sea", "Belege": "k-ferry"}
    labels, corpus = sheet("golden.csv", [row]), write_lines("corpus.jsonl", CHUNKS)
    checked = cli("check", labels, "--corpus", corpus)
    assert "golden.csv: read 'user_input' as question, id; not read: 'author', 'team', 'Belege'" in checked.stdout
    assert "--column expected_chunk_ids=Belege" in checked.stderr
    scored = cli("score", write_lines("traces.jsonl", TRACES), "--golden", labels, "--slice-by", "team", "--out", "out")
    assert "'team' as slice, id; not read: 'author', 'Belege'" in scored.stdout
    summary = json.loads(Path("out/summary.json").read_text())
    assert summary["columns_used"] == {"golden.csv": {"id": "id", "user_input": "question", "team": "slice"}}
    assert summary["columns_unused"] == {"golden.csv": ["author", "Belege"]}


@pytest.mark.parametrize(
    ("flag", "meant"),
    [
        ("expected_chunk_ids=Beleeg", "'Belege'"),
        ("reference_texts=review.prof", "'review.proof'"),
        ("answer=Belge", "'Belege'"),
        ("expected_chunk_id=Belege", "'expected_chunk_ids'"),
    ],
)
def test_naming_a_missing_column_is_an_error(flag, meant):
    labels = golden(Belege=["k-ferry"], review={"proof": FERRY})
    refused(cli("score", write_lines("traces.jsonl", TRACES), "--golden", labels, "--column", flag), meant)
    refused(cli("check", labels, "--column", flag), meant)


def test_shared_settings_may_name_the_columns_of_a_file_that_is_not_read():
    Path("ragtrace.yaml").write_text("column: {expected_chunk_ids: Belege}")
    traces = write_lines("traces.jsonl", TRACES)
    assert cli("score", traces).exit_code == 0
    assert cli("show", traces, "--golden", golden(Belege=["k-ferry"])).exit_code == 0
    refused(cli("score", traces, "--golden", golden(Beleg=["k-ferry"])), "'Beleg'")
