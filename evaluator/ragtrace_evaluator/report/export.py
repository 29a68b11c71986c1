"""Cases in the column layouts of Ragas, DeepEval and LangSmith."""

import csv
import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from ragtrace_evaluator.measure.case import Case
from ragtrace_evaluator.report.escape import spreadsheet
from ragtrace_evaluator.report.files import replacing


def _facts(case: Case) -> dict[str, Any]:
    golden, texts = case.golden, list(case.context_texts().values())
    expected = golden.expected_answer if golden else None
    references = [*golden.reference_texts] if golden else []
    references = references or [
        text for name in case.relevant if (chunk := case.corpus.get(name)) and (text := chunk.text)
    ]
    return {
        "question": case.trace.question or (golden.question if golden else None),
        "expected": next(iter(expected), None) if isinstance(expected, list) else expected,
        "contexts": None if case.context is None or None in texts else texts,
        "references": references or None,
    }


def _ragas(case: Case) -> dict[str, Any]:
    facts = _facts(case)
    return {
        "user_input": facts["question"],
        "retrieved_contexts": facts["contexts"],
        "reference_contexts": facts["references"],
        "retrieved_context_ids": case.context,
        "reference_context_ids": list(case.golden.expected_chunk_ids or ()) or None
        if case.relevant and case.golden
        else None,
        "response": case.trace.answer,
        "reference": facts["expected"],
    }


def _deepeval(case: Case) -> dict[str, Any]:
    facts = _facts(case)
    return {
        "input": facts["question"],
        "actual_output": case.trace.answer,
        "expected_output": facts["expected"],
        "retrieval_context": facts["contexts"],
        "context": facts["references"],
        "name": case.golden.id if case.golden else None,
    }


def _langsmith(case: Case) -> dict[str, Any]:
    """An example holds the reference as its output, so the app's own answer goes into the metadata."""
    facts, trace = _facts(case), case.trace
    about = {"query_id": case.golden.id if case.golden else trace.query_id, "trace_id": trace.trace_id}
    about |= {"config_id": trace.config_id, "answer": trace.answer, "contexts": facts["contexts"]}
    return {"inputs": {"question": facts["question"]}, "outputs": {"answer": facts["expected"]}, "metadata": about}


LAYOUTS: dict[str, Callable[[Case], dict[str, Any]]] = {"ragas": _ragas, "deepeval": _deepeval, "langsmith": _langsmith}


def export(cases: Iterable[Case], layout: str, out: Path) -> int:
    """Write JSONL, JSON or CSV, by the file's ending. Returns the number of rows."""
    written = 0
    with replacing(out) as file:
        table = csv.writer(file)
        for written, row in enumerate(map(LAYOUTS[layout], cases), 1):
            if out.suffix == ".csv":
                table.writerows([list(row)] * (written == 1))
                table.writerow([_cell(value) for value in row.values()])
            else:
                lead = "" if out.suffix != ".json" else "[" if written == 1 else ","
                file.write(f"{lead}{json.dumps(row, ensure_ascii=False)}\n")
        if out.suffix == ".json":
            file.write("]\n" if written else "[]\n")
    return written


def _cell(value: object) -> str:
    return (
        "" if value is None else spreadsheet(value) if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    )
