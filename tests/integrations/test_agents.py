"""Real agents under OpenInference, against a model server on loopback."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from openinference.instrumentation.langchain import LangChainInstrumentor
from openinference.instrumentation.llama_index import LlamaIndexInstrumentor
from opentelemetry.sdk.trace import TracerProvider

from integrations import agent_shapes as shapes
from integrations.agent_shapes import ANSWER, PASSAGES, QUESTION, SEARCHES
from ragtrace_evaluator import evaluate
from support import ROOT, http_server, ids, read_lines

HOP = ["generate", "tool", "retrieve"]


def whole(line):
    """All of a line but its ids and times."""
    stages = [step["stage"] for step in line["steps"] if step["stage"] != "embed"]
    calls = stages.count("generate")
    assert (line["tokens"]["prompt"], line["tokens"]["completion"]) == (40 * calls, 10 * calls)
    assert sum(step.get("tokens", {}).get("prompt", 0) for step in line["steps"]) == 40 * calls
    assert (line["status"], line["versions"]["generator"]) == ("ok", "gpt-4o-mini")
    found = {key: line.get(key) for key in ("question", "query_rewrite", "answer", "warnings")}
    found |= {key: ids(line.get(f"{key}_chunks", [])) for key in ("retrieved", "reranked", "context")}
    return {key: value for key, value in found.items() if value} | {"stages": stages}


def test_the_example_grades_rewrites_and_checks():
    with http_server(shapes.model_server) as url:
        environment = os.environ | {"OPENAI_BASE_URL": url, "OPENAI_API_KEY": "dummy"}
        done = subprocess.run([sys.executable, ROOT / "examples/agent_app.py"], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr
    [line] = read_lines(Path("traces"))
    assert whole(line) == {
        "question": QUESTION,
        "query_rewrite": SEARCHES[0],
        "answer": ANSWER,
        "retrieved": ["it#1", "travel#1", "leave#1", "leave#2"],
        "context": ["leave#1"],
        "stages": ["retrieve", *["generate"] * 3, "retrieve", *["generate"] * 4],
    }
    assert [step["query"] for step in line["steps"] if "query" in step] == [QUESTION, SEARCHES[0]]
    golden = [{"id": "leave", "question": QUESTION, "expected_chunk_ids": ["leave#1"]}]
    assert evaluate("traces", golden=golden, gate={"context_recall": 1, "context_precision": 1}).decision == "PASS"


BOTH = ["leave#1", "travel#1"]
EXPECTED = {
    shapes.langgraph_react: {
        "retrieved": ["leave#1", "leave#2", "travel#1", "it#1"],
        "context": BOTH,
        "stages": [*HOP, *HOP, "generate"],
    },
    shapes.langgraph_structured_grader: {
        "retrieved": ["leave#1", "leave#2"],
        "context": ["leave#1"],
        "stages": ["retrieve", *["generate"] * 4],
    },
    shapes.langgraph_router: {"question": "Hi there", "answer": shapes.GREETING, "stages": ["generate"] * 2},
    shapes.llamaindex_agent: {"retrieved": BOTH, "context": BOTH, "stages": [*HOP, *HOP, "generate"]},
    shapes.llamaindex_react: {"retrieved": ["leave#1"], "context": ["leave#1"], "stages": [*HOP, "generate"]},
    shapes.llamaindex_query_engine_tool: {
        "retrieved": BOTH,
        "context": BOTH,
        "stages": [*HOP, "generate", *HOP, "generate", "generate"],
        "warnings": ["2 of context_chunks reached the answering call only through another call's reply"],
    },
}


@pytest.mark.parametrize("agent", EXPECTED, ids=lambda agent: agent.__name__)
def test_the_whole_line(traced, agent):
    provider = TracerProvider()
    lines = traced(tracer_provider=provider, capture="context")
    instrumentor = LangChainInstrumentor() if "langgraph" in agent.__name__ else LlamaIndexInstrumentor()
    instrumentor.instrument(tracer_provider=provider)
    try:
        with http_server(shapes.model_server) as url:
            agent(url)
    finally:
        instrumentor.uninstrument()
    [line] = lines()
    assert whole(line) == {"question": QUESTION, "answer": ANSWER} | EXPECTED[agent]
    assert all(chunk["text"] == PASSAGES[chunk["chunk_id"]] for chunk in line.get("context_chunks", ()))


@pytest.mark.parametrize("compressor", ["cross-encoder", "model"])
def test_a_compression_retriever_is_a_search_and_a_reranker(traced, compressor):
    from langchain_classic.output_parsers import BooleanOutputParser
    from langchain_classic.retrievers import ContextualCompressionRetriever
    from langchain_classic.retrievers import document_compressors as kinds
    from langchain_classic.retrievers.document_compressors.cross_encoder import BaseCrossEncoder
    from langchain_core.prompts import PromptTemplate
    from langchain_core.runnables import RunnableLambda

    class Scorer(BaseCrossEncoder):
        def score(self, text_pairs):
            return [float("24 days" in text) for _, text in text_pairs]

    grade = PromptTemplate.from_template(
        "Relevant to {question}, yes or no? {context}", output_parser=BooleanOutputParser()
    )
    lines = traced(instrument=["langchain"])
    with http_server(shapes.model_server) as url:
        model, search = shapes.langchain_parts(url)
        keep_one = {
            "cross-encoder": lambda: kinds.CrossEncoderReranker(model=Scorer(), top_n=1),
            "model": lambda: kinds.LLMChainFilter.from_llm(model, grade),
        }[compressor]()
        retriever = ContextualCompressionRetriever(base_compressor=keep_one, base_retriever=search)
        chain = RunnableLambda(lambda text: model.invoke(f"{retriever.invoke(text)[0].page_content}\n{text}").content)
        chain.invoke(SEARCHES[0])
    [line] = lines()
    lists = [ids(line[f"{key}_chunks"]) for key in ("retrieved", "reranked", "context")]
    assert lists == [["leave#1", "leave#2"], ["leave#1"], ["leave#1"]]
    assert (line["question"], line["answer"], line.get("warnings")) == (SEARCHES[0], ANSWER, None)
