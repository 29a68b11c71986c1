"""Chunks, replies, tokens and cost, with the providers' own clients against a loopback server."""

import asyncio
import json
from collections import namedtuple

import anthropic
import genai_prices
import numpy as np
import openai
import pytest
from langchain_core.documents import Document
from langchain_core.messages import AIMessage, AIMessageChunk, HumanMessage
from langchain_core.prompt_values import ChatPromptValue

import ragtrace
from support import http_server

USAGE = {"prompt_tokens": 1000, "completion_tokens": 20, "total_tokens": 1020}
USAGE |= {"prompt_tokens_details": {"cached_tokens": 900}, "completion_tokens_details": {"reasoning_tokens": 8}}
BESIDE = {"input_tokens": 5, "cache_read_input_tokens": 900, "cache_creation_input_tokens": 95, "output_tokens": 20}
BEDROCK = {"inputTokens": 5, "cacheReadInputTokens": 900, "cacheWriteInputTokens": 95, "outputTokens": 20}
ASK = {"messages": [{"role": "user", "content": "q"}], "max_tokens": 50}


def events(items, named=False):
    frames = [
        f"event: {item['type']}\n" * named + f"data: {json.dumps(item)}\n\n"
        if named
        else f"data: {json.dumps(item)}\n\n"
        for item in items
    ]
    return 200, {"Content-Type": "text/event-stream"}, "".join(frames).encode()


def provider(request, body):
    stream = json.loads(body).get("stream")
    if request.path.endswith("/messages"):
        message = {"id": "m", "type": "message", "role": "assistant", "model": "claude-sonnet-4-5", "usage": BESIDE}
        blocks = [{"type": "thinking", "thinking": "hm", "signature": "s"}, {"type": "text", "text": "Hello"}]
        deltas = [
            {"type": "content_block_delta", "index": 0, "delta": {"type": "text_delta", "text": t}}
            for t in ("Hel", "lo")
        ]
        start = {"type": "message_start", "message": message | {"content": [], "usage": BESIDE | {"output_tokens": 1}}}
        end = {"type": "message_delta", "delta": {"stop_reason": "end_turn"}, "usage": {"output_tokens": 20}}
        return events([start, *deltas, end], named=True) if stream else (200, {}, message | {"content": blocks})
    base = {"id": "c", "created": 1, "model": "gpt-4o-mini-2024-07-18"}
    if request.path.endswith("/responses"):
        output = [{"type": "message", "role": "assistant", "content": [{"type": "output_text", "text": "Hello"}]}]
        usage = {"input_tokens": 1000, "output_tokens": 20, "input_tokens_details": {"cached_tokens": 900}}
        whole = base | {"object": "response", "output": output, "usage": usage}
        pieces = [{"type": "response.output_text.delta", "delta": text} for text in ("Hel", "lo")]
        return events([*pieces, {"type": "response.completed", "response": whole}]) if stream else (200, {}, whole)
    if stream:
        pieces = [base | {"choices": [{"index": 0, "delta": {"content": text}}]} for text in ("Hel", "lo")]
        return events([*pieces, base | {"choices": [], "usage": USAGE}])
    return (
        200,
        {},
        base | {"choices": [{"index": 0, "message": {"role": "assistant", "content": "Hello"}}], "usage": USAGE},
    )


@pytest.fixture(scope="module")
def url():
    with http_server(provider) as address:
        yield address


@pytest.mark.parametrize(
    ("returned", "expected"),
    [
        (["a", 7], [("a", None), ("7", None)]),
        ([("a", 0.5)], [("a", 0.5)]),
        ([(0.5, "a")], [("a", 0.5)]),
        ({"a": 0.5}, [("a", 0.5)]),
        ([{"chunk_id": "a", "id": "uuid", "score": 1}, {"id": 0}], [("a", 1), ("0", None)]),
        ([(Document("text", id="a"), np.float32(0.5))], [("a", 0.5)]),
        ([Document("text", id="uuid", metadata={"chunk_id": "a", "relevance_score": 0.5})], [("a", 0.5)]),
        ({"hits": {"hits": [{"_id": "a", "_score": 2.0, "_source": {"text": "t"}}]}}, [("a", 2)]),
        ((np.array([3, 1]), np.array([0.5, 0.25])), [("3", 0.5), ("1", 0.25)]),
        ([namedtuple("Hit", "text id score")("t", "a", 0.5)], [("a", 0.5)]),
        ([(1.0, "a"), (0.0, "b")], [("a", 1), ("b", 0)]),
        ([("The text comes first here.", "a.md"), ("b.md", "Or second.")], [("a.md", None), ("b.md", None)]),
        (([("a", 0.5), ("b", 0.25)], {"took_ms": 3}), [("a", 0.5), ("b", 0.25)]),
        ({"ids": [["a", "b"]], "documents": [["A.", "B."]], "metadatas": None}, [("a", None), ("b", None)]),
        ({"ids": ["uuid"], "documents": None, "metadatas": [{"chunk_id": "a"}]}, [("a", None)]),
        ([], []),
    ],
)
def test_chunk_shapes(lines, returned, expected):
    with ragtrace.request():
        assert ragtrace.retrieve(lambda: returned)() is returned
    assert [(chunk["chunk_id"], chunk.get("score")) for chunk in lines()[0]["retrieved_chunks"]] == expected


