"""Real frameworks: their documents under our decorators, and their apps under OpenInference with only our exporter."""

import pytest
from haystack import Document as HaystackDocument
from langchain_core.documents import Document
from langchain_core.embeddings import DeterministicFakeEmbedding
from langchain_core.language_models import FakeListChatModel
from langchain_core.output_parsers import StrOutputParser
from langchain_core.prompts import ChatPromptTemplate
from langchain_core.runnables import RunnablePassthrough
from langchain_core.vectorstores import InMemoryVectorStore
from llama_index.core import MockEmbedding, VectorStoreIndex
from llama_index.core.llms import MockLLM
from llama_index.core.schema import NodeWithScore, TextNode
from openinference.instrumentation.langchain import LangChainInstrumentor
from openinference.instrumentation.llama_index import LlamaIndexInstrumentor
from opentelemetry.sdk.trace import TracerProvider
from qdrant_client import QdrantClient, models

import ragtrace
from ragtrace_exporters import TraceExporter
from support import ids

TEXTS = {f"c{n}": f"Passage {n} is about ferries." for n in range(80)}


def qdrant_result():
    client = QdrantClient(":memory:")
    client.create_collection("c", models.VectorParams(size=2, distance=models.Distance.DOT))
    client.upsert("c", [models.PointStruct(id=7, vector=[0.5, 0], payload={"text": "Text."})])
    return client.query_points("c", [1, 0])


@pytest.mark.parametrize(
    "search",
    [
        lambda: [NodeWithScore(node=TextNode(id_="7", text="Text."), score=0.5)],
        lambda: {"documents": [HaystackDocument(id="7", content="Text.", score=0.5)]},
        qdrant_result,
    ],
)
def test_documents(traced, search):
    lines = traced(capture="context")
    with ragtrace.request():
        ragtrace.build_context(search)()
    [chunk] = lines()[0]["context_chunks"]
    assert (chunk["chunk_id"], chunk["score"], chunk["text"], chunk.get("version")) == ("7", 0.5, "Text.", None)


@pytest.mark.parametrize("k", [3, 80])
@pytest.mark.parametrize("decorated", [False, True])
def test_langchain_needs_only_the_exporter(traced, k, decorated):
    provider = TracerProvider()
    lines = traced(tracer_provider=provider)
    store = InMemoryVectorStore(DeterministicFakeEmbedding(size=8))
    store.add_documents([Document(text, id=name) for name, text in TEXTS.items()])
    expected = [document.id for document in store.similarity_search("When?", k)]
    context = store.as_retriever(search_kwargs={"k": k}) | (lambda found: "\n".join(d.page_content for d in found[:2]))
    prompt = ChatPromptTemplate.from_template("{context}\n\n{question}")
    chain = (
        {"context": context, "question": RunnablePassthrough()}
        | prompt
        | FakeListChatModel(responses=["At six."])
        | StrOutputParser()
    )
    LangChainInstrumentor().instrument(tracer_provider=provider)
    try:
        (ragtrace.request(chain.invoke) if decorated else chain.invoke)("When?")
    finally:
        LangChainInstrumentor().uninstrument()
    [line] = lines()
    assert (line["question"], line["answer"]) == ("When?", "At six.")
    if k == 3 or "warnings" not in line:
        assert (ids(line["retrieved_chunks"]), ids(line["context_chunks"])) == (expected, expected[:2])
    else:
        assert set(ids(line["retrieved_chunks"])) <= set(expected)
        assert any("dropped" in text for text in line["warnings"])


def test_llamaindex_needs_only_the_exporter():
    written, provider = [], TracerProvider()
    provider.add_span_processor(TraceExporter(written.append))
    LlamaIndexInstrumentor().instrument(tracer_provider=provider)
    try:
        nodes = [TextNode(id_=name, text=text) for name, text in TEXTS.items()]
        index = VectorStoreIndex(nodes, embed_model=MockEmbedding(embed_dim=4))
        reply = index.as_query_engine(llm=MockLLM(max_tokens=3), similarity_top_k=3).query("When?")
    finally:
        LlamaIndexInstrumentor().uninstrument()
    [trace] = written
    expected = [node.node_id for node in reply.source_nodes]
    assert (trace.question, trace.answer) == ("When?", str(reply))
    assert [[chunk.chunk_id for chunk in found] for found in (trace.retrieved_chunks, trace.context_chunks)] == [
        expected
    ] * 2


def test_haystack_sends_no_usage_data_from_these_tests():
    from haystack.telemetry._telemetry import telemetry

    assert telemetry is None
