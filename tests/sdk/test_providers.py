"""Providers' own searches, citations and service tiers."""

import genai_prices
import pytest
from anthropic.types import Message
from langchain_core.caches import InMemoryCache
from langchain_core.language_models import GenericFakeChatModel
from langchain_core.messages import AIMessage
from openai.types.responses import Response

import ragtrace
from support import ids

LEAVE, LAPTOP = "Staff get 24 days of leave. Ask your manager.", "Laptops are replaced every three years."
CHUNKS = [{"id": "laptop#1", "text": LAPTOP}, {"id": "leave#1", "text": LEAVE}]


def answer(reply, chunks=None, **fields):
    with ragtrace.request():
        found = chunks and ragtrace.retrieve(lambda: chunks)()
        result = ragtrace.generate(**fields)(lambda found: (p for p in reply) if type(reply) is list else reply)(found)
        return list(result) if type(reply) is list else result


def response(results):
    note = {"type": "file_citation", "file_id": "file-b", "filename": "leave.md", "index": 3}
    thought = [{"type": "reasoning_text", "text": "Let me think."}]
    output = [
        {"type": "reasoning", "id": "r", "summary": [], "content": thought},
        {"type": "message", "phase": "commentary", "content": [{"type": "output_text", "text": "Searching."}]},
        {"type": "file_search_call", "id": "f", "queries": ["leave"], "status": "completed", "results": results},
        {"type": "message", "content": [{"type": "output_text", "text": "24 days.", "annotations": [note]}]},
    ]
    return Response.construct(object="response", model="gpt-5", output=output)


RESULTS = [
    {"file_id": "file-a", "filename": "it.md", "score": 0.9, "text": LAPTOP},
    {"file_id": "file-a", "filename": "it.md", "score": 0.8, "text": "Phones are not."},
    {"file_id": "file-b", "filename": "leave.md", "score": 0.7, "text": LEAVE},
]


@pytest.mark.parametrize("way", ["generate", "request", "both", "stream"])
def test_file_search_is_the_retrieval_and_the_context(lines, way):
    reply = response(RESULTS)
    if way == "stream":
        delta = {"type": "response.output_text.delta", "delta": "24 days."}
        answer([delta, {"type": "response.completed", "response": reply}])
    elif way == "generate":
        answer(reply)
    else:
        ragtrace.request(ragtrace.generate(lambda: reply) if way == "both" else lambda: reply)()
    [line] = lines()
    found = line["retrieved_chunks"]
    assert [(c["source"], c["score"]) for c in found] == [("it.md", 0.9), ("it.md", 0.8), ("leave.md", 0.7)]
    assert ids(line["context_chunks"]) == ids(found)
    assert len(set(ids(found))) == 3
    assert (line["answer"], line["citations"]) == ("24 days.", [found[2]["chunk_id"]])
    assert not {"warnings", "lanes"} & line.keys()
    assert LEAVE not in str(line)


def test_file_search_keeps_its_text_for_judges(traced):
    lines = traced(capture="context")
    ragtrace.request(lambda: response(RESULTS))()
    assert lines()[0]["context_chunks"][2]["text"] == LEAVE


def test_file_search_without_results_is_no_empty_search(lines):
    answer(response(None))
    [line] = lines()
    assert not {"retrieved_chunks", "context_chunks"} & line.keys()
    assert line["citations"] == ["file-b"]
    assert "file_search_call.results" in line["warnings"][0]


def anthropic_reply(quote, streamed=False):
    citation = {"type": "char_location", "cited_text": quote, "document_index": 0}
    if streamed:
        deltas = [{"type": "citations_delta", "citation": citation}, {"type": "text_delta", "text": "24 days."}]
        return [{"type": "content_block_delta", "delta": delta} for delta in deltas]
    return Message.construct(type="message", content=[{"type": "text", "text": "24 days.", "citations": [citation]}])


