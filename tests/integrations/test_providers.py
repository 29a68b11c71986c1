"""Gemini's, Cohere's and litellm's own clients, against a loopback server."""

import asyncio
import json

import genai_prices
import pytest

import ragtrace
from support import http_server, ids

LEAVE, LAPTOP = "Staff get 24 days of leave a year.", "Laptops are replaced every three years."


def events(items):
    return 200, {"Content-Type": "text/event-stream"}, "".join(f"data: {json.dumps(i)}\n\n" for i in items).encode()


def gemini_reply(parts, written, **more):
    usage = {"promptTokenCount": 1000, "cachedContentTokenCount": 600, "thoughtsTokenCount": 400}
    return {
        "candidates": [{"content": {"role": "model", "parts": parts}, **more}],
        "usageMetadata": usage | {"candidatesTokenCount": written},
        "modelVersion": "gemini-2.5-flash",
    }


@pytest.mark.parametrize("way", ["whole", "stream", "json"])
def test_gemini(traced, way):
    from google import genai

    found = [{"retrievedContext": {"title": "hr.md", "text": text}} for text in (LAPTOP, LEAVE)]
    grounding = {"groundingChunks": found, "groundingSupports": [{"groundingChunkIndices": [1]}]}
    start, end = [{"text": "Hm.", "thought": True}, {"text": "24 "}], [{"text": "days."}]
    whole = gemini_reply(start + end, 100, groundingMetadata=grounding)
    pieces = [gemini_reply(start, 40), gemini_reply(end, 100, groundingMetadata=grounding)]
    lines = traced(capture="context")
    with http_server(lambda *_: events(pieces) if way == "stream" else (200, {}, whole)) as url, ragtrace.request():
        client = genai.Client(api_key="test", vertexai=False, http_options={"base_url": url})
        ask = {"model": "gemini-2.5-flash", "contents": "q"}
        if way == "stream":
            list(ragtrace.generate(lambda: client.models.generate_content_stream(**ask))())
        else:
            ragtrace.generate(lambda: whole if way == "json" else client.models.generate_content(**ask))()
    [line] = lines()
    usage = genai_prices.extract_usage(whole, provider_id="google")
    assert line["tokens"] == {"prompt": 1000, "completion": 500, "cached": 600, "reasoning": 400}
    assert line["cost_usd"] == pytest.approx(float(usage.calc_price().total_price))
    assert [chunk["text"] for chunk in line["context_chunks"]] == [LAPTOP, LEAVE]
    assert (line["answer"], line["citations"]) == ("24 days.", ids(line["retrieved_chunks"])[1:])


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("version", [1, 2])
def test_cohere(traced, version, streamed):
    import cohere

    usage = {"billed_units": {"input_tokens": 50, "output_tokens": 5}, "tokens": {"input_tokens": 700}}
    span = {"start": 0, "end": 2, "text": "24"}
    if version == 2:
        citation = span | {"sources": [{"type": "document", "id": "doc:1", "document": {"text": LEAVE}}]}
        message = {"role": "assistant", "content": [{"type": "text", "text": "24 days."}], "citations": [citation]}
        whole = {"id": "c", "finish_reason": "COMPLETE", "message": message, "usage": usage}
        stream = events(
            [
                {"type": "content-start", "delta": {"message": {"content": {"type": "text", "text": ""}}}},
                {"type": "content-delta", "delta": {"message": {"content": {"text": "24 days."}}}},
                {"type": "citation-start", "delta": {"message": {"citations": citation}}},
                {"type": "message-end", "delta": {"finish_reason": "COMPLETE", "usage": usage}},
            ]
        )
    else:
        whole = {"text": "24 days.", "citations": [span | {"document_ids": ["b"]}], "meta": usage}
        pieces = [
            {"event_type": "text-generation", "text": "24 days."},
            {"event_type": "stream-end", "finish_reason": "COMPLETE", "response": whole},
        ]
        stream = 200, {}, "\n".join(map(json.dumps, pieces)).encode()
    lines = traced()
    with http_server(lambda *_: stream if streamed else (200, {}, whole)) as url, ragtrace.request():
        client = (cohere.ClientV2 if version == 2 else cohere.Client)("test", base_url=url)
        ask = {"model": "m", "messages": []} if version == 2 else {"message": "q"}
        found = ragtrace.retrieve(lambda: [{"id": "a", "text": LAPTOP}, {"id": "b", "text": LEAVE}])()
        call = client.chat_stream if streamed else client.chat
        list(ragtrace.generate(lambda found: call(**ask))(found))
    [line] = lines()
    assert (line["answer"], line["citations"], line["tokens"]) == ("24 days.", ["b"], {"prompt": 50, "completion": 5})


@pytest.mark.parametrize("streamed", [False, True])
def test_a_hit_in_litellms_cache_is_free(traced, monkeypatch, streamed):
    monkeypatch.setenv("LITELLM_LOCAL_MODEL_COST_MAP", "True")
    import litellm

    monkeypatch.setattr(litellm, "telemetry", False, raising=False)
    monkeypatch.setattr(litellm, "cache", litellm.Cache())
    base = {"id": "c", "created": 1, "model": "gpt-4o-mini"}
    usage = {"usage": {"prompt_tokens": 1000, "completion_tokens": 100, "total_tokens": 1100}}
    choice, message = {"index": 0, "finish_reason": "stop"}, {"role": "assistant", "content": "Hi"}
    stream = events([base | {"choices": [choice | {"delta": message}]}, base | usage | {"choices": []}])
    whole = 200, {}, base | usage | {"choices": [choice | {"message": message}]}
    lines, calls = traced(), []

    @ragtrace.generate
    async def answer(url):
        options = {"stream": True, "stream_options": {"include_usage": True}} if streamed else {}
        messages = [{"role": "user", "content": "q"}]
        return await litellm.acompletion("gpt-4o-mini", messages, api_base=url, api_key="test", **options)

    async def ask_twice(url):
        for _ in range(2):
            with ragtrace.request():
                reply = await answer(url)
                if streamed:
                    [piece async for piece in reply]
            await asyncio.sleep(0.5)  # litellm fills its cache in the background

    with http_server(lambda *_: calls.append(1) or (stream if streamed else whole)) as url:
        asyncio.run(ask_twice(url))
    assert len(calls) == 1
    assert [(line["answer"], line["cost_usd"]) for line in lines()] == [("Hi", pytest.approx(0.00021)), ("Hi", 0)]


def test_an_instrumentors_span_is_priced_at_its_tier(traced):
    import openai
    from openinference.instrumentation.openai import OpenAIInstrumentor
    from opentelemetry.sdk.trace import TracerProvider

    provider = TracerProvider()
    lines = traced(tracer_provider=provider)
    reply = {"model": "gpt-5", "service_tier": "flex", "usage": {"prompt_tokens": 1000, "completion_tokens": 100}}
    reply["choices"] = [{"index": 0, "message": {"role": "assistant", "content": "Hi"}}]
    OpenAIInstrumentor().instrument(tracer_provider=provider)
    try:
        with http_server(lambda *_: (200, {}, reply)) as url, ragtrace.request():
            openai.OpenAI(api_key="test", base_url=url).chat.completions.create(model="gpt-5", messages=[])
    finally:
        OpenAIInstrumentor().uninstrument()
    standard = genai_prices.calc_price(genai_prices.Usage(input_tokens=1000, output_tokens=100), "gpt-5")
    assert lines()[0]["cost_usd"] == pytest.approx(float(standard.total_price) / 2)