def test_a_data_frame_is_read_by_its_rows(lines):
    frame = pytest.importorskip("pandas").DataFrame({"id": ["a", "b"], "score": [0.5, 0.25]})
    ragtrace.request(ragtrace.retrieve(lambda: frame))()
    assert [(chunk["chunk_id"], chunk["score"]) for chunk in lines()[0]["retrieved_chunks"]] == [
        ("a", 0.5),
        ("b", 0.25),
    ]


def test_lists_of_lists_are_refused_rather_than_misread(lines):
    ragtrace.request(ragtrace.retrieve(lambda: [[{"id": "a"}, {"id": "b"}]]))()
    assert "retrieved_chunks" not in lines()[0]
    assert "extract=" in lines()[0]["warnings"][0]


@pytest.mark.parametrize("stage", [ragtrace.build_context, ragtrace.generate])
@pytest.mark.parametrize(
    "prompt",
    [
        [HumanMessage("Use: Text b.")],
        ChatPromptValue(messages=[HumanMessage("Use: Text b.")]),
        [{"role": "user", "content": [{"type": "text", "text": "Use: Text b."}]}],
        [{"id": "b", "text": "Text b.", "copied": True}],
    ],
)
def test_the_context_is_found_in_any_form_of_prompt(lines, stage, prompt):
    with ragtrace.request():
        ragtrace.retrieve(lambda: [{"id": name, "text": f"Text {name}."} for name in "ab"])()
        stage(lambda given: given)(prompt)
    assert [chunk["chunk_id"] for chunk in lines()[0]["context_chunks"]] == ["b"]


def test_extract_reads_any_other_shape(lines):
    with ragtrace.request():
        ragtrace.retrieve(extract=lambda result: result.split("|"))(lambda: "a|b")()
        ragtrace.generate(extract=lambda pair: {"answer": pair[0], "cost_usd": pair[1]})(lambda: ("text", 0.5))()
    [line] = lines()
    assert (len(line["retrieved_chunks"]), line["answer"], line["cost_usd"]) == (2, "text", 0.5)


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("api", ["chat", "responses", "anthropic", "bedrock", "langchain"])
def test_replies_count_cached_tokens_inside_the_prompt(lines, url, api, stream):
    client = openai.OpenAI(base_url=url, api_key="dummy")
    usage = {
        "input_tokens": 1000,
        "output_tokens": 20,
        "total_tokens": 1020,
        "input_token_details": {"cache_read": 900},
    }
    deltas = [{"contentBlockDelta": {"delta": {"text": text}}} for text in ("Hel", "lo")]
    calls = {
        "chat": lambda: client.chat.completions.create(model="gpt-4o-mini", stream=stream, **ASK),
        "responses": lambda: client.responses.create(model="gpt-4o-mini", input="q", stream=stream),
        "anthropic": lambda: anthropic.Anthropic(base_url=url, api_key="x").messages.create(
            model="m", stream=stream, **ASK
        ),
        "bedrock": lambda: (
            {"stream": (event for event in [*deltas, {"metadata": {"usage": BEDROCK}}])}
            if stream
            else {"output": {"message": {"content": [{"text": "Hello"}]}}, "usage": BEDROCK}
        ),
        "langchain": lambda: (
            (piece for piece in [AIMessageChunk("Hel"), AIMessageChunk("lo", usage_metadata=usage)])
            if stream
            else AIMessage("Hello", usage_metadata=usage)
        ),
    }
    with ragtrace.request():
        reply = ragtrace.generate(calls[api])()
        if stream:
            assert len(list(reply["stream"] if api == "bedrock" else reply)) >= 2
    [line] = lines()
    assert (line["answer"], line["status"]) == ("Hello", "ok")
    assert [line["tokens"][key] for key in ("prompt", "completion", "cached")] == [1000, 20, 900]


