"""TREC qrels and run files."""

import math
from collections.abc import Iterator

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read.lines import Reading
from ragtrace_evaluator.read.rows import numbered_lines
from ragtrace_evaluator.read.sources import Source
from ragtrace_exporters.contract import Chunk, Trace


def is_run(start: bytes) -> bool:
    fields = _first_fields(start)
    return len(fields) >= 6 and fields[1].upper() in (b"Q0", b"0") and _is_number(fields[4])


def is_qrels(start: bytes) -> bool:
    fields = _first_fields(start)
    return len(fields) == 4 and fields[1].upper().removeprefix(b"Q").isdigit() and _is_number(fields[3])


def read_qrels(source: Source, reading: Reading) -> dict[str, dict[str, float]]:
    topics: dict[str, dict[str, float]] = {}
    for fields, grade in _rows(source, reading, 4, 3, "topic, iteration, document and grade"):
        topics.setdefault(fields[0], {})[fields[2]] = grade
    return topics


def read_run(source: Source, reading: Reading) -> Iterator[Trace]:
    """Ordered as trec_eval orders a run: by score, then by document id, both descending. Ranks are ignored."""
    topics: dict[str, list[tuple[float, str]]] = {}
    tag = None
    for fields, score in _rows(source, reading, 6, 4, "topic, Q0, document, rank, score and tag"):
        tag = tag or fields[5]
        topics.setdefault(fields[0], []).append((score, fields[2]))
    for topic, scored in topics.items():
        ranking = [Chunk(name, score) for score, name in sorted(scored, reverse=True)]
        yield Trace(query_id=topic, config_id=tag, retrieved_chunks=ranking)


def _rows(
    source: Source, reading: Reading, width: int, numeric: int, columns: str
) -> Iterator[tuple[list[str], float]]:
    lines = (
        (number + offset, line)
        for number, whole in numbered_lines(source, reading)
        for offset, line in enumerate(whole.rstrip().split(b"\r"))
        if line.strip()
    )
    for number, line in lines:
        # Only a line's start marks a comment: document ids may hold a `#`.
        if not line.lstrip().startswith(b"#"):
            fields = line.decode(errors="replace").split()
            if len(fields) < width or not _is_number(fields[numeric]):
                reading.reject(InputError(f"{source}, line {number}: expected the TREC columns {columns}"))
            else:
                yield fields, float(fields[numeric])


def _first_fields(start: bytes) -> list[bytes]:
    if start.startswith((b"{", b"[")):
        return []
    return next((line.split() for line in start.splitlines() if line.strip() and not line.startswith(b"#")), [])


def _is_number(text: str | bytes) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False
