"""Each limit of docs/inputs.md, in each format."""

import csv
import gzip
import json
import zipfile
import zlib
from pathlib import Path

import openpyxl
import pyarrow
import pyarrow.parquet
import pypdf
import pytest

from ragtrace_evaluator import InputError, evaluate
from support import cli, refused

MB = 2**20
ROW = {"query_id": "q", "question": "Q?", "answer": "A."}
FORMATS = ["jsonl", "jsonl.gz", "json", "yaml", "csv", "xlsx", "parquet"]


def nest(levels):
    return json.loads('{"a":' * levels + "1" + "}" * levels)


def saved(row, suffix):
    path = Path(f"rows.{suffix}")
    cells = [list(row), [value if isinstance(value, str) else json.dumps(value) for value in row.values()]]
    if suffix == "csv":
        with path.open("w", newline="") as file:
            csv.writer(file).writerows(cells)
    elif suffix == "xlsx":
        inline = ("".join(f'<c t="inlineStr"><is><t>{text}</t></is></c>' for text in line) for line in cells)
        workbook(path, "".join(f"<row>{line}</row>" for line in inline))
    elif suffix == "parquet":
        pyarrow.parquet.write_table(
            pyarrow.table({name: [value] for name, value in row.items()}), path, store_schema=False
        )
    else:
        content = json.dumps(row if "jsonl" in suffix else [row]).encode() + b"\n"
        path.write_bytes(gzip.compress(content, 1) if suffix.endswith(".gz") else content)
    return path


def workbook(path, rows, shared=""):
    openpyxl.Workbook().save("empty.xlsx")
    own = {"xl/worksheets/sheet1.xml": f"<worksheet><sheetData>{rows}</sheetData></worksheet>"}
    own["xl/sharedStrings.xml"] = f"<sst><si><t>{shared}</t></si></sst>"
    with (
        zipfile.ZipFile("empty.xlsx") as empty,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book,
    ):
        for name, content in ({name: empty.read(name) for name in empty.namelist()} | own).items():
            book.writestr(name, content)
    return path


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("levels", [120, 600])
def test_nesting(suffix, levels):
    refused(cli("score", saved(ROW | {"user_context": nest(levels)}, suffix)), "rows.", "100 levels")
    refused(cli("check", saved({"id": "q", "question": "Q?", "user_context": nest(levels)}, suffix)), "100 levels")
    assert cli("score", saved(ROW | {"user_context": nest(95)}, suffix), "--judge", "none").exit_code == 0


def test_nesting_anywhere_in_a_trace_and_brackets_in_its_text():
    deep = ROW | {"retrieved_chunks": [{"chunk_id": "a", "source": nest(600)}]}
    refused(cli("score", saved(deep, "jsonl")), "line 1", "100 levels")
    with pytest.raises(InputError, match="trace 1: nested"):
        evaluate([ROW | {"attributes": nest(600)}])
    assert cli("score", saved(ROW | {"answer": "{[ " * 200}, "jsonl"), "--judge", "none").exit_code == 0


@pytest.mark.parametrize("suffix", FORMATS[1:])
def test_a_long_value(suffix):
    refused(cli("score", saved(ROW | {"answer": "x" * 65 * MB}, suffix)), "rows.", "64 MB")


@pytest.mark.parametrize(
    ("command", "name", "start", "words"),
    [
        ("score", "r.json.gz", b"[", "128 MB"),
        ("score", "r.yaml.gz", b"- ", "128 MB"),
        ("score", "r.pb.gz", b"\n\x01", "128 MB"),
        ("score", "r.csv.gz", b"question,answer\n", "64 MB"),
        ("draft", "r.html.gz", b"<html>", "64 MB"),
    ],
)
def test_a_small_file_that_unpacks_to_gigabytes(command, name, start, words):
    Path(name).write_bytes(gzip.compress(start) + gzip.compress(b"x" * MB) * 4000)
    refused(cli(command, name, *["--model", "openai:m", "--dry-run"] * (command == "draft")), name, words)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ('<row r="900000"><c r="XFD900000"><v>1</v></c></row>', "reaches to XFD900000"),
        ("<row><c r='ZZ1'><v>1</v></c></row><row r='99999'><c><v>1</v></c></row>", "reaches to ZZ99999"),
        ('<row><c t="s"><v>0</v></c></row>' * 5000, "128 MB"),
    ],
    ids=["far cell", "far row and far column", "shared text"],
)
def test_a_small_workbook_that_would_fill_memory(rows, words):
    refused(cli("check", workbook("g.xlsx", rows, "x" * 30_000)), "g.xlsx", words)


def test_a_far_cell_that_is_only_formatted_does_no_harm():
    book = openpyxl.Workbook()
    for line in (["id", "question", "expected_chunk_ids"], ["q", "Q?", "a"]):
        book.active.append(line)
    book.active["XFD5000"].number_format = "0.0"
    book.save("g.xlsx")
    assert evaluate([ROW | {"retrieved_chunks": ["a"]}], golden="g.xlsx").metrics()["recall@10"] == 1


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"a: &a {'x' * 9000}\nb: &b [{'*a,' * 99}]\ntests: [{'*b,' * 99}]", "64 MB"),
        ("tests: &a [*a]", "2,000,000 values"),
        ("a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(900)), "100 levels"),
    ],
    ids=["long text", "cycle", "chain"],
)
@pytest.mark.parametrize("flag", ["--golden", "--gate", "--config"])
def test_yaml_aliases(text, words, flag):
    Path("promptfooconfig.yaml").write_text(text)
    refused(cli("score", saved(ROW, "jsonl"), flag, "promptfooconfig.yaml"), "promptfooconfig.yaml, line", words)


def test_gzipped_json_of_millions_of_lists():
    Path("g.json.gz").write_bytes(gzip.compress(b"[" + b"[]," * 6_000_000 + b"[]]", 1))
    refused(cli("check", "g.json.gz"), "5,000,000 lists")


def test_a_row_of_too_many_cells():
    Path("r.csv").write_text("question,answer\n" + "," * 20_000)
    refused(cli("score", "r.csv"), "line 2", "16,384 cells")


def test_a_pdf_page_that_unpacks_too_far():
    writer, stream = pypdf.PdfWriter(), pypdf.generic.StreamObject()
    stream.set_data(zlib.compress(b"q Q " * 5 * MB))
    stream[pypdf.generic.NameObject("/Filter")] = pypdf.generic.NameObject("/FlateDecode")
    writer.add_blank_page(99, 99).replace_contents(stream)
    writer.write("d.pdf")
    refused(cli("draft", "d.pdf", "--model", "openai:m", "--dry-run"), "d.pdf, page 1", "16 MB")
