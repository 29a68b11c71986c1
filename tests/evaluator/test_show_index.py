"""`show` on files that are large enough for the index."""

import json
import shutil
from pathlib import Path

import pytest

from ragtrace_evaluator import evaluate
from support import cli, write_lines

PADDING = "x" * 9000


def case(number, **more):
    return {"id": f"q{number}", "question": f"Question {number}?", "expected_chunk_ids": [f"c{number}"]} | more


def trace(number, **more):
    found = [f"c{number}", "other"] if number % 3 else ["other"]
    return {
        "trace_id": f"t{number:04d}",
        "query_id": f"q{number}",
        "question": f"Question {number}?",
        "retrieved_chunks": found,
        "context_chunks": found[-1:] if number % 2 else found,
        "attributes": {"padding": PADDING},
    } | more


@pytest.fixture
def large():
    """Later than the sampled traces come one that only its question joins, and a second run of a case."""
    write_lines("g.jsonl", map(case, range(600)))
    write_lines("t.jsonl", [*map(trace, range(599)), trace(599, query_id=None), trace(4, trace_id="u", config_id="b")])


def headlines(*flags):
    result = cli("show", "t.jsonl", *flags)
    assert result.exit_code == 0, result.output
    return [line for line in result.stdout.splitlines() if " in default: " in line or " in b: " in line]


def append(path, text):
    with open(path, "a") as file:
        file.write(text + "\n")


def test_show_says_what_score_says_before_and_after_the_index_is_built(large):
    scored = {c.trace_id: c for c in evaluate("t.jsonl", golden="g.jsonl").cases() if c.trace_id}

    def told(*names):
        cases = [scored[name] for name in names]
        verdicts = [f"failed at {c.first_failed_stage}" if c.outcome == "failed" else c.outcome for c in cases]
        return [f"{c.query_id} in {c.config_id}: {verdict}" for c, verdict in zip(cases, verdicts, strict=True)]

    for _ in range(2):
        assert headlines("--id", "q3", "--golden", "g.jsonl") == told("t0003") == ["q3 in default: failed at retrieval"]
        assert headlines("--id", "q4", "--golden", "g.jsonl") == told("t0004", "u")
        assert headlines("--id", "q599", "--golden", "g.jsonl") == told("t0599")
        assert headlines("--id", "t05", "--golden", "g.jsonl") == told(*(f"t0{n}" for n in range(590, 600)))
        assert headlines("--golden", "g.jsonl") == told("u")
        assert headlines("--id", "q3") == ["q3 in default: unchecked"]
    assert list(Path(".ragtrace/index").glob("*.sqlite"))


def test_show_follows_changed_labels_and_traces(large):
    assert headlines("--id", "q3", "--golden", "g.jsonl") == ["q3 in default: failed at retrieval"]
    write_lines("g.jsonl", [case(n, expected_chunk_ids=["other"]) for n in range(600)])
    append("t.jsonl", json.dumps(trace(3, trace_id="new", config_id="b", context_chunks=[])))
    assert headlines("--id", "q3", "--golden", "g.jsonl") == ["q3 in default: passed", "q3 in b: failed at context"]
    write_lines("t.jsonl", map(trace, range(4, 600)))
    assert cli("show", "t.jsonl", "--id", "q3", "--golden", "g.jsonl").exit_code == 2


def test_show_names_a_line_that_it_could_not_read(large):
    append("t.jsonl", '{"query_id": "q700", "retrieved_chunks": 5}')
    for wanted, code in (("q3", 0), ("q700", 2)):
        result = cli("show", "t.jsonl", "--id", wanted)
        assert result.exit_code == code
        assert "line 602" in result.stderr


def test_show_needs_no_sound_index(large):
    expected = headlines("--id", "q5", "--golden", "g.jsonl")
    [database] = Path(".ragtrace/index").glob("*.sqlite")
    content = database.read_bytes()
    database.write_bytes(content[:8192] + b"\xff" * (len(content) - 8192))
    assert headlines("--id", "q5", "--golden", "g.jsonl") == expected
    shutil.rmtree(".ragtrace")
    Path(".ragtrace").write_text("not a folder")
    assert headlines("--id", "q5", "--golden", "g.jsonl") == expected
