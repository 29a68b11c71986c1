"""What pydantic-ai, OpenAI Agents, Haystack and LlamaIndex return, with their models on loopback."""

import asyncio
import inspect

import agents
import openai
import pydantic
import pydantic_ai
import pytest
from llama_index.core import MockEmbedding, VectorStoreIndex
from llama_index.core.agent.workflow import FunctionAgent
from llama_index.core.llms import ChatMessage
from llama_index.core.schema import TextNode
from llama_index.llms.openai import OpenAI
from openinference.instrumentation.llama_index import LlamaIndexInstrumentor
from opentelemetry.sdk.trace import TracerProvider
from pydantic_ai.models.openai import OpenAIChatModel
from pydantic_ai.models.test import TestModel as ScriptedModel
from pydantic_ai.providers.openai import OpenAIProvider

import ragtrace
from integrations.streaming_model import ANSWER, GPT, respond
from support import http_server, ids

QUESTION, PASSAGE = "How much leave do I get?", "Staff get 24 days of leave a year."
STAGES = pytest.mark.parametrize("stage", [ragtrace.request, ragtrace.generate], ids=["request", "generate"])


@pytest.fixture(scope="module")
def url():
    with http_server(respond) as address:
        yield address


def line_of(traced, stage, call, read=None, **options):
    """The line of an app whose `stage` returns what `call` does, which `read` then uses up."""
    lines = traced(capture="context", **options)

    async def app():
        result = stage(lambda question: call(question))(QUESTION)
        result = await result if inspect.iscoroutine(result) else result
        if read is not None and inspect.iscoroutine(reading := read(result)):
            await reading

    async def in_request():
        with ragtrace.request(question=QUESTION):
            await app()

    asyncio.run(app() if stage is ragtrace.request else in_request())
    [line] = lines()
    assert (line["answer"], line["status"]) == (ANSWER, "ok")
    return line


async def drain(pieces):
    return [piece async for piece in pieces]


def assert_billed(line):
    assert (line["tokens"]["prompt"], line["tokens"]["completion"]) == (1000, 20)
    assert (line["cost_usd"], line.get("warnings")) == (pytest.approx((1000 * 0.15 + 20 * 0.6) / 1e6), None)
    assert line["versions"]["generator"] == GPT


@STAGES
@pytest.mark.parametrize("way", ["run", "stream_text", "deltas", "stream_output", "get_output"])
def test_pydantic_ai(traced, url, stage, way):
    agent = pydantic_ai.Agent(OpenAIChatModel(GPT, provider=OpenAIProvider(base_url=url, api_key="dummy")))

    async def read(manager):
        async with manager as run:
            if way == "get_output":
                assert await run.get_output() == ANSWER
            elif way == "deltas":
                assert "".join(await drain(run.stream_text(delta=True))) == ANSWER
            else:
                assert (await drain(getattr(run, way)(debounce_by=None)))[-1] == ANSWER

    assert_billed(line_of(traced, stage, *((agent.run,) if way == "run" else (agent.run_stream, read))))


@pytest.mark.parametrize("streamed", [False, True])
def test_a_structured_output_gives_its_answer_and_citations(traced, streamed):
    class Cited(pydantic.BaseModel):
        answer: str
        citations: list[str]

    async def read(manager):
        async with manager as run:
            await drain(run.stream_output())

    model = ScriptedModel(custom_output_args={"answer": ANSWER, "citations": ["leave"]})
    agent = pydantic_ai.Agent(model, output_type=Cited)
    line = line_of(traced, ragtrace.request, *((agent.run_stream, read) if streamed else (agent.run,)))
    assert line["citations"] == ["leave"]


@STAGES
@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("api", [agents.OpenAIChatCompletionsModel, agents.OpenAIResponsesModel])
def test_openai_agents(traced, url, stage, streamed, api):
    agents.set_tracing_disabled(True)
    agent = agents.Agent(name="hr", model=api(GPT, openai.AsyncOpenAI(base_url=url, api_key="dummy")))
    run, read = (
        (agents.Runner.run_streamed, lambda r: drain(r.stream_events())) if streamed else (agents.Runner.run, None)
    )
    assert_billed(line_of(traced, stage, lambda question: run(agent, question), read))


