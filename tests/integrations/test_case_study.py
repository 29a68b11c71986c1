"""The case study's steps with a real model, on a few questions. The first run downloads the model."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from support import ROOT, cli, ids, read_lines, running, shared, write_lines

STUDY = ROOT / "examples" / "case_study"


def python(*arguments, **environment):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr


@pytest.fixture
def cases():
    python(STUDY / "prepare.py", shared("data/xquad/xquad.en.json"), ".")
    return read_lines(Path("xquad.jsonl"))


def test_each_quote_holds_its_answer_and_is_in_a_document(cases):
    documents = [path.read_text("utf-8") for path in Path("docs").iterdir()]
    assert (len(documents), len(cases)) == (48, 144)
    for case in cases:
        [quote] = case["reference_texts"]
        assert case["expected_answer"] in quote
        assert any(quote in document for document in documents)


def test_the_review_keeps_mends_and_deletes_and_leaves_other_drafts_unreviewed():
    questions = [
        "What is a prime number?",
        "What is the term for the constitutional amendment?",
        "Which happened first, the Treaty of Versailles or the German army re-occupying it?",
        "Who drafted this?",
    ]
    golden = write_lines("golden.jsonl", [{"question": question, "reviewed": False} for question in questions])
    python(STUDY / "review.py", golden)
    assert [tuple(case.values()) for case in read_lines(golden)] == [
        (questions[0], True),
        ("Who can amend the Victorian Constitution?", True),
        (questions[3], False),
    ]


def test_a_smaller_context_is_replayed_and_gated(cases):
    write_lines("golden.jsonl", cases[:4])
    serve = [sys.executable, ROOT / "examples" / "local_model.py", "--model", "google/flan-t5-small", "--port", 0]
    quiet = os.environ | {"HF_HUB_DISABLE_TELEMETRY": "1", "OMP_NUM_THREADS": "1"}
    with running(serve, stdout=subprocess.PIPE, env=quiet) as server:
        url = server.stdout.readline().strip()
        assert url.startswith("http://127.0.0.1:")
        model = {"OPENAI_BASE_URL": url, "OPENAI_API_KEY": "none", "MODEL": "flan-t5-small"}
        for size in "31":
            flags = ["--golden=golden.jsonl", f"--config-id=top-{size}", "--concurrency=1", f"--out=top-{size}.jsonl"]
            python("-m", "ragtrace_evaluator", "replay", "app:ask", *flags, CONTEXT_CHUNKS=size, **model)

    for large, small in zip(read_lines(Path("top-3.jsonl")), read_lines(Path("top-1.jsonl")), strict=True):
        assert ids(small["context_chunks"]) == ids(large["context_chunks"])[:1]
        assert 0 < small["tokens"]["prompt"] < large["tokens"]["prompt"]
    result = cli("score", "top-1.jsonl", "--baseline=top-3.jsonl", "--golden=golden.jsonl", "--gate=gate.yaml")
    assert result.exit_code in (0, 1), result.output
    metrics = json.loads(Path("ragtrace-report/summary.json").read_text("utf-8"))["configs"]["top-1"]["metrics"]
    assert metrics["error_rate"]["value"] == 0
    assert metrics["context_recall"]["value"] > 0.5
    assert metrics["answer_correctness"]["value"] > 0