def bedrock_reply(quote, streamed=False):
    citation = {"sourceContent": [{"text": quote}], "location": {"documentChar": {"documentIndex": 0}}}
    if streamed:
        return [{"contentBlockDelta": {"delta": delta}} for delta in ({"text": "24 days."}, {"citation": citation})]
    cited = {"citationsContent": {"content": [{"text": "days."}], "citations": [citation]}}
    return {"output": {"message": {"content": [{"text": "24 "}, cited]}}}


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("reply", [anthropic_reply, bedrock_reply])
def test_a_citation_is_the_chunk_that_it_quotes(lines, reply, streamed):
    answer(reply("Staff get 24 days\nof leave. ", streamed), CHUNKS)
    answer(reply("Something that no chunk says.", streamed), CHUNKS)
    placed, lost = lines()
    assert (placed["answer"], placed["citations"]) == ("24 days.", ["leave#1"])
    assert "citations" not in lost
    assert "citations were left out" in lost["warnings"][0]


def test_the_apps_citations_win(lines):
    @ragtrace.request
    def ask():
        ragtrace.generate(lambda found: anthropic_reply(LEAVE))(ragtrace.retrieve(lambda: CHUNKS)())
        return {"answer": "24 days.", "citations": ["laptop#1"]}

    ask()
    assert lines()[0]["citations"] == ["laptop#1"]


def test_a_knowledge_bases_references_are_not_taken_for_its_search(lines):
    reference = {"content": {"text": LEAVE}, "metadata": {"x-amz-bedrock-kb-chunk-id": "k1"}}
    reply = {"sessionId": "s", "output": {"text": "24 days."}, "citations": [{"retrievedReferences": [reference]}]}
    ragtrace.request(lambda: reply)()
    [line] = lines()
    assert (line["answer"], line["citations"], line.get("retrieved_chunks")) == ("24 days.", ["k1"], None)


def chat(tier, model="gpt-5"):
    usage = {"prompt_tokens": 1000, "completion_tokens": 100}
    return {"choices": [{"message": {"content": "Hi"}}], "model": model, "usage": usage, "service_tier": tier}


def listed(model, **context):
    usage = genai_prices.Usage(input_tokens=1000, output_tokens=100)
    return pytest.approx(float(genai_prices.calc_price(usage, model, price_context=context).total_price))


def test_service_tiers_have_their_own_prices(lines):
    for tier in ("default", "flex", "priority"):
        answer(chat(tier))
    answer(chat("default"), service_tier="batch")
    usage = {"input_tokens": 1000, "output_tokens": 100, "service_tier": "batch"}
    answer({"type": "message", "content": [], "model": "claude-haiku-4-5", "usage": usage})
    standard, flex, priority, batch, claude = (line["cost_usd"] for line in lines())
    assert flex == listed("gpt-5", service_tier="flex") == batch == pytest.approx(standard / 2)
    assert standard < priority == listed("gpt-5", service_tier="priority")
    assert claude * 2 == listed("claude-haiku-4-5")


def test_a_tier_without_a_price_is_never_billed_as_standard(traced):
    lines = traced(prices={"mine": {"input": 2, "output": 2}, "mine@flex": {"input": 1, "output": 1}})
    for reply in (chat("scale"), chat("priority", "mine"), chat("flex", "mine")):
        ragtrace.request(ragtrace.generate(lambda reply=reply: reply))()
    scale, priority, flex = lines()
    assert (scale.get("cost_usd"), priority.get("cost_usd"), flex["cost_usd"]) == (None, None, 0.0011)
    assert "gpt-5@scale" in scale["warnings"][0]


def test_usage_repeated_on_the_request_keeps_its_tier(lines):
    with ragtrace.request():
        ragtrace.record(model="gpt-5", usage=ragtrace.generate(lambda: chat("flex"))()["usage"])
    assert lines()[0]["cost_usd"] == listed("gpt-5", service_tier="flex")


def test_a_hit_in_langchains_cache_is_free(lines):
    usage = {"input_tokens": 1000, "output_tokens": 100, "total_tokens": 1100}
    message = AIMessage("Hi", usage_metadata=usage, response_metadata={"model_name": "gpt-5"})
    model = GenericFakeChatModel(messages=iter([message]), cache=InMemoryCache())
    answer(model.invoke("q"))
    answer(model.invoke("q"))
    assert [line["cost_usd"] for line in lines()] == [listed("gpt-5"), 0]
