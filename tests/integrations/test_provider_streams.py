"""The streams of litellm, OpenAI and Anthropic, read in each way that they offer, from a server on loopback."""

import asyncio
import inspect

import anthropic
import openai
import pytest
from openinference.instrumentation.anthropic import AnthropicInstrumentor
from openinference.instrumentation.openai import OpenAIInstrumentor
from opentelemetry.sdk.trace import TracerProvider

import ragtrace
from integrations.streaming_model import ANSWER, CLAUDE, GPT, PIECES, respond
from support import http_server, ids

QUESTION, PASSAGE = "How much leave do I get?", "Staff get 24 days of leave a year."
MESSAGES = [{"role": "user", "content": f"{PASSAGE}\n{QUESTION}"}]
COST = {GPT: (1000 * 0.15 + 20 * 0.6) / 1e6, CLAUDE: (1000 * 3 + 20 * 15) / 1e6}


@pytest.fixture(scope="module")
def url():
    with http_server(respond) as address:
        yield address


@pytest.fixture
def litellm(monkeypatch):
    monkeypatch.setenv("LITELLM_LOCAL_MODEL_COST_MAP", "True")
    import litellm

    litellm.telemetry = False
    return litellm


@pytest.mark.parametrize("is_async", [False, True])
def test_litellm_gives_the_whole_line(traced, url, litellm, is_async):
    lines = traced(capture="context")
    search = ragtrace.retrieve(lambda question: [{"id": "a", "text": PASSAGE}, {"id": "b", "text": "Laptops."}])
    options = {"model": f"openai/{GPT}", "api_base": url, "api_key": "dummy", "messages": MESSAGES, "stream": True}
    options["stream_options"] = {"include_usage": True}

    @ragtrace.request
    def ask(question):
        search(question)
        stream = ragtrace.generate(litellm.completion)(**options)
        assert isinstance(stream, litellm.CustomStreamWrapper)
        return [piece.choices[0].delta.content for piece in [next(stream), *stream] if piece.choices]

    @ragtrace.request
    async def ask_async(question):
        search(question)
        stream = await ragtrace.generate(litellm.acompletion)(**options)
        return [piece.choices[0].delta.content async for piece in stream if piece.choices]

    assert list(filter(None, asyncio.run(ask_async(QUESTION)) if is_async else ask(QUESTION))) == PIECES
    [line] = lines()
    assert (line["question"], line["answer"], line["status"]) == (QUESTION, ANSWER, "ok")
    assert (ids(line["retrieved_chunks"]), ids(line["context_chunks"])) == (["a", "b"], ["a"])
    assert (line["tokens"]["prompt"], line["tokens"]["completion"]) == (1000, 20)
    assert (line["cost_usd"], line["versions"]) == (pytest.approx(COST[GPT]), {"generator": GPT})
    assert set(line["latency_ms"]) == {"retrieve", "generate", "first_token", "end_to_end"}
    assert "warnings" not in line


@pytest.fixture(params=["alone", "under OpenInference"])
def helper_lines(traced, request):
    provider = TracerProvider()
    instrumentors = [] if request.param == "alone" else [AnthropicInstrumentor(), OpenAIInstrumentor()]
    for instrumentor in instrumentors:
        instrumentor.instrument(tracer_provider=provider)
    yield traced(tracer_provider=provider)
    for instrumentor in instrumentors:
        instrumentor.uninstrument()


def helper(api, url, is_async=False):
    if api == "anthropic":
        client = (anthropic.AsyncAnthropic if is_async else anthropic.Anthropic)(base_url=url, api_key="dummy")
        return client.messages.stream(model=CLAUDE, max_tokens=50, messages=MESSAGES)
    client = (openai.AsyncOpenAI if is_async else openai.OpenAI)(base_url=url, api_key="dummy")
    if api == "chat":
        return client.chat.completions.stream(model=GPT, messages=MESSAGES)
    return client.responses.stream(model=GPT, input=QUESTION)


WAYS = [
    *((api, way) for api in ("anthropic", "chat", "responses") for way in ("events", "until_done")),
    ("anthropic", "text_stream"),
    ("anthropic", "get_final_message"),
    ("anthropic", "get_final_text"),
    ("chat", "get_final_completion"),
    ("responses", "get_final_response"),
]


@pytest.mark.parametrize("is_async", [False, True])
@pytest.mark.parametrize(("api", "way"), WAYS)
def test_a_stream_helper_is_read_however_the_app_reads_it(helper_lines, url, api, way, is_async):
    async def read(stream):
        if way not in ("events", "text_stream"):
            result = getattr(stream, way)()
            return (await result if inspect.isawaitable(result) else result).__class__
        pieces = stream if way == "events" else stream.text_stream
        return [getattr(p, "type", p) for p in ([p async for p in pieces] if is_async else pieces)]

    async def app(start):
        if is_async:
            async with start(api, url, True) as stream:
                return await read(stream)
        with start(api, url) as stream:
            return await read(stream)

    with ragtrace.request(question=QUESTION):
        seen = asyncio.run(app(ragtrace.generate(helper)))
    [line] = helper_lines()
    assert seen == asyncio.run(app(helper))
    model = CLAUDE if api == "anthropic" else GPT
    assert (line["answer"], line["status"], line["versions"]["generator"]) == (ANSWER, "ok", model)
    assert (line["tokens"]["prompt"], line["tokens"]["completion"]) == (1000, 20)
    assert (line["cost_usd"], line.get("warnings")) == (pytest.approx(COST[model]), None)


def test_a_helper_left_early_is_cancelled_and_closed(lines, url):
    with ragtrace.request(lambda question: helper("anthropic", url))(QUESTION) as stream:
        assert isinstance(stream, anthropic.MessageStream)
        assert next(stream.text_stream) == PIECES[0]
    assert stream.response.is_closed
    assert [(line["status"], line["answer"]) for line in lines()] == [("cancelled", PIECES[0])]


def test_a_refused_call_is_the_generate_stages_error(lines):
    with (
        http_server(lambda request, body: (400, {}, {"error": {"message": "too long"}})) as url,
        pytest.raises(anthropic.BadRequestError),
        ragtrace.request(),
        ragtrace.generate(helper)("anthropic", url),
    ):
        pass
    assert [(line["status"], line["error_stage"]) for line in lines()] == [("error", "generate")]
