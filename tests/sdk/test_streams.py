import asyncio
import gc
import inspect
import itertools
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import pytest

import ragtrace
from support import free_port, ids, listening, read_lines, running, script, wait_for

search = ragtrace.retrieve(lambda question: [question])


@pytest.fixture(autouse=True)
def logs_nothing(caplog):
    yield
    gc.collect()
    logged = [record.getMessage() for record in caplog.get_records("call")]
    assert [message for message in logged if "reported no token usage" not in message] == []


@ragtrace.generate
def tokens():
    for token in "abc":
        time.sleep(0.01)
        yield token


@ragtrace.generate
async def async_tokens():
    try:
        for token in "abc":
            await asyncio.sleep(0.01)
            yield token
    finally:
        await asyncio.sleep(0)


@ragtrace.request
def yields(question):
    search(question)
    yield from tokens()


@ragtrace.request
def returns(question):
    search(question)
    return tokens()


def in_a_block(question):
    with ragtrace.request(question=question):
        search(question)
        return tokens()


def undecorated(question):
    with ragtrace.request(question=question):
        yield ""
        search(question)
        yield from tokens()


@ragtrace.request
async def async_yields(question):
    search(question)
    async for token in async_tokens():
        yield token


SYNC = pytest.mark.parametrize("ask", [yields, returns, in_a_block, undecorated])


@SYNC
def test_a_stream_gives_one_whole_trace_timed_to_its_last_token(lines, ask):
    stream = ask("q")
    assert inspect.isgenerator(stream)
    assert lines() == []
    assert "".join(stream) == "abc"
    [line] = lines()
    assert (line["answer"], line["status"], ids(line["retrieved_chunks"])) == ("abc", "ok", ["q"])
    assert line["latency_ms"]["end_to_end"] >= 30 > 0 < line["latency_ms"]["first_token"]


@SYNC
@pytest.mark.parametrize("end", ["close", "drop", "close elsewhere"])
def test_an_abandoned_stream_is_cancelled_and_keeps_its_partial_answer(lines, ask, end):
    stream = ask("q")
    assert (next(stream) or next(stream)) == "a"
    if end == "close elsewhere":
        with ThreadPoolExecutor() as pool:
            pool.submit(stream.close).result()
    elif end == "close":
        stream.close()
    del stream
    ragtrace.request(lambda question: "next")("later")
    assert [(line["status"], line["answer"]) for line in lines()] == [("cancelled", "a"), ("ok", "next")]


@pytest.mark.parametrize("ask", [yields, returns, in_a_block, async_yields])
def test_a_stream_that_never_starts_is_cancelled(lines, ask):
    ask("q")
    assert [line["status"] for line in lines()] == ["cancelled"]


@SYNC
@pytest.mark.parametrize("threads", [False, True])
def test_interleaved_streams_never_mix(lines, ask, threads):
    streams = [ask(name) for name in "xyz"]
    with ThreadPoolExecutor(3) as pool:
        for _ in range(6):
            list((pool.map if threads else map)(lambda stream: next(stream, None), streams))
    found = sorted((line["question"], ids(line["retrieved_chunks"]), line["answer"]) for line in lines())
    assert found == [(name, [name], "abc") for name in "xyz"]
    assert ragtrace.current_trace_id() is None


@pytest.mark.parametrize("end", ["cancel", "close elsewhere", "drop", "loop ends"])
def test_an_abandoned_async_stream_is_cancelled(lines, end):
    kept = []

    async def main():
        stream = async_yields("q")
        assert await anext(stream) == "a"
        if end == "cancel":
            task = asyncio.ensure_future(anext(stream))
            await asyncio.sleep(0)
            task.cancel()
        elif end == "close elsewhere":
            await asyncio.ensure_future(stream.aclose())
        elif end == "loop ends":
            kept.append(stream)
        del stream
        await asyncio.sleep(0.05)

    asyncio.run(main())
    assert [(line["status"], line["answer"]) for line in lines()] == [("cancelled", "a")]


def test_send_throw_and_return_pass_through(lines):
    @ragtrace.request
    def talk():
        try:
            yield (yield "a")
        except KeyError:
            yield "c"
        return 5

    stream = talk()
    assert [next(stream), stream.send("b"), stream.throw(KeyError())] == ["a", "b", "c"]
    with pytest.raises(StopIteration, match="5"):
        next(stream)
    assert lines()[0]["answer"] == "abc"


def test_a_stream_that_fails_is_an_error_with_its_partial_answer(lines):
    @ragtrace.request
    def breaks():
        yield "a"
        raise TimeoutError("model")

    with pytest.raises(TimeoutError):
        list(breaks())
    assert [(line["status"], line["answer"]) for line in lines()] == [("error", "a")]


