"""The framework examples, each in a process of its own, since their instrumentors patch the whole process."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from ragtrace_evaluator import evaluate
from support import ROOT, http_server, ids, read_lines, write_lines

QUESTION = "How many days of leave do I get?"
ANSWER = "You get 24 days of leave a year [leave#1]."
GOLDEN = [{"id": "leave", "question": QUESTION, "expected_chunk_ids": ["leave#1"]}]

# llama-index-core has no provider's models, so its own stand-ins go into Settings.
LLAMAINDEX_MODELS = """
from llama_index.core import MockEmbedding, Settings
from llama_index.core.llms import MockLLM

class WordEmbedding(MockEmbedding):
    def _get_text_embedding(self, text):
        return [float("days" in text), float("leave" in text), 1.0]

    _get_query_embedding = _get_text_embedding

Settings.llm, Settings.embed_model = MockLLM(max_tokens=3), WordEmbedding(embed_dim=3)
"""


def openai_api(request, body):
    usage = {"prompt_tokens": 40, "completion_tokens": 12, "total_tokens": 52}
    if request.path.endswith("/embeddings"):
        vectors = [[float("days" in text), float("leave" in text), 1.0] for text in json.loads(body)["input"]]
        return 200, {}, {"data": [{"index": n, "embedding": vector} for n, vector in enumerate(vectors)]}
    choice = {"index": 0, "finish_reason": "stop", "message": {"role": "assistant", "content": ANSWER}}
    return (
        200,
        {},
        {"id": "c", "object": "chat.completion", "model": "gpt-4o-mini", "choices": [choice], "usage": usage},
    )


@pytest.mark.parametrize("replayed", [False, True], ids=["script", "replay"])
@pytest.mark.parametrize(
    ("name", "models", "answer"),
    [("langchain", "", ANSWER), ("llamaindex", LLAMAINDEX_MODELS, "text text text")],
    ids=["langchain", "llamaindex"],
)
def test_one_request_gives_one_whole_line(name, models, answer, replayed):
    shutil.copy(ROOT / "examples" / f"{name}_app.py", ".")
    if replayed:
        Path("target.py").write_text(f"{models}\nfrom {name}_app import ask")
        write_lines("golden.jsonl", GOLDEN)
        arguments = [
            "-m",
            "ragtrace_evaluator",
            "replay",
            "target:ask",
            "--golden=golden.jsonl",
            "--out=traces/a.jsonl",
        ]
    else:
        arguments = ["-c", f"{models}\nimport runpy\nrunpy.run_path('{name}_app.py', run_name='__main__')"]
    with http_server(openai_api) as url:
        environment = os.environ | {"OPENAI_BASE_URL": url, "OPENAI_API_KEY": "dummy"}
        done = subprocess.run(
            [sys.executable, *arguments], env=environment, capture_output=True, text=True, timeout=120
        )
    assert done.returncode == 0, done.stderr

    [line] = read_lines(Path("traces"))
    assert (line["config_id"], line["question"], line["answer"]) == (name, QUESTION, answer)
    assert ids(line["retrieved_chunks"]) == ids(line["context_chunks"]) == ["leave#1", "leave#2"]
    assert evaluate("traces", golden=GOLDEN, gate={"mrr@5": 1, "context_recall": 1}).decision == "PASS"
