"""What other tools write. Each format turns its records into the rows that a table would have had."""

from itertools import chain

from ragtrace_evaluator.read.formats import azure, bedrock, beir, deepeval, langfuse, llamaindex, promptfoo, ragas
from ragtrace_evaluator.read.formats.base import File, Format, Record, Rows, keys_of, without

FORMATS: tuple[Format, ...] = (beir, llamaindex, bedrock, promptfoo, langfuse, deepeval, azure, ragas)
_LABELS = ("expected_answer", "expected_behavior", "reference_texts", "required_points", "must_not_contain")
_OURS = {"schema_version", "retrieved_chunks", "expected_chunk_ids"}


def format_for(record: Record) -> Format | None:
    keys = keys_of(record)
    return None if keys & _OURS else next((form for form in FORMATS if form.recognises(record, keys)), None)


def as_ordinary(records: Rows, file: File) -> Rows:
    """The first record tells the format. A file of no tool's passes unchanged."""
    if (first := next(records, None)) is None:
        return
    records, form = chain([first], records), format_for(first[1])
    yield from records if form is None else _without_empty_labels(form.rows(records, file))
    file.tell_what_was_left()


def _without_empty_labels(rows: Rows) -> Rows:
    """Formats give each row every label, as a table would. If none is ever filled in, the file has no golden set."""
    held: list[tuple[str, Record]] = []
    for where, row in rows:
        held.append((where, row))
        if "expected_answer" not in row or any(row.get(name) is not None for name in _LABELS):
            yield from chain(held, rows)
            return
    yield from ((where, without(row, *_LABELS)) for where, row in held)
