"""BEIR: `qrels/SPLIT.tsv` has a row per judgement, and `queries.jsonl` the questions. Its corpus is an ordinary one."""

from pathlib import PurePosixPath

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read import cells
from ragtrace_evaluator.read.formats.base import File, Record, Rows, at, without
from ragtrace_evaluator.read.rows import numbered_lines, parse_object
from ragtrace_evaluator.read.sources import Source, expand

_COLUMNS = ("query_id", "corpus_id", "score")


def recognises(record: Record, keys: set[str]) -> bool:
    # With a rank it is a run, and with a question a table of somebody's own.
    return keys.issuperset(_COLUMNS) and keys.isdisjoint(("rank", "question", "query"))


def rows(records: Rows, file: File) -> Rows:
    if file.role != "golden":
        raise InputError(f"{file.source}: holds BEIR's relevance labels; give it as --golden")
    cases: dict[str, tuple[str, dict[str, float]]] = {}
    for where, record in records:
        for header in without(record, *_COLUMNS) if len(record) > len(_COLUMNS) else ():
            file.reading.note(str(file.source), str(header), None)
        try:
            query, document = (cells.identifier(at(record, key)) for key in ("query_id", "corpus_id"))
            grade = cells.number(at(record, "score"))
            if not (isinstance(query, str) and isinstance(document, str) and isinstance(grade, int | float)):
                raise ValueError("expected a query-id, a corpus-id and a number as score; fill in or remove the row")
            if cases.setdefault(query, (where, {}))[1].setdefault(document, grade) != grade:
                raise ValueError(f"gives {document!r} a second score for the query {query!r}; keep one")
        except ValueError as error:
            file.reject(where, str(error))
    questions = {}
    if queries := _queries_near(file.source):
        for number, line in numbered_lines(queries, file.reading):
            row = parse_object(line, f"{queries}, line {number}")
            if (query := str(cells.scalar(at(row, "id")))) in cases:
                questions[query] = at(row, "text")
    for query, (where, grades) in cases.items():
        if queries and query not in questions:
            file.leave(where, f"the query is not in {queries}, so only a trace's query_id can find its case")
        yield where, {"id": query, "question": questions.get(query), "relevance": grades}


def _queries_near(source: Source) -> Source | None:
    # By the name as well: in a download cache the file is a link to somewhere else.
    for path in dict.fromkeys((source.name, source.location)):
        scheme, mark, rest = path.replace("\\", "/").rpartition("://")
        for folder in PurePosixPath(rest).parents[:2]:
            for name in ("queries.jsonl", "queries.jsonl.gz"):
                try:
                    return expand([f"{scheme}{mark}{folder / name}"], "queries")[0]
                except InputError:
                    continue
    return None
