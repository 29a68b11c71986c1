"""Files as people save them."""

import csv
import gzip
import io
import json
import sys
import unicodedata
from pathlib import Path

import openpyxl
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from ragtrace_evaluator import InputError, evaluate
from support import cli, read_lines, refused, shared, write_lines

CASES = [
    {"id": "7", "question": "Où est le café, svp?", "expected_chunk_ids": ["café#1", "12"], "tags": ["hr", "été"]},
    {"id": "007", "question": 'Say "hi";\nthen stop', "expected_chunk_ids": ["12"], "tags": ["it"]},
]
TRACES = [{"query_id": "7", "retrieved_chunks": ["café#1"]}, {"query_id": "007", "retrieved_chunks": ["x", "12"]}]


def outcome(golden, traces=TRACES, **options):
    evaluation = evaluate(traces, golden=golden, **options)
    return [
        (case.query_id, case.question, case.tags, case.metrics["recall@5"], case.metrics["mrr@5"])
        for case in evaluation.cases()
    ]


def table(cases=CASES, delimiter=",", lists=json.dumps, header=None):
    text = io.StringIO()
    rows = [[lists(value) if isinstance(value, list) else value for value in case.values()] for case in cases]
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows([header or list(cases[0]), *rows])
    return text.getvalue()


def jsonl(rows):
    return "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in rows)


def workbook():
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("cases")
    for row in (
        ["Golden set"],
        [],
        list(CASES[0]),
        [7, CASES[0]["question"], "café#1|12", "hr, été"],
        ["007", CASES[1]["question"], 12, "it"],
    ):
        sheet.append(row)
    book.save(saved)
    return saved.getvalue()


SAVED = {
    "bom.csv": table().encode("utf-8-sig"),
    "utf16.tsv": table(delimiter="\t").encode("utf-16"),
    "utf16-no-mark.jsonl": jsonl(CASES).encode("utf-16-be"),
    "legacy.csv": table(lists="|".join).encode("cp1252"),
    "crlf-semicolons.csv": ("sep=;\n" + table(delimiter=";", lists=", ".join)).replace("\n", "\r\n").encode(),
    "python-lists.csv": table(lists=repr).encode(),
    "title-and-gaps.csv": ("Our questions,,,\n,,,\n" + table(lists=";".join) + ",,,\n\n").encode(),
    "other-names.csv": table(header=[" Query ID", "USER_INPUT ", "correctChunks", "Category"]).encode(),
    "numbers.csv": table().replace("\n7,", "\n7.0,").encode(),
    "decomposed.csv": unicodedata.normalize("NFD", table(lists="|".join)).encode(),
    "decomposed.jsonl": unicodedata.normalize("NFD", jsonl(CASES)).encode(),
    "escaped.json": json.dumps(
        json.loads(unicodedata.normalize("NFD", json.dumps(CASES, ensure_ascii=False))), indent=1
    ).encode(),
    "wrapped.json": json.dumps({"version": 3, "cases": CASES}).encode(),
    "columns.json": json.dumps({key: [case[key] for case in CASES] for key in CASES[0]}).encode(),
    "plain.yaml": yaml.safe_dump(CASES, allow_unicode=True).replace("'007'", "007").encode(),
    "packed.csv.gz": gzip.compress(table().encode()),
    "book.xlsx": workbook(),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_golden_set_gives_the_same_result_however_it_was_saved(name):
    Path(name).write_bytes(SAVED[name])
    assert outcome(name) == [
        ("7", CASES[0]["question"], ("hr", "été"), 0.5, 1),
        ("007", CASES[1]["question"], ("it",), 1, 0.5),
    ]


@pytest.mark.parametrize(
    "content",
    [
        jsonl(TRACES).encode("utf-16"),
        jsonl(TRACES).replace("\n", "\r\n\r\n").encode("utf-8-sig"),
        unicodedata.normalize("NFD", jsonl(TRACES)).encode(),
        gzip.compress(jsonl(TRACES).encode()),
        json.dumps(TRACES, indent=2).encode(),
        table(TRACES, header=["id", "retrieved_ids"]).encode(),
    ],
    ids=["utf-16", "bom", "decomposed", "gzip", "array", "csv"],
)
def test_traces_from_a_file_and_from_standard_input(content):
    Path("traces").write_bytes(content)
    assert outcome(CASES, "traces") == outcome(CASES)
    assert cli("score", "-", "--golden", write_lines("g.jsonl", CASES), "--out", ".", input=content).exit_code == 0
    assert [case["metrics"]["recall@5"] for case in read_lines(Path("cases.jsonl"))] == [0.5, 1]


def test_folders_and_globs():
    for folder, rows in (("golden", CASES), ("traces", TRACES)):
        for number, row in enumerate(rows):
            Path(folder, str(number)).mkdir(parents=True)
            write_lines(f"{folder}/{number}/part.jsonl", [row])
    assert (
        outcome("golden", "traces/*/*.jsonl") == outcome("golden/**/*.jsonl", ["traces", "traces/0"]) == outcome(CASES)
    )


@pytest.mark.parametrize(
    ("encoding", "question"),
    [
        ("cp1258", "Nhân viên đươ\u0323c nghi\u0309 phe\u0301p bao nhiêu nga\u0300y?"),
        ("gb18030", "全职员工每年可以享受多少天的带薪年假？如果没有休完，可以转到下一年吗？"),
        ("cp1251", "Сколько дней отпуска положено сотруднику за один календарный год?"),
    ],
)
def test_a_code_page_is_guessed_aloud_or_given(encoding, question):
    Path("g.csv").write_bytes(f"id,question\n7,{question}\n".encode(encoding))
    for options, told in (({}, True), ({"encoding": encoding}, False)):
        evaluation = evaluate(TRACES[:1], golden="g.csv", **options)
        assert next(evaluation.cases()).question == unicodedata.normalize("NFC", question)
        assert any(encoding in text for text in evaluation.summary.warnings) == told


def test_decimal_commas_and_columns_of_your_own():
    Path("r.csv").write_text("Frage;Antwort;latency_ms;cost_usd\nWarum?;Darum.;1.234,5;0,002\n")
    result = cli("score", "r.csv", "--column", "question=Frage", "--column", "answer=Antwort", "--out", ".")
    [case] = read_lines(Path("cases.jsonl"))
    assert (case["answer"], case["metrics"]["latency_ms"], case["metrics"]["cost_per_request_usd"]) == (
        "Darum.",
        1234.5,
        0.002,
    )
    assert "read 'Frage' as question, 'Antwort' as answer" in result.stdout


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("id,answer\n1.23457E+18,a\n", ["line 2", "'id'", "rounded"]),
        ('id,answer,latency_ms\n1,a,"1,234"\n', ["line 2", "decimal or thousands"]),
        ("id,answer\n1,a, b\n", ["line 2", "more cells"]),
        ('id,answer\n1,"a\n2,b\n', ["line 2", "quote"]),
        ("id,answer,Answer\n1,a,b\n", ["twice"]),
        ("Frage,Antwort\na,b\n", ["'Frage'", "--column"]),
        ('answer,contexts\na,"[\'cut"\n', ["line 2", "cut short"]),
        ('{"answer": "a", "attributes": ' + '{"a":' * 5000 + "1" + "}" * 5001 + "\n", ["line 1", "nested"]),
        ('{"answer": "a"}\n{"answer": "' + "x" * 66 * 2**20 + '"}\n', ["line 2", "64 MB"]),
    ],
    ids=lambda value: str(value)[:24],
)
def test_what_is_ambiguous_or_beyond_the_limits_is_refused_with_its_cause(content, words):
    Path("results").write_text(content)
    refused(cli("score", "results"), *words)