@STAGES
@pytest.mark.parametrize("shape", ["pipeline", "answer", "generator", "message"])
def test_haystack(traced, url, stage, shape):
    # Haystack reads its telemetry switch when it is imported.
    import haystack
    from haystack.components.builders import AnswerBuilder
    from haystack.components.generators.chat import OpenAIChatGenerator

    pipeline = haystack.Pipeline()
    key = haystack.utils.Secret.from_token("dummy")
    pipeline.add_component("llm", OpenAIChatGenerator(api_key=key, model=GPT, api_base_url=url))
    pipeline.add_component("build", AnswerBuilder())
    pipeline.connect("llm.replies", "build.replies")
    given = {"messages": [haystack.dataclasses.ChatMessage.from_user(QUESTION)], "query": QUESTION}
    result = pipeline.run(given | {"documents": [haystack.Document("leave", PASSAGE)]}, include_outputs_from={"llm"})
    shapes = {
        "answer": result["build"]["answers"][0],
        "generator": result["llm"],
        "message": result["llm"]["replies"][0],
    }
    line = line_of(traced, stage, lambda question: shapes.get(shape, result))
    assert_billed(line)
    if shape in ("pipeline", "answer"):
        assert [(chunk["chunk_id"], chunk["text"]) for chunk in line["context_chunks"]] == [("leave", PASSAGE)]


@pytest.fixture
def llm(url):
    return OpenAI(model=GPT, api_base=url, api_key="dummy")


@STAGES
@pytest.mark.parametrize("instrumented", [False, True])
@pytest.mark.parametrize("way", ["query", "stream", "astream", "chat", "stream_chat", "astream_chat", "print"])
def test_llamaindex_engines(traced, llm, stage, way, instrumented):
    index = VectorStoreIndex([TextNode(id_="leave", text=PASSAGE)], embed_model=MockEmbedding(embed_dim=2))
    streaming, chat = index.as_query_engine(llm, streaming=True), index.as_chat_engine("context", llm)
    ways = {
        "query": (index.as_query_engine(llm).query,),
        "stream": (streaming.query, str),
        "astream": (streaming.aquery, lambda response: drain(response.async_response_gen())),
        "chat": (chat.chat,),
        "stream_chat": (chat.stream_chat, lambda response: list(response.response_gen)),
        "astream_chat": (chat.astream_chat, lambda response: drain(response.async_response_gen())),
        "print": (chat.stream_chat, lambda response: response.print_response_stream()),
    }
    provider = TracerProvider()
    if instrumented:
        LlamaIndexInstrumentor().instrument(tracer_provider=provider)
    try:
        line = line_of(traced, stage, *ways[way], tracer_provider=provider)
    finally:
        if instrumented:
            LlamaIndexInstrumentor().uninstrument()
    assert (ids(line["context_chunks"]), line["context_chunks"][0]["text"]) == (["leave"], PASSAGE)
    assert "lanes" not in line


@pytest.mark.parametrize("method", ["chat", "stream_chat", "complete", "stream_complete"])
def test_llamaindex_models(traced, llm, method):
    def call(question):
        return getattr(llm, method)([ChatMessage(content=question)] if "chat" in method else question)

    assert_billed(line_of(traced, ragtrace.generate, call, list if "stream" in method else None))


@STAGES
@pytest.mark.parametrize("way", ["output", "handler", "events"])
def test_a_llamaindex_agent(traced, llm, stage, way):
    agent = FunctionAgent(llm=llm)

    async def output(question):
        return await agent.run(question)

    async def read(handler):
        if way == "events":
            await drain(handler.stream_events())
        assert str(await handler) == ANSWER

    assert_billed(line_of(traced, stage, *((output,) if way == "output" else (agent.run, read))))
