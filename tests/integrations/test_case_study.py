"""The case study with its real models, on a few questions. The first run downloads the models."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from support import ROOT, cli, http_server, ids, read_lines, shared, write_lines


def run(module, *arguments, **environment):
    environment |= {"STUDY": "study", "PYTHONPATH": str(ROOT), "HF_HUB_DISABLE_TELEMETRY": "1", "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-m", module, *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr


def prepare(dataset, source, questions):
    run("examples.case_study.prepare", dataset, shared(source), "--questions", questions, "--out", "study")
    return read_lines(Path("study/golden.jsonl")), read_lines(Path("study/corpus.jsonl"))


def replay(config, **environment):
    flags = ["--golden=study/golden.jsonl", f"--config-id={config}", "--concurrency=1", f"--out=runs/{config}.jsonl"]
    run("ragtrace_evaluator", "replay", f"examples.case_study.app:{config}", *flags, **environment)
    return read_lines(Path(f"runs/{config}.jsonl"))


@pytest.fixture
def small_study():
    """Six questions, and only enough passages to fill the candidates."""
    golden, corpus = prepare("clapnq", "data/clapnq", 6)
    needed = {chunk_id for case in golden for chunk_id in case.get("expected_chunk_ids", [])}
    write_lines("study/corpus.jsonl", sorted(corpus, key=lambda passage: passage["chunk_id"] not in needed)[:20])


def test_both_configs_are_traced_compared_and_swept(small_study):
    def endpoint(request, body):
        choice = {"index": 0, "finish_reason": "stop", "message": {"role": "assistant", "content": "From afar."}}
        usage = {"prompt_tokens": 400, "completion_tokens": 3}
        return 200, {}, {"object": "chat.completion", "model": "gpt-4o-mini", "choices": [choice], "usage": usage}

    with http_server(endpoint) as url:
        vector = replay("vector_only", GENERATOR="openai:gpt-4o-mini", OPENAI_BASE_URL=url, OPENAI_API_KEY="dummy")
    hybrid = replay("hybrid_rerank")

    assert any(line["answer"] == "From afar." and line["cost_usd"] > 0 for line in vector)
    assert any(line.get("citations") and line["tokens"]["completion"] > 0 for line in hybrid)
    for line in hybrid:
        assert {"bm25", "vector"} <= {lane["name"] for lane in line["lanes"]}
        assert ids(line["context_chunks"]) == ids(line["reranked_chunks"])[:2]
        assert line["confidence"] == pytest.approx(line["reranked_chunks"][0]["score"])

    labels = ["--golden", "study/golden.jsonl"]
    gate = ["--gate", ROOT / "examples" / "case_study" / "gate.yaml", "--corpus", "study/corpus.jsonl"]
    assert cli("score", "runs", "--baseline", "vector_only", *labels, *gate, "--out", "report").exit_code in (0, 1)
    summary = json.loads(Path("report/summary.json").read_text("utf-8"))
    for config in (summary["baseline"], summary["configs"]["hybrid_rerank"]):
        values = [config["metrics"][name]["value"] for name in ("recall@5", "admissible_rate", "error_rate")]
        assert values == [1, 1, 0]
    assert cli("sweep", "runs/hybrid_rerank.jsonl", *labels, "--current", 0.5).exit_code == 0


def test_vietnamese_questions_point_at_their_passages():
    golden, corpus = prepare("xquad", "data/xquad/xquad.vi.json", 20)
    texts = {passage["chunk_id"]: passage["text"] for passage in corpus}
    assert (len(golden), len(texts)) == (20, 240)
    for case in golden:
        assert case["expected_answer"][0] in texts[case["expected_chunk_ids"][0]]