def test_a_yaml_file_that_unfolds_without_end_is_refused():
    Path("g.yaml").write_text("a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12)))
    with pytest.raises(InputError, match="unfolds"):
        evaluate(TRACES, golden="g.yaml")


def test_skip_bad_lines_carries_on_and_counts():
    Path("t.jsonl").write_text('{broken\n{"answer": 5}\n' + jsonl(TRACES), encoding="utf-8")
    Path("g.csv").write_text(table() + "1,2,3,4,5\n", encoding="utf-8")
    assert cli("score", "t.jsonl", "--golden", "g.csv", "--skip-bad-lines", "--out", ".").exit_code == 0
    summary = json.loads(Path("summary.json").read_text(encoding="utf-8"))
    assert (summary["skipped_lines"], summary["configs"]["default"]["cases"]) == (3, 2)
    assert "3 bad lines skipped" in Path("report.md").read_text(encoding="utf-8")


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    Path("g.xlsx").write_bytes(SAVED["book.xlsx"])
    refused(cli("check", "g.xlsx"), "ragtrace-sdk[xlsx]")


TEXT = st.text(st.sampled_from("ab ,;|\t\"'\n=é€ж中[]{}\\"), max_size=12).map(lambda text: f"q{text}?")


@given(
    st.lists(st.tuples(TEXT, st.lists(TEXT, min_size=1, max_size=3)), min_size=1, max_size=4),
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from([json.dumps, repr]),
)
def test_any_table_reads_as_its_records_do(rows, delimiter, encoding, lists):
    cases = [
        {"id": str(n), "question": question, "expected_chunk_ids": names} for n, (question, names) in enumerate(rows)
    ]
    traces = [{"query_id": case["id"], "retrieved_chunks": case["expected_chunk_ids"][-1:]} for case in cases]
    Path("g.csv").write_bytes(table(cases, delimiter, lists).encode(encoding))
    assert outcome("g.csv", traces, metrics="recall@5,mrr@5") == outcome(cases, traces, metrics="recall@5,mrr@5")


@settings(max_examples=300)
@given(st.sampled_from(sorted(SAVED)), st.integers(0, 10**6), st.integers(0, 9), st.binary(max_size=4), st.booleans())
def test_a_damaged_file_is_read_or_refused_and_never_crashes(name, place, cut, noise, as_golden):
    place %= len(SAVED[name])
    Path(name).write_bytes(SAVED[name][:place] + noise + SAVED[name][place + cut :])
    try:
        evaluation = evaluate(*([TRACES] if as_golden else [name]), golden=name if as_golden else None, metrics="hit@5")
    except InputError as error:
        assert name in str(error)
    else:
        assert evaluation.summary.configs


def test_reference_texts_survive_rechunking():
    words = [f"w{n}" for n in range(120)]
    golden = [{"id": "q", "reference_contexts": [" ".join(words[20:60]), "an unrelated passage that nobody found"]}]
    pieces = {"heading": words[20:24], "before": words[:26], "after": words[26:120]}
    corpus = [{"chunk_id": name, "text": " ".join(piece).upper()} for name, piece in pieces.items()]
    trace = {"query_id": "q", "retrieved_chunks": list(pieces)}
    found = evaluate([trace], golden=golden, corpus=corpus).metrics()
    assert (found["recall@5"], found["mrr@5"]) == (0.5, pytest.approx(1 / 3))
    without_text = evaluate([trace], golden=golden)
    assert without_text.metrics()["recall@5"] is None
    assert any("--corpus" in text for text in without_text.summary.warnings)


def test_who_wrote_a_case_tells_whether_it_is_validated():
    Path("g.csv").write_text("id,source,human_validated,question\n1,Human,false,a\n2,ai,TRUE,b\n3,ai,,c\n")
    cases = evaluate([{"query_id": 1}], golden="g.csv").cases()
    assert [case.metadata["human_validated"] for case in cases] == [True, True, False]


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("ragas_lets_talk/rag_eval_2.csv", 10),
        ("ragas_lets_talk/rag_eval_result_2.csv", 10),
        ("deepeval/goldens.csv", 15),
        ("deepeval/goldens.json", 15),
    ],
)
def test_real_result_tables_are_scored_on_their_own(name, count):
    path = shared(f"data/user_files/{name}")
    with path.open(encoding="utf-8", newline="") as file:
        rows = json.load(file) if name.endswith("json") else list(csv.DictReader(file))
    evaluation = evaluate(path)
    config = evaluation.summary.configs["default"]
    assert (config.cases, config.missing_traces, config.unlabelled_traces) == (count, 0, 0)
    assert [case.answer for case in evaluation.cases()] == [
        (row.get("response") or row["actual_output"]).strip() for row in rows
    ]
    assert all(config.metrics[metric].n for metric in ("faithfulness", "answer_correctness", "context_recall"))


