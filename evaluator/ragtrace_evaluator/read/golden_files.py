"""Build a golden set from its files, from cases in memory, or from the labels in a table of results."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read import trec
from ragtrace_evaluator.read.columns import Columns
from ragtrace_evaluator.read.golden import GoldenCase, GoldenSet
from ragtrace_evaluator.read.layouts import GOLDEN, RESULTS
from ragtrace_evaluator.read.lines import Reading, blocks, head
from ragtrace_evaluator.read.results import has_labels, labels_layout, labels_text, results_layout
from ragtrace_evaluator.read.sources import Source, is_url
from ragtrace_evaluator.read.tables import BINARY, format_of, json_lines, read_rows
from ragtrace_evaluator.read.text import counted, normalised

_PEEKED = 200


def reviewed_copy(given: str) -> Path:
    """Where the workbench saves a golden set that it does not rewrite: beside it, or else in the working folder."""
    if is_url(given) or "*" in given or not Path(given).stem.strip(".-"):
        return Path("golden.reviewed.jsonl")
    return Path(given).with_name(f"{Path(given).stem}.reviewed.jsonl")


def read_golden(
    sources: Sequence[Source], reading: Reading, lazily: bool = False, may_be_empty: bool = False
) -> GoldenSet:
    golden = GoldenSet()
    for source in sources:
        golden.begin(source)
        columns, form = Columns(GOLDEN, source, reading), format_of(source, reading)
        if form not in BINARY and trec.is_qrels(head(source, reading)):
            golden.is_trec = True
            for topic, grades in trec.read_qrels(source, reading).items():
                golden.add_row({"id": topic, "relevance": grades}, f"topic {topic}", columns)
        elif form == "jsonl":
            tidy = False
            for first, block in blocks(source, reading):
                # After a first block that needed no tidying, the rest is checked as each case is used.
                tidy = not reading.columns and golden.add_lines(block, first, tidy and lazily)
                if tidy and first == 1:
                    columns.names({key: None for _, row in json_lines(block, source, first, reading) for key in row})
                elif not tidy:
                    golden.add_rows(json_lines(block, source, first, reading), columns, reading)
        else:
            golden.add_rows(read_rows(source, columns, reading), columns, reading)
    if len(sources) == 1 and not sources[0].is_remote and (copy := reviewed_copy(sources[0].location)).is_file():
        reading.warn(f"{sources[0]}: was reviewed, and the edits are in {copy}; give that as --golden")
    return golden if may_be_empty and golden.rejected else _complete(golden, sources[0], reading)


def given_golden(cases: Iterable[GoldenCase | Mapping[str, Any]], reading: Reading) -> GoldenSet:
    golden, name = GoldenSet(), "the golden set"
    golden.begin(name)
    rows = (msgspec.to_builtins(case) if isinstance(case, GoldenCase) else case for case in cases)
    golden.add_rows(((f"case {n}", row) for n, row in enumerate(rows, 1)), Columns(GOLDEN, name, reading), reading)
    return _complete(golden, name, reading)


class _Row(NamedTuple):
    source: Source
    where: str
    cells: dict[str, Any]
    columns: Columns
    config: object
    has_id: bool


def labels_in_results(sources: Sequence[Source], reading: Reading) -> GoldenSet | None:
    """Rows that ask the same with the same labels, as in a table with a row per config, are one case."""
    asked: dict[str, dict[str, _Row]] = {}
    # Reading the same rows as traces is what counts and reports the broken ones.
    quiet = reading.fresh()
    for source in sources:
        every = read_rows(source, Columns(RESULTS, source, quiet), quiet)
        # A JSON row may leave out the labels that it does not have.
        early = list(islice(every, _PEEKED))
        if (labelled := next((given for _, given in early if has_labels(given, reading)), None)) is None:
            continue
        columns, outcomes = labels_layout(labelled, source, reading), results_layout(early[0][1], source, quiet)
        for where, given in chain(early, every):
            row = columns.widened(given)
            theirs, ours = outcomes.names(row), columns.names(row)
            cells = {key: value for key, value in row.items() if key in ours or key not in theirs}
            named = {name: row[key] for key, name in theirs.items() if row.get(key) not in (None, "")}
            key = normalised(str(named.get("question", where)))
            with suppress(ValueError):
                key = f"id {RESULTS['query_id'].parse(named['query_id'])}" if "query_id" in named else key
            found = _Row(source, where, cells, columns, named.get("config_id"), "query_id" in named)
            asked.setdefault(key, {}).setdefault(labels_text(row, ours), found)
    golden = GoldenSet()
    for key, variants in asked.items():
        rows = {labels: row for labels, row in variants.items() if labels} or variants
        try:
            ids = {labels: _add(golden, row, next(iter(rows.values()))) for labels, row in rows.items()}
        except InputError as error:
            reading.reject(error)
            continue
        if len(ids) > 1:
            reading.repeats[key] = ids
    return golden if len(golden) else None


def _add(golden: GoldenSet, row: _Row, first: _Row) -> str:
    if row is not first and (row.has_id or row.config != first.config):
        raise InputError(
            f"{row.source}, {row.where}: repeats the {'id' if row.has_id else 'question'} of {first.source}, "
            f"{first.where}, with other labels; make them agree, or give each row its own id"
        )
    golden.begin(row.source)
    return golden.add_row(row.cells, row.where, row.columns)


def _complete(golden: GoldenSet, name: object, reading: Reading) -> GoldenSet:
    if golden.rejected and not len(golden):
        raise InputError(f"{name}: no golden cases, since every draft was rejected; add one")
    if not len(golden):
        raise InputError(f"{name}: no golden cases; give one row per case, with an id and a question")
    if merged := golden.merged:
        reading.warn(f"{merged[0]}: repeats an earlier case, which counts once ({counted(len(merged), 'such row')})")
    return golden
