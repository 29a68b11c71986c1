"""Tell documents from traces."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read.columns import Columns
from ragtrace_evaluator.read.documents import DOCUMENT_SUFFIXES
from ragtrace_evaluator.read.layouts import CORPUS, RESULTS
from ragtrace_evaluator.read.lines import Reading, head
from ragtrace_evaluator.read.sources import Source, expand, is_url
from ragtrace_evaluator.read.tables import SUFFIXES, read_rows
from ragtrace_evaluator.read.text import counted
from ragtrace_evaluator.read.traces import kind_of

_DATA_SUFFIXES = (*SUFFIXES, ".pb", ".binpb")
_OFFICE_SUFFIXES = (".doc", ".docx", ".odt", ".rtf", ".ppt", ".pptx", ".epub")
_FORMATS = "Markdown, text, HTML, PDF, a corpus file with chunk_id and text, or traces"


class Sorted(NamedTuple):
    documents: list[Source]
    corpora: list[Source]
    traces: list[Source]


def sort_sources(locations: Sequence[str], spared: Sequence[Path], reading: Reading) -> Sorted:
    """A file that was named must be usable. In a folder, others are passed over, as are the `spared` golden sets."""
    kinds: dict[str, dict[str, Source]] = {"document": {}, "corpus": {}, "traces": {}}
    passed_over: Counter[str] = Counter()
    for location in locations:
        if os.path.isdir(location) and not any(path.is_file() for path in Path(location).rglob("*")):
            raise InputError(f"{location}: this folder is empty; give {_FORMATS}")
        for source in expand([location], "documents or traces", ("",)):
            is_named = location in (source.name, "-") or (source.is_remote and location == source.location)
            if not source.is_remote and any(source.resolve() == path.resolve() for path in spared):
                if is_named:
                    raise InputError(f"{source}: is the golden set, and cannot be a source too; choose another --out")
            elif not is_named and _is_hidden(source, location):
                continue
            elif kind := _kind(source, reading, is_named):
                kinds[kind].setdefault(source.location, source)
            elif is_named:
                raise InputError(f"{source}: is nothing to draft from; give {_FORMATS}")
            elif source.suffix in (*_DATA_SUFFIXES, *_OFFICE_SUFFIXES):
                passed_over[source.suffix] += 1
    if not any(kinds.values()):
        raise InputError(f"{', '.join(locations[:3])}: nothing to draft from; give {_FORMATS}")
    if passed_over:
        listed = ", ".join(counted(count, f"{suffix} file") for suffix, count in passed_over.items())
        reading.warn(f"passed over {listed}; drafts come from {_FORMATS}")
    return Sorted(*(list(found.values()) for found in kinds.values()))


def _is_hidden(source: Source, location: str) -> bool:
    inside = source.name.removeprefix(location) if is_url(location) else os.path.relpath(source.name, location)
    return any(part.startswith(".") and part != ".." for part in Path(inside).parts)


def _kind(source: Source, reading: Reading, is_named: bool) -> str | None:
    if source.suffix in DOCUMENT_SUFFIXES:
        return "document"
    if source.suffix not in _DATA_SUFFIXES and (source.suffix or not is_named):
        return None
    quiet = replace(reading.fresh(), skip_bad_lines=True)  # the real reading reports them
    as_corpus, as_traces = Columns(CORPUS, source, quiet), Columns(RESULTS, source, quiet)
    try:
        if not source.suffix and not head(source, quiet).startswith((b"{", b"[")):
            return "document"
        if kind_of(source, quiet) in ("spans", "feedback"):
            return "traces"
        keys = {key: None for _, row in islice(read_rows(source, as_corpus, quiet), 20) for key in row}
        if "text" in as_corpus.recognise(keys).values() and "question" not in as_traces.recognise(keys).values():
            return "corpus"
    except InputError:
        keys = {}
    try:
        keys = {key: None for _, row in islice(read_rows(source, as_traces, quiet), 20) for key in row}
    except InputError:
        if is_named:
            raise
    is_traces = "schema_version" in keys or {"question", "trace_id"} & set(as_traces.recognise(keys).values())
    return "traces" if is_traces and "reviewed" not in keys else None
