"""JSON Schemas of the formats that users write and read."""

from typing import Any

import msgspec

from ragtrace_evaluator.decide.summary import Summary
from ragtrace_evaluator.diagnose.result import CaseResult
from ragtrace_evaluator.read.corpus import CorpusChunk
from ragtrace_evaluator.read.golden import GoldenCase
from ragtrace_exporters.contract import Trace

_TYPES = {"trace": Trace, "golden": GoldenCase, "corpus": CorpusChunk, "summary": Summary, "case": CaseResult}


def json_schema(name: str) -> dict[str, Any]:
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **msgspec.json.schema(_TYPES[name])}
