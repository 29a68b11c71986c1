"""Feedback that lies beside the traces."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read.lines import Reading, blocks
from ragtrace_evaluator.read.rows import convert, objects_in
from ragtrace_evaluator.read.sources import Source
from ragtrace_exporters.contract import Feedback
from ragtrace_exporters.sink import feedback_beside


def is_feedback(row: Mapping[str, Any]) -> bool:
    return "rating" in row and "trace_id" in row and row.keys() <= set(Feedback.__struct_fields__)


def files_beside(sources: Iterable[Source]) -> list[Path]:
    """Where `ragtrace.feedback` writes for these trace files: next to each, or in its folder."""
    paths = [Path(source.location) for source in sources if not source.is_remote]
    in_folders = (
        file for folder in {path.parent for path in paths} for file in feedback_beside(folder).glob("*.jsonl")
    )
    return sorted({*in_folders, *(beside for path in paths if (beside := feedback_beside(path)).is_file())})


def read_feedback(sources: Iterable[Source], reading: Reading) -> dict[str, Feedback]:
    """The latest for each trace."""
    found = []
    for source in sources:
        for first, block in blocks(source, reading):
            for place, row in objects_in(block, source, first, reading):
                try:
                    found.append(convert(row, Feedback, place))
                except InputError as error:
                    reading.reject(error)
    return {item.trace_id: item for item in sorted(found, key=lambda item: item.timestamp or 0)}
