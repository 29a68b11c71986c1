"""Keep reports current for an evaluation that only gains rows, without writing its earlier cases again."""

import contextlib
import hashlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from ragtrace_evaluator.decide.evaluation import Evaluation, ScoredConfig
from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.report.data import csv_rows, json_rows
from ragtrace_evaluator.report.files import FORMATS, replacing, write_reports

_APPENDED = {"jsonl": json_rows, "csv": csv_rows}
_MOST_CASES = 300
_RECORD = ".reported.json"


class _Reported(Struct):
    rows: int
    digest: str
    sizes: list[int]


def update_reports(evaluation: Evaluation, folder: Path, generation: str) -> None:
    """For one config. Within a `generation`, the scorer's details of a row stay the same."""
    [scored] = evaluation._configs.values()
    paths = {name: folder / FORMATS[name][0] for name in _APPENDED}
    if rows := _still_true(scored, folder, generation, list(paths.values())):
        new = list(scored.cases(range(rows, scored.table.size), for_export=True))
        for name, path in paths.items():
            try:
                with path.open("ab") as file:
                    file.write(_APPENDED[name](evaluation, scored, new))
            except OSError as error:
                raise InputError(f"{path}: cannot be written: {error.strerror}; make room, and start again") from None
    else:
        with contextlib.suppress(OSError):
            (folder / _RECORD).unlink()
        write_reports(evaluation, folder, list(_APPENDED))
    size = scored.table.size
    with replacing(folder / _RECORD) as record:
        reported = _Reported(size, _digest(scored, size, generation), list(map(_size, paths.values())))
        record.write(msgspec.json.encode(reported).decode())
    bounded = replace(evaluation, _most_cases=_MOST_CASES)
    write_reports(bounded, folder, [name for name in FORMATS if name not in _APPENDED])


def _still_true(scored: ScoredConfig, folder: Path, generation: str, paths: list[Path]) -> int:
    """How many rows the files hold, or 0 if any of them would now read differently, as when the blame has moved."""
    try:
        last = msgspec.json.decode((folder / _RECORD).read_bytes(), type=_Reported)
        is_whole = list(map(_size, paths)) == last.sizes and last.rows <= scored.table.size
    except (OSError, msgspec.DecodeError):
        return 0
    return last.rows if is_whole and _digest(scored, last.rows, generation) == last.digest else 0


def _size(path: Path) -> int:
    return path.stat().st_size


def _digest(scored: ScoredConfig, rows: int, generation: str) -> str:
    """Of all that `ScoredConfig.cases` adds to the details of the first rows."""
    table, pairing = scored.table, scored.pairing
    blames = [(row, blame) for row, blame in table.blames.items() if row < rows]
    found = hashlib.sha256(msgspec.msgpack.encode([generation, scored.columns, blames]))
    arrays: list[NDArray[Any]] = [table.stages, table.outcomes, *map(table.column, scored.columns)]
    if pairing is not None:
        by_unit = pairing.change, pairing.fairness.left_out, pairing.baseline.stages[pairing.baseline_row]
        arrays += [np.where(pairing.new_unit >= 0, values[pairing.new_unit], -2) for values in by_unit]
    for values in arrays:
        found.update(values[:rows].tobytes())
    return found.hexdigest()
