"""Rows from JSONL, JSON, YAML, CSV, TSV, Excel and Parquet files."""

import csv
import io
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any

from ragtrace_evaluator.errors import InputError, require
from ragtrace_evaluator.read.cells import Cell, CommaCell
from ragtrace_evaluator.read.columns import Columns, key_of
from ragtrace_evaluator.read.formats import as_ordinary, format_for
from ragtrace_evaluator.read.formats.base import File
from ragtrace_evaluator.read.limits import MAX_COLUMNS, MAX_LINE_BYTES, TOO_LONG, read_whole
from ragtrace_evaluator.read.lines import Reading, as_utf8, blocks, head, too_long
from ragtrace_evaluator.read.parquet import parquet_rows
from ragtrace_evaluator.read.rows import composed, numbered_lines, parse_json, parse_object
from ragtrace_evaluator.read.sources import Source
from ragtrace_evaluator.read.workbook_size import check_workbook

Rows = Iterator[tuple[str, dict[Any, Any]]]
"""Each with its place in the file, such as "line 3"."""

SUFFIXES = (".jsonl", ".ndjson", ".json", ".csv", ".tsv", ".xlsx", ".yaml", ".yml", ".parquet")
BINARY = ("xlsx", "parquet")
_HEADER_WITHIN = 20
_MOST_CONTAINERS = 5_000_000


def format_of(source: Source, reading: Reading) -> str:
    """By content where that tells, since files are often misnamed and standard input has no name.

    `foreign` is JSONL in another tool's format, whose lines cannot be taken as they stand.
    """
    with source.unpacked() as file:
        if (mark := file.read(5))[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
            return "xlsx"
    if mark.startswith(b"PAR1") and (mark == b"PAR1\x15" or source.suffix == ".parquet"):
        return "parquet"
    if source.suffix in (".yaml", ".yml"):
        return "yaml"
    start = head(source, reading)
    first, _, rest = start.partition(b"\n")
    if start.startswith(b"[") and source.suffix not in (".csv", ".tsv"):
        return "json"
    if start.startswith(b"{"):
        indented = (
            not first.rstrip().endswith(b"}")
            and not rest.startswith(b"{")
            and (first.strip() == b"{" or source.suffix == ".json")
        )
        if indented or (source.suffix == ".json" and not rest.strip()):
            return "json"
        with suppress(InputError):
            if format_for(parse_object(next(numbered_lines(source, reading))[1], "")):
                return "foreign"
        return "jsonl"
    return "jsonl" if not start or source.suffix in (".jsonl", ".ndjson") else "csv"


def read_rows(source: Source, columns: Columns, reading: Reading) -> Rows:
    """With the names and shapes of an ordinary table, whichever tool wrote the file."""
    return as_ordinary(_as_written(source, columns, reading), File(source, reading, columns.role))


def _as_written(source: Source, columns: Columns, reading: Reading) -> Rows:
    kind = format_of(source, reading)
    if kind == "parquet":
        return parquet_rows(source)
    if kind in ("jsonl", "foreign"):
        return (row for first, block in blocks(source, reading) for row in json_lines(block, source, first, reading))
    if kind == "csv":
        return _delimited(source, columns, reading)
    if kind == "xlsx":
        return _workbook(source, columns, reading)
    if kind == "yaml":
        from ragtrace_evaluator.read.yaml_files import read_yaml

        return _records(composed(read_yaml(source, reading, as_typed=True)), source, columns)
    with as_utf8(source, reading) as file:
        content = read_whole(file, source)
    if content.count(b"[") + content.count(b"{") > max(_MOST_CONTAINERS, source.size):
        raise InputError(f"{source}: unpacks to more than {_MOST_CONTAINERS:,} lists and objects; save it as JSONL")
    return _records(parse_json(content, str(source)), source, columns)


def json_lines(block: bytes, source: Source, first: int, reading: Reading) -> Rows:
    for number, line in enumerate(block.split(b"\n"), first):
        try:
            if line.strip():
                yield f"line {number}", parse_object(line, f"{source}, line {number}")
        except InputError as error:
            reading.reject(error)


def _records(content: Any, source: Source, columns: Columns) -> Rows:
    """A list of records, an object that holds one, an object of equally long columns, or one record."""
    if isinstance(content, dict) and (_is_columns(content) or not format_for(content)):
        lists = [value for value in content.values() if isinstance(value, list)]
        known = set(columns.recognise(content).values())
        if "question" in known and _is_columns(content):
            content = [dict(zip(content, values, strict=True)) for values in zip(*lists, strict=True)]
        elif not known & {"question", "answer", "text", "query_id", "trace_id"}:
            content = next((found for found in lists if found and isinstance(found[0], dict)), [content])
        else:
            content = [content]
    for number, record in enumerate(content if isinstance(content, list) else [content] * (content is not None), 1):
        if not isinstance(record, dict):
            raise InputError(f"{source}, record {number}: expected a list of records, each with named fields")
        yield f"record {number}", record


def _is_columns(content: dict[Any, Any]) -> bool:
    """Equally long lists, of which one at least is of plain values."""
    values = list(content.values())
    if not all(isinstance(value, list) for value in values) or len(set(map(len, values))) != 1:
        return False
    return not all(value and isinstance(value[0], dict) for value in values)


def _delimited(source: Source, columns: Columns, reading: Reading) -> Rows:
    csv.field_size_limit(MAX_LINE_BYTES)
    sample = head(source, reading).decode(errors="replace").splitlines()[:_HEADER_WITHIN]

    def recognised(delimiter: str) -> tuple[int, int]:
        rows = (next(csv.reader([line.replace("\0", "")], delimiter=delimiter), []) for line in sample)
        return max(((len(columns.recognise(row)), len(row)) for row in rows), default=(0, 0))

    delimiter = max(",;\t|", key=recognised)
    kind, line = CommaCell if delimiter == ";" else Cell, 1
    with as_utf8(source, reading) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")

        def lines() -> Iterator[str]:
            while found := text.readline(MAX_LINE_BYTES + 1):
                if len(found) > MAX_LINE_BYTES:
                    raise too_long(f"{source}, line {line}")
                yield found

        reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True, strict=True)

        def numbered() -> Iterator[tuple[str, list[Any]]]:
            nonlocal line
            for row in reader:
                if len(row) > MAX_COLUMNS:
                    raise InputError(f"{source}, line {line}: has more than {MAX_COLUMNS:,} cells; end each row")
                yield f"line {line}", [_cell(value, kind) for value in row]
                line = reader.line_num + 1

        try:
            yield from _under_header(numbered(), source, columns, reading)
        except csv.Error as error:
            if "field limit" in str(error):
                raise InputError(f"{source}, line {line}: {TOO_LONG}, or close its quote") from None
            raise InputError(
                f'{source}, line {line}: broken CSV ({error}); close each quote, and double those inside: ""'
            ) from None
        except UnicodeDecodeError:
            raise InputError(
                f"{source}: mixes UTF-8 with another encoding after line {line}; save it as UTF-8"
            ) from None


