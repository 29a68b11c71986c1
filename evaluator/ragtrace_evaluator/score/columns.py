"""Hold the files' columns against the chunks: settle what only those can tell, and say what was left unread."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

from ragtrace_evaluator.measure.unread_labels import KnownChunks, Sampled, label_hints
from ragtrace_evaluator.read.columns import key_of, require_columns
from ragtrace_evaluator.read.corpus import Corpus
from ragtrace_evaluator.read.golden import DRAFT_KEYS, GoldenSet
from ragtrace_evaluator.read.inputs import TraceInput
from ragtrace_evaluator.read.layouts import LABELS_OF_RESULTS, RESULTS
from ragtrace_evaluator.read.lines import Reading
from ragtrace_evaluator.read.traces import stray_keys
from ragtrace_exporters.contract import Trace

_SAMPLED = 100
_NOT_REQUIRED = re.compile(r"forbid|denied|negative|(?:^|_)negs?(?:_|$)|distract|irrelevant|wrong|incorrect")
"""Such a column holds chunks too, but to map it as evidence would turn its meaning around."""


def settle_columns(
    reading: Reading, golden: GoldenSet | None, corpus: Corpus | None, sides: Sequence[TraceInput] = ()
) -> list[Trace]:
    """Call this once all but the traces are read. Returns the first traces of each file."""
    sample = [trace for side in sides for trace in side.sample(reading)]
    files = [file for side in sides for file in side.sampled_files()]
    strays = {str(source): stray_keys(source, reading) for source, kind in files if kind == "lines"}
    tables = [str(source) for source, kind in files if kind == "table"]
    if tables or any(strays.values()):
        reading.fields.update(RESULTS, LABELS_OF_RESULTS)
    require_columns(reading)

    known = KnownChunks(sample, corpus)
    unread: dict[str, list[tuple[Mapping[str, Any], Trace | None]]] = {}
    if golden is not None:
        golden.refuse_repeats(sample)
        joined = {position: trace for trace in sample if (position := golden.find(trace)) >= 0}
        positions = list(joined or range(min(len(golden), 5 * _SAMPLED)))
        names = {name for p in positions if p in golden.doubtful for name in golden.doubtful[p].names}
        if names and sum(map(known.has_document, names)) >= len(names) / 2:
            golden.accept_doubtful()
        for position in positions[:: len(positions) // _SAMPLED + 1]:
            kept = {key: value for key, value in (golden[position].metadata or {}).items() if key not in DRAFT_KEYS}
            unread.setdefault(golden.file_of(position), []).append((kept, joined.get(position)))
    else:
        unread = {name: [(trace.attributes or {}, trace) for trace in sample[:_SAMPLED]] for name in tables}
        unread |= {name: [(row, None) for row in rows] for name, rows in strays.items()}
    declined = [field for field, wanted in reading.columns.items() if not wanted]
    for name, rows in unread.items():
        for column, values in _unread_values(reading, name, rows):
            for message in label_hints(name, column, values, known, declined):
                reading.warn(message)
    return sample


def _unread_values(
    reading: Reading, source: str, rows: Sequence[tuple[Mapping[str, Any], Trace | None]]
) -> Iterator[tuple[str, Sampled]]:
    """A case's metadata holds the unread columns, and the keys of its own `metadata` column."""
    seen = {header.strip(): field for header, field in reading.seen.get(source, {}).items()}
    nest = next((header for header, field in seen.items() if field == "metadata"), None)
    unused = {header.strip() for header in reading.unused().get(source, ())}
    for key in islice(dict.fromkeys(key for row, _ in rows for key in row), _SAMPLED):
        column = key if key in seen or nest is None else f"{nest}.{key}"
        if _NOT_REQUIRED.search(key_of(key)):
            continue
        if column in unused or seen.get(column) == "source" or (column != key and column not in seen):
            yield column, [(row[key], trace) for row, trace in rows if key in row]
