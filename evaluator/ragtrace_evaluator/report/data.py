"""The data files: summary.json, cases.jsonl and results.csv."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import TextIO

import msgspec

from ragtrace_evaluator.decide.evaluation import Evaluation, ScoredConfig
from ragtrace_evaluator.diagnose.result import CaseResult
from ragtrace_evaluator.read.stored import stored_text
from ragtrace_evaluator.report.case_rows import Rows
from ragtrace_evaluator.report.escape import spreadsheet

_LEADING = ("query_id", "trace_id", "config_id", "first_failed_stage")
_TRAILING = ("change", "root_cause", "evidence", "difficulty", "tags", "question", "answer", "outcome")
_JSON = msgspec.json.Encoder()


def write_summary(evaluation: Evaluation, file: TextIO) -> None:
    file.write(stored_text(evaluation.summary))


def write_cases(evaluation: Evaluation, file: TextIO, rows: Rows) -> None:
    for scored in evaluation._configs.values():
        file.buffer.writelines(rows(scored))


def json_rows(evaluation: Evaluation, scored: ScoredConfig, cases: Sequence[CaseResult]) -> bytes:
    return _JSON.encode_lines(cases)


def write_csv(evaluation: Evaluation, file: TextIO, rows: Rows) -> None:
    header = ",".join(map(_quoted, [*_LEADING, *_metrics(evaluation), *_TRAILING]))
    file.buffer.write(f"{header}\r\n".encode())
    write_cases(evaluation, file, rows)


def csv_rows(evaluation: Evaluation, scored: ScoredConfig, cases: Sequence[CaseResult]) -> bytes:
    """As the `csv` module would write them, in a quarter of its time."""
    names = _metrics(evaluation)
    lines = []
    has_all = names == scored.columns
    numbers = _numbers([*(case.metrics.values() if has_all else map(case.metrics.get, names))] for case in cases)
    for case, values in zip(cases, numbers, strict=True):
        lines.append(
            f"{_cell(case.query_id)},{_cell(case.trace_id)},{_common(case.config_id)},{case.first_failed_stage},"
            f"{values}{',' if names else ''}{case.change or ''},{_common(case.root_cause)},{_cell(case.evidence)},"
            f"{_common(case.difficulty)},{_common('|'.join(case.tags))},{_cell(case.question)},{_cell(case.answer)},"
            f"{case.outcome}\r\n".encode()
        )
    return b"".join(lines)


def _metrics(evaluation: Evaluation) -> list[str]:
    return list(dict.fromkeys(name for scored in evaluation._configs.values() for name in scored.columns))


def _numbers(rows: Iterable[list[float | None]]) -> list[str]:
    """Each row's cells. A JSON encoder prints floats far faster than `repr`."""
    return [line[1:-1] for line in _JSON.encode_lines(rows).replace(b"null", b"").decode().splitlines()]


def _cell(text: str | None) -> str:
    return _quoted(spreadsheet(text)) if text else ""


_common = lru_cache(1024)(_cell)


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if "," in cell or '"' in cell or "\n" in cell else cell