def _workbook(source: Source, columns: Columns, reading: Reading) -> Rows:
    calamine = require("python_calamine", "xlsx", f"reading {source}")
    with source.unpacked() as file:
        check_workbook(content := read_whole(file, source), source)
        try:
            book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
            sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}
        except calamine.CalamineError as error:
            raise InputError(f"{source}: cannot be read as a workbook: {error}; save it again as .xlsx") from None
    fit = {
        name: max((len(columns.recognise(row)) for row in rows[:_HEADER_WITHIN]), default=0)
        for name, rows in sheets.items()
    }
    chosen = max(fit, key=fit.__getitem__)
    if others := [name for name in fit if name != chosen and fit[name] > 1]:
        reading.warn(f"{source}: read the sheet {chosen!r}, and not {', '.join(map(repr, others))}")
    rows = ((f"row {n}", [_cell(value, Cell) for value in row]) for n, row in enumerate(sheets[chosen], 1))
    return _under_header(rows, source, columns, reading)


def _cell(value: Any, kind: type[Cell]) -> Any:
    if isinstance(value, bool | int | float):
        return value
    text = unicodedata.normalize("NFC", str(value)).replace("\r\n", "\n").strip().lstrip("\ufeff")
    return kind(text) if text else None


def _is_footer(row: list[Any]) -> bool:
    """A spreadsheet's line of totals, or the end of a Markdown code block."""
    if str(row[0]).lower().rstrip(":") not in ("```", "total", "totals", "grand total", "average", "mean", "sum"):
        return False
    return not any(character.isalpha() for value in row[1:] if value is not None for character in str(value))


def _under_header(
    numbered: Iterable[tuple[str, list[Any]]], source: Source, columns: Columns, reading: Reading
) -> Rows:
    """The header is the early row with the most names that we know: a title or notes may stand above it."""
    rows = (entry for entry in numbered if any(value is not None for value in entry[1]))
    early = list(islice(rows, _HEADER_WITHIN))
    if not early:
        return
    fits = [len(columns.recognise(value for value in row if value is not None)) for _, row in early]
    place, header = early[start := fits.index(max(fits))]
    if not max(fits):
        shown = ", ".join(repr(str(name)[:30]) for name in header[:6] if name is not None)
        raise InputError(
            f"{source}, {place}: knows none of the columns {shown}; name them, as in --column question=NAME"
        )
    keys = [key_of(name) for name in header if name is not None]
    if repeated := next((key for key, count in Counter(keys).items() if key and count > 1), None):
        raise InputError(f"{source}, {place}: the column {repeated!r} is there twice; rename one")
    for place, row in chain(early[start + 1 :], rows):
        if any(value is not None for value in row[len(header) :]):
            reading.reject(
                InputError(f"{source}, {place}: has more cells than the header; quote text that holds the separator")
            )
        elif _is_footer(row):
            reading.warn(f"{source}, {place}: {str(row[0])!r} is a total or a fence, and was left out")
        elif row != header:
            yield (
                place,
                {
                    str(name): value
                    for name, value in zip(header, [*row, *[None] * len(header)], strict=False)
                    if name is not None
                },
            )
