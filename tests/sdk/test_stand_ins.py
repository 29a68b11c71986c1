"""A stream's stand-in against its original, and the shapes of frameworks' results."""

import asyncio
import contextlib
import inspect
import io
import itertools
import weakref
from collections import abc
from types import SimpleNamespace as NS

import httpx
import pytest

import ragtrace
from support import ids


def sync_next(self):
    if not self.left:
        raise StopIteration
    return self.left.pop(0)


async def async_next(self):
    if not self.left:
        raise StopAsyncIteration
    return self.left.pop(0)


async def async_self(self, *details):
    return self


async def async_pieces(self):
    while self.left:
        yield self.left.pop(0)


ABILITIES = {
    "sync": {"__iter__": lambda self: self, "__next__": sync_next},
    "async": {"__aiter__": lambda self: self, "__anext__": async_next},
    "only iterable": {"__iter__": lambda self: iter(self.left)},
    "only async iterable": {"__aiter__": async_pieces},
    "with": {"__enter__": lambda self: self, "__exit__": lambda self, *details: None},
    "async with": {"__aenter__": async_self, "__aexit__": async_self},
    "more": {"__call__": lambda self: 1, "__bool__": lambda self: False, "__hash__": None, "aclose": async_self},
}
PROTOCOLS = [abc.Iterable, abc.Iterator, abc.AsyncIterable, abc.AsyncIterator, abc.Sized, abc.Hashable, abc.Awaitable]
PROTOCOLS += [abc.Callable, contextlib.AbstractContextManager, contextlib.AbstractAsyncContextManager]


def stream_with(*abilities):
    stream = type("TokenStream", (), {k: v for name in abilities for k, v in ABILITIES[name].items()})()
    stream.left = ["a", "b"]
    return stream


def offers(stream):
    names = [name for members in ABILITIES.values() for name in members] + ["close", "text_stream", "__len__"]
    return (
        [isinstance(stream, protocol) for protocol in PROTOCOLS],
        [(hasattr(stream, name), hasattr(type(stream), name)) for name in names if name.startswith("__")],
        [hasattr(stream, name) for name in names],
        (bool(stream), callable(stream), dir(stream), repr(stream), str(stream), vars(stream), stream.__class__),
        inspect.iscoroutinefunction(getattr(stream, "aclose", None)),
    )


@pytest.mark.parametrize("abilities", list(itertools.combinations(ABILITIES, 2)), ids="+".join)
def test_a_stand_in_offers_what_the_original_does_and_no_more(traced, abilities):
    traced()
    original = stream_with(*abilities)
    stream = ragtrace.request(lambda: original)()
    assert stream is not original
    assert offers(stream) == offers(original)
    assert stream == original == weakref.ref(stream)()
    stream.timeout = 5
    assert original.timeout == 5
    del stream.timeout
    assert not hasattr(original, "timeout")


@pytest.mark.parametrize("abilities", [("sync", "async"), ("only iterable", "only async iterable")])
@pytest.mark.parametrize("is_async", [False, True])
def test_a_stream_of_both_kinds_is_read_either_way_through_two_stages(lines, abilities, is_async):
    async def read():
        return [piece async for piece in stream]

    stream = ragtrace.request(ragtrace.generate(lambda: stream_with(*abilities)))()
    assert (asyncio.run(read()) if is_async else list(stream)) == ["a", "b"]
    assert [(line["answer"], line["status"]) for line in lines()] == [("ab", "ok")]


def test_usage_asked_for_after_the_text_is_recorded(lines):
    final = NS(type="message", content="ab", model="m", usage={"input_tokens": 7, "output_tokens": 2})

    @ragtrace.generate
    @contextlib.contextmanager
    def answer():
        yield NS(text_stream=iter("ab"), get_final_message=lambda: final)

    with ragtrace.request(), answer() as stream:
        assert stream.text_stream is stream.text_stream
        assert (list(stream.text_stream), stream.get_final_message()) == (["a", "b"], final)
    assert [(line["answer"], line["tokens"]["prompt"]) for line in lines()] == [("ab", 7)]


def test_a_context_manager_that_gives_no_stream_gives_it_unchanged(lines):
    reply = {"answer": "ab"}
    with ragtrace.request(contextlib.contextmanager(lambda: (yield reply)))() as given:
        assert given is reply
    assert [(line["answer"], line["status"]) for line in lines()] == [("ab", "ok")]


@pytest.mark.parametrize("make", [iter, itertools.chain, lambda text: map(str, text)])
def test_pythons_own_iterators_are_streams(lines, make):
    assert list(ragtrace.request(lambda: make("ab"))()) == ["a", "b"]
    assert [(line["answer"], line["status"]) for line in lines()] == [("ab", "ok")]


def test_a_file_is_handed_back_with_a_warning(lines):
    file = io.StringIO("ab")
    assert ragtrace.request(lambda: file)() is file
    assert file.read() == "ab"
    assert "StringIO was handed back unread" in lines()[0]["warnings"][0]


def test_a_finished_http_response_is_no_stream(lines):
    response = httpx.Response(200, text="ab")
    body = response.stream
    assert ragtrace.request(lambda: response)().stream is body
    assert [(line["answer"], line["status"]) for line in lines()] == [("ab", "ok")]


def test_a_workflows_events_are_not_its_answer(lines):
    class Handler:
        async def stream_events(self):
            yield NS(text="Searching")

        def __await__(self):
            return asyncio.sleep(0, "ab").__await__()

    async def app():
        handler = ragtrace.request(lambda: Handler())()
        return [event.text async for event in handler.stream_events()], await handler

    assert asyncio.run(app()) == (["Searching"], "ab")
    assert [(line["answer"], line["status"]) for line in lines()] == [("ab", "ok")]


@pytest.mark.parametrize("capture", ["answer", "context"])
def test_a_results_sources_are_the_context_and_not_the_retrieval(traced, capture):
    lines = traced(capture=capture)
    ragtrace.request(lambda: NS(response="ab", source_nodes=[{"id": "c1", "text": "Text."}]))()
    [line] = lines()
    assert (ids(line["context_chunks"]), "retrieved_chunks" in line) == (["c1"], False)
    assert line["context_chunks"][0].get("text") == ("Text." if capture == "context" else None)


def agents_run(output, *models):
    usage = NS(usage=NS(input_tokens=7, output_tokens=2))
    items = [NS(agent=NS(model=model)) for model in models]
    return NS(final_output=output, raw_responses=[], new_items=items, context_wrapper=usage)


@pytest.mark.parametrize(
    ("result", "left_out", "warning"),
    [
        ({"rewriter": {"replies": ["query"]}, "llm": {"replies": ["ab"]}}, "answer", "2 components"),
        (agents_run(object(), "gpt-4o"), "answer", "not text or JSON"),
        (agents_run("ab", "gpt-4o", "gpt-4o-mini"), "cost_usd", "gpt-4o and gpt-4o-mini"),
    ],
)
def test_what_a_result_leaves_in_doubt_is_left_out_with_a_warning(lines, result, left_out, warning):
    ragtrace.request(lambda: result)()
    [line] = lines()
    assert left_out not in line
    assert warning in line["warnings"][0]