def test_a_providers_stream_keeps_its_class_and_its_methods(lines, url):
    @ragtrace.request
    async def ask(question):
        client = openai.AsyncOpenAI(base_url=url, api_key="dummy")
        stream = await ragtrace.generate(client.chat.completions.create)(model="gpt-4o-mini", stream=True, **ASK)
        assert isinstance(stream, openai.AsyncStream)
        assert stream.response.status_code == 200
        async with stream as pieces:
            return str(len([piece async for piece in pieces]))

    assert asyncio.run(ask("q")) == "3"
    assert lines()[0]["tokens"]["reasoning"] == 8


def billed(lines, **fields):
    with ragtrace.request(), ragtrace.generate(**fields):
        pass
    return lines()[-1]


@pytest.mark.parametrize("prompt", [1000, 200_000, 250_000])
@pytest.mark.parametrize(
    ("model", "seller"),
    [("gpt-4o", None), ("claude-sonnet-4-5", None), ("gemini-2.5-pro", None), ("amazon.nova-pro-v1:0", "aws")],
)
def test_cost_equals_the_price_lists_own_calculation(lines, model, seller, prompt):
    line = billed(lines, model=model, usage={"prompt": prompt, "completion": 20, "cached": 900, "cache_write": 95})
    usage = genai_prices.Usage(input_tokens=prompt, output_tokens=20, cache_read_tokens=900, cache_write_tokens=95)
    assert line["cost_usd"] == pytest.approx(
        float(genai_prices.calc_price(usage, model, provider_id=seller).total_price)
    )


def test_unknown_is_null_and_own_prices_win(traced):
    lines, usage = traced(prices={"gpt-4o": {"input": 1, "output": 2}}), {"prompt": 10**6, "completion": 10**6}
    assert billed(lines, model="gpt-4o", usage=usage)["cost_usd"] == 3
    unknown = billed(lines, model="home-grown", usage=usage)
    assert "cost_usd" not in unknown
    assert "no price for home-grown" in unknown["warnings"][0]
    assert not {"tokens", "cost_usd"} & billed(lines, model="gpt-4o").keys()


def test_each_model_call_counts_once(traced):
    lines = traced(prices={"m": {"input": 1e6, "output": 0}})

    def call(stage, prompt, model="m"):
        return stage(model=model, usage={"prompt": prompt, "completion": 1})

    with call(ragtrace.request, 100), call(ragtrace.generate, 100), call(ragtrace.generate, 100):
        pass
    with call(ragtrace.request, 130):
        for stage, prompt in ((ragtrace.rewrite, 30), (ragtrace.generate, 100)):
            with call(stage, prompt):
                pass
    with ragtrace.request(), call(ragtrace.generate, 100), call(ragtrace.guardrail, 30):
        pass
    with ragtrace.request(usage={"prompt": 100, "completion": 1}), ragtrace.generate(model="m"):
        pass
    with ragtrace.request(), call(ragtrace.generate, 100), call(ragtrace.embed, 8):
        pass
    with ragtrace.request(), call(ragtrace.generate, 100), call(ragtrace.guardrail, 30, "unpriced"):
        pass
    found = [(line["tokens"]["prompt"], line.get("cost_usd")) for line in lines()]
    assert found == [(100, 100), (130, 130), (130, 130), (100, 100), (100, 108), (130, None)]


def test_subclasses_of_text_and_numbers_are_written(lines):
    class Text(str):
        """As LangChain's StrOutputParser returns."""

    class Score(float):
        pass

    @ragtrace.request
    def ask(question):
        ragtrace.retrieve(lambda: [{"id": Text("a"), "score": Score(0.5), "text": Text("Six.")}])()
        ragtrace.record(citations=[Text("a")], tags=[Text("t")], query_rewrite=Text("r"), claims=[{"text": Text("c")}])
        return ragtrace.generate(lambda: Text("At six."))()

    ask(Text("When?"))
    (line,) = lines()
    assert (line["question"], line["answer"], line["citations"], line["tags"]) == ("When?", "At six.", ["a"], ["t"])
    assert (line["retrieved_chunks"][0]["score"], line["query_rewrite"], line["claims"]) == (0.5, "r", [{"text": "c"}])
