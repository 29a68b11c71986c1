import json
import re

import jsonschema
import msgspec
import pytest

from ragtrace_evaluator import GoldenCase, evaluate
from ragtrace_exporters import Trace
from support import ROOT, cli, shared, write_lines


def published(name):
    return json.loads((ROOT / "docs" / "schema" / f"{name}.schema.json").read_text())


@pytest.mark.parametrize("name", ["trace", "golden"])
def test_the_published_schemas_are_current(name):
    assert json.loads(cli("schema", name).stdout) == published(name)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"id": "q", "tags": "not a list"}, published(name))


def test_the_articles_examples_load_as_they_are():
    text = "".join(
        shared(f"background/{name}.txt").read_text("utf-8") for name in ("000_b5ee95d0326e07c5", "001_fae7dd1e673a59b4")
    )
    found = [
        json.JSONDecoder().raw_decode(text, match.start())[0]
        for match in re.finditer(r'^\{\s*"(?:query_)?id"', text, re.M)
    ]
    traces = [row for row in found if "retrieved_chunks" in row]
    golden = [row for row in found if "id" in row and row["question"] != "string"]
    assert (len(traces), len(golden)) == (3, 9)
    for name, kind, rows in (("trace", Trace, traces), ("golden", GoldenCase, golden)):
        for row in rows:
            jsonschema.validate(row, published(name))
            msgspec.convert(row, kind)
    labels = write_lines("golden.jsonl", {row["id"]: row for row in golden}.values())
    cases = [case for case in evaluate(write_lines("traces.jsonl", traces), golden=labels).cases() if case.answer]
    assert [(case.first_failed_stage, case.metrics["citation_correctness"]) for case in cases] == [("pass", 1)] * 3
    [qrels] = [row for row in found if "relevant_chunks" in row]
    assert evaluate([traces[0] | {"query_id": "q001"}], golden=[qrels]).metrics()["recall@5"] == 0.5