def test_a_lazy_retriever_is_not_consumed(lines):
    with ragtrace.request():
        found = ragtrace.retrieve(lambda: (name for name in "abc"))()
        assert [next(found), next(found)] == ["a", "b"]
    assert [(line["status"], ids(line["retrieved_chunks"])) for line in lines()] == [("ok", ["a", "b"])]


def test_citations_beside_a_streamed_answer_are_read(lines):
    result = ragtrace.request(lambda: {"answer": tokens(), "citations": ["c1"], "confidence": 0.5})()
    assert "".join(result["answer"]) == "abc"
    assert [(line["answer"], line["citations"], line["confidence"]) for line in lines()] == [("abc", ["c1"], 0.5)]


def test_a_requests_own_events_are_not_the_answer(lines):
    @ragtrace.request
    def as_dicts():
        yield {"type": "status", "content": "Searching"}
        yield from ({"type": "token", "content": token} for token in tokens())

    @ragtrace.request
    def as_json_events():
        yield from (": ping\n\n", 'data: {"sources": ["c1"]}\n\n')
        yield from (f'data: {{"token": "{token}"}}\n\n' for token in "abc")

    list(as_dicts()), list(as_json_events())
    assert [line["answer"] for line in lines()] == ["abc", "abc"]


def test_a_streams_proxy_passes_assignments_on_and_a_container_gets_none(lines):
    class Stream:
        def __next__(self):
            raise StopIteration

    class Page(Stream):
        def __len__(self):
            return 2

    stream, page = Stream(), Page()
    proxy = ragtrace.request(lambda: stream)()
    proxy.timeout = 5
    assert (stream.timeout, repr(proxy)) == (5, repr(stream))
    assert ragtrace.request(lambda: page)() is page


SERVICE = """
    import asyncio, sys
    import ragtrace, uvicorn
    from fastapi import FastAPI
    from fastapi.responses import StreamingResponse

    ragtrace.configure(traces="traces")
    app, search = FastAPI(), ragtrace.retrieve(lambda question: [question])

    @ragtrace.generate
    async def words(question, count):
        for word in [question] * count:
            await asyncio.sleep(0.02)
            yield word

    @app.get("/events")
    @ragtrace.request
    async def events(question: str, count: int = 3):
        async def body():
            search(question)
            async for word in words(question, count):
                yield f"data: {word}\\n\\n"
        return StreamingResponse(body(), media_type="text/event-stream")

    @app.get("/threaded")
    @ragtrace.request
    def threaded(question: str):
        def body():
            with ragtrace.generate():
                yield question
                search(question)
                yield from [question.encode()] * 2
        return StreamingResponse(body())

    uvicorn.run(app, host="127.0.0.1", port=int(sys.argv[1]), log_level="warning")
"""


def test_fastapi_under_uvicorn_with_concurrent_streams_and_a_client_that_leaves():
    pytest.importorskip("fastapi", reason="FastAPI needs a newer OpenTelemetry API", exc_type=ImportError)
    port = free_port()
    with running([*script(SERVICE), port], stderr=subprocess.PIPE) as server:
        wait_for(lambda: listening(port))
        with httpx.Client(base_url=f"http://127.0.0.1:{port}") as client, ThreadPoolExecutor(10) as pool:
            list(
                pool.map(lambda n: client.get(["/events", "/threaded"][n % 2], params={"question": f"é{n}"}), range(20))
            )
            with client.stream("GET", "/events", params={"question": "x", "count": 10_000}) as response:
                next(response.iter_lines())
        wait_for(lambda: len(read_lines(Path("traces"))) == 21)
        server.terminate()
        assert [line for line in server.communicate()[1].splitlines() if "reported no token usage" not in line] == []
    found = {line["question"]: line for line in read_lines(Path("traces"))}
    left = found.pop("x")
    assert (left["status"], set(left["answer"])) == ("cancelled", {"x"})
    for question, line in found.items():
        assert (line["status"], line["answer"], ids(line["retrieved_chunks"])) == ("ok", question * 3, [question])


@pytest.mark.parametrize("returns", [False, True])
@pytest.mark.parametrize("pieces", [1, 5])
def test_a_request_that_stops_reading_its_model_says_so(lines, returns, pieces):
    @ragtrace.request
    def ask(question):
        text = "".join(itertools.islice(ragtrace.generate(lambda: (piece for piece in "abc"))(), pieces))
        return text if returns else {}

    ask("q")
    [line] = lines()
    assert (line["status"], line["answer"]) == ("ok", "abc"[:pieces])
    assert ("stopped before its end" in str(line.get("warnings"))) == (pieces == 1)
