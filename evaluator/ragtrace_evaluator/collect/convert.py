"""Span files in, a trace file out."""

from collections.abc import Iterable
from pathlib import Path

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read.inputs import Inputs
from ragtrace_evaluator.read.sources import Location
from ragtrace_evaluator.read.spans import read_span_files
from ragtrace_evaluator.report.files import replacing
from ragtrace_exporters.flatten import Flattener
from ragtrace_exporters.jsontext import dumps


def convert(spans: Iterable[Location], out: Path, flattener: Flattener, warnings: list[str]) -> int:
    """Returns the number of lines written."""
    inputs = Inputs()
    paths = inputs.sources(spans, "span files", (".jsonl", ".json", ".pb", ".binpb"))
    inputs.spare(out)
    written = 0
    with replacing(out, mode=0o600) as file:
        for trace in read_span_files(paths, warnings, flattener):
            file.write(dumps(trace).decode() + "\n")
            written += 1
        if not written:
            raise InputError(
                f"{paths[0]}: no RAG request among the spans; ragtrace reads its own, OpenTelemetry GenAI, "
                "OpenInference and OpenLLMetry retrieval and model spans"
            )
    return written