def test_real_golden_sets():
    folder = shared("data/user_files")
    joined = evaluate(folder / "ragas_lets_talk/rag_eval_2.csv", golden=folder / "ragas_lets_talk/testset_2.csv")
    assert joined.metrics() == evaluate(folder / "ragas_lets_talk/rag_eval_2.csv").metrics()
    golden = folder / "chat_template/human_generated_validation_questions.csv"
    case = next(evaluate([{"query_id": 2, "answer": "No permit is needed."}], golden=golden).cases())
    assert case.expected_answer.startswith("No, a 5 ft tall fence")
    assert (case.metadata["human_validated"], "R105.2" in case.metadata["citation"]) == (True, True)
    refused(cli("score", folder / "chat_template/evaluation_results.csv"), "evaluation_results.csv", "--column")


@pytest.mark.parametrize("footer", ["Total,,0.75", "```"])
def test_a_row_of_totals_or_a_fence_is_no_case(footer):
    Path("r.csv").write_text(f"question,answer,cost_usd\nWhen?,At six.,0.25\nTotal,Nine crowns.,0.5\n{footer}\n")
    found = evaluate("r.csv")
    assert found.metrics()["cost_per_request_usd"] == 0.375
    assert "line 4" in found.summary.warnings[0]


@pytest.mark.parametrize("end", [b"\n", b"\r\n", b"\r"])
def test_trec_files_take_any_line_end(end):
    Path("qrels.txt").write_bytes(end.join([b"1 0 a 1", b"1 0 b 1", b"2 0 c 1", b""]))
    Path("run.txt").write_bytes(end.join([b"1 Q0 a 1 0.9 r", b"2 Q0 c 1 0.9 r", b""]))
    assert evaluate("run.txt", golden="qrels.txt").metrics()["recall@5"] == 0.75
