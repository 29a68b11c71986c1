import asyncio
import contextlib
import functools
import inspect
import pickle
import random

import numpy as np
import pytest
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.trace import get_current_span

import ragtrace
from support import ids, read_lines, run_python

DOCS = [{"id": f"c{n}", "score": 1 / (n + 1), "text": f"Passage number {n}."} for n in range(4)]
NAMES = ["rewrite", "embed", "retrieve", "fuse", "rerank", "build_context", "generate", "cite", "guardrail"]


@ragtrace.retrieve
def search(question):
    return DOCS


@ragtrace.rerank(version="bge-v2")
def rerank(question, chunks):
    return chunks[::-1]


@ragtrace.request
def ask(question):
    chunks = rerank(question, search(question))
    with ragtrace.build_context() as span:
        span.record(chunks=chunks[:2])
    with ragtrace.generate(model="gpt-4o-mini") as span:
        span.record(answer="Twelve days.", usage={"prompt": 1840, "completion": 72})
    ragtrace.record(citations=[chunks[0]["id"]], confidence=0.73, attributes={"fallback_level": "date_30d"})
    return "Twelve days."


@ragtrace.generate
def tokens():
    yield "a"


def test_a_decorated_app_gives_one_whole_line(traced):
    lines = traced(config_id="hybrid", versions={"index": "2026-05-10"})
    assert ask("How many days?") == "Twelve days."
    [line] = lines()
    assert (line["schema_version"], line["config_id"], line["status"], line["source"]) == (
        1,
        "hybrid",
        "ok",
        "production",
    )
    assert (line["question"], line["answer"], line["citations"]) == ("How many days?", "Twelve days.", ["c3"])
    assert [(c["chunk_id"], c["score"], c["rank"]) for c in line["retrieved_chunks"][:2]] == [
        ("c0", 1, 1),
        ("c1", 0.5, 2),
    ]
    assert ids(line["reranked_chunks"]) == ["c3", "c2", "c1", "c0"]
    assert ids(line["context_chunks"]) == ["c3", "c2"]
    assert line["versions"] == {"index": "2026-05-10", "reranker": "bge-v2", "generator": "gpt-4o-mini"}
    assert line["tokens"] == {"prompt": 1840, "completion": 72}
    assert line["cost_usd"] == pytest.approx(1840 * 0.15e-6 + 72 * 0.6e-6)
    assert (line["confidence"], line["attributes"]) == (0.73, {"fallback_level": "date_30d"})
    assert set(line["latency_ms"]) == {"retrieve", "rerank", "build_context", "generate", "end_to_end"}
    assert "warnings" not in line


def test_the_spans_are_real_and_follow_the_genai_conventions():
    provider, seen = TracerProvider(), InMemorySpanExporter()
    provider.add_span_processor(SimpleSpanProcessor(seen))
    ragtrace.configure(traces=None, tracer_provider=provider)
    ask("How many days?")
    spans = {span.attributes["ragtrace.stage"]: span for span in seen.get_finished_spans()}
    assert {span.parent.span_id for span in spans.values() if span.parent} == {spans["request"].context.span_id}
    assert spans["retrieve"].attributes["gen_ai.operation.name"] == "retrieval"
    assert spans["retrieve"].attributes["gen_ai.retrieval.documents"].startswith('[{"id":"c0","score":1.0},')
    generate = spans["generate"].attributes
    assert (generate["gen_ai.request.model"], generate["gen_ai.usage.input_tokens"]) == ("gpt-4o-mini", 1840)
    assert generate["ragtrace.cost_usd"] > 0


def test_the_current_span_takes_attributes_through_opentelemetrys_own_api(lines):
    with ragtrace.request(question="q") as span:
        current = get_current_span()
        assert (current.is_recording(), f"{current.get_span_context().trace_id:032x}") == (True, span.trace_id)
        current.set_attribute("ragtrace.query_id", "from-otel")
    assert [(line["question"], line["query_id"]) for line in lines()] == [("q", "from-otel")]


@pytest.mark.parametrize("name", [*NAMES, "cache"])
def test_every_stage_works_in_every_form(lines, name):
    stage = getattr(ragtrace, name, None) or ragtrace.stage(name)

    async def nothing():
        pass

    async def block():
        async with stage():
            pass

    def sync_block():
        with stage():
            pass

    for form in (stage(lambda: None), stage()(lambda: None), sync_block):
        ragtrace.request(form)()
    for form in (stage(nothing), stage(name="x")(nothing), block):
        asyncio.run(ragtrace.request(form)())
    assert [set(line["latency_ms"]) for line in lines()] == [{name, "end_to_end"}] * 6


def test_a_decorator_keeps_the_function_as_it_was():
    async def fetch(question: str, *, k: int = 3) -> list[str]:
        """Doc."""

    async def flow():
        yield

    wrapped = ragtrace.retrieve(fetch)
    assert (inspect.signature(wrapped), wrapped.__doc__) == (inspect.signature(fetch), "Doc.")
    assert inspect.iscoroutinefunction(wrapped)
    assert inspect.isgeneratorfunction(tokens)
    assert inspect.isasyncgenfunction(ragtrace.generate(flow))
    assert tokens.__name__ == "tokens"
    assert pickle.loads(pickle.dumps([tokens, search])) == [tokens, search]


def test_methods_above_and_below_classmethod_and_staticmethod(lines):
    class App:
        @ragtrace.request
        def ask(self, question):
            return "".join(self.stream(self.a() + self.b() + self.c() + self.d()))

        @ragtrace.retrieve
        @classmethod
        def a(cls):
            return [cls.__name__]

        @classmethod
        @ragtrace.retrieve
        def b(cls):
            return ["b"]

        @ragtrace.retrieve
        @staticmethod
        def c():
            return ["c"]

        @staticmethod
        @ragtrace.retrieve
        def d():
            return ["d"]

        @ragtrace.generate
        def stream(self, names):
            yield from names

    assert App().ask("q") == "Appbcd"
    [line] = lines()
    assert (line["question"], ids(line["retrieved_chunks"])) == ("q", ["App", "b", "c", "d"])


def test_an_exception_passes_unchanged_and_names_its_stage(lines):
    error = KeyError("index")

    @ragtrace.rerank
    def broken():
        raise error

    with pytest.raises(KeyError) as caught, ragtrace.request(question="q"):
        broken()
    with ragtrace.request(question="q"), pytest.raises(KeyError):
        broken()
    failed, survived = lines()
    assert caught.value is error
    assert (failed["status"], failed["error"], failed["error_stage"]) == ("error", "KeyError: 'index'", "rerank")
    assert survived["status"] == "ok"
    assert "rerank failed" in survived["warnings"][0]


def test_lanes_are_kept_and_fusion_or_union_is_the_retrieval(lines):
    dense, sparse = (
        ragtrace.retrieve(name="dense")(lambda: ["a", "b"]),
        ragtrace.retrieve(name="bm25")(lambda: ["c", "a"]),
    )
    with ragtrace.request():
        dense(), sparse()
    with ragtrace.request():
        dense(), sparse(), ragtrace.fuse(lambda: ["a", "c"])()
    with ragtrace.request():
        ragtrace.retrieve(lambda: (dense() + sparse())[1:3])()
    union, fused, nested = lines()
    assert [ids(line["retrieved_chunks"]) for line in (union, fused, nested)] == [
        ["a", "b", "c"],
        ["a", "c"],
        ["b", "c"],
    ]
    for line in (union, fused, nested):
        assert {lane["name"]: ids(lane["chunks"]) for lane in line["lanes"]} == {
            "dense": ["a", "b"],
            "bm25": ["c", "a"],
        }


def test_the_context_is_recognised_in_a_prompt_and_in_the_generators_arguments(lines):
    with ragtrace.request():
        ragtrace.build_context(lambda found: f"{found[2]['text']}\n{found[0]['text']}")(search("q"))
    with ragtrace.request():
        ragtrace.generate(lambda question, chunks: "a")("q", search("q")[1:3])
    with ragtrace.request():
        ragtrace.generate(lambda messages: "a")([{"role": "user", "content": search("q")[3]["text"]}])
    with ragtrace.request():
        ragtrace.generate(lambda history: "a")(search("q") and ["hello"])
    assert [ids(line.get("context_chunks", [])) for line in lines()] == [["c2", "c0"], ["c1", "c2"], ["c3"], []]


def test_the_question_and_answer_are_found(lines):
    class Body:
        def __init__(self):
            self.question, self.answer = "from body", "from field"

    ragtrace.request(lambda client, text: {"answer": "a", "citations": ["c1"]})(object(), "first text")
    ragtrace.request(lambda tenant, question, user_context: None)("acme", "named", {"roles": ["hr"]})
    ragtrace.request(lambda body: body)(Body())
    ragtrace.request(lambda text: ragtrace.record(question="mine", answer="mine too") or "other")("other")
    found = lines()
    assert [(line["question"], line.get("answer")) for line in found] == [
        ("first text", "a"),
        ("named", None),
        ("from body", "from field"),
        ("mine", "mine too"),
    ]
    assert (found[0]["citations"], found[1]["user_context"]) == (["c1"], {"roles": ["hr"]})


def test_a_cached_function_keeps_its_cache_controls():
    cached = ragtrace.retrieve(functools.cache(lambda question: []))
    cached("q"), cached("q")
    assert cached.cache_info().hits == 1
    cached.cache_clear()
    assert cached.cache_info().currsize == 0


def test_a_request_opened_by_the_apps_own_context_manager_holds_its_block(lines):
    @contextlib.contextmanager
    def handling(question):
        with ragtrace.request(question=question):
            yield

    def stream(question):
        with handling(question):
            yield
            ragtrace.request(lambda: search(question))()

    with handling("plain"):
        ragtrace.request(lambda: search("plain"))()
    list(zip(stream("x"), stream("y"), strict=True))
    assert [(line["question"], len(line["retrieved_chunks"])) for line in lines()] == [
        ("plain", 4),
        ("x", 4),
        ("y", 4),
    ]


def test_a_request_inside_a_request_is_part_of_it(lines):
    with ragtrace.request(query_id=7) as span:
        ask("inner")
        assert ragtrace.current_trace_id() == span.trace_id
    [line] = lines()
    assert (line["query_id"], line["question"], line["trace_id"]) == ("7", "inner", span.trace_id)


def test_a_plain_function_that_returns_a_coroutine_is_timed_to_its_end(lines):
    async def fetch(question):
        await asyncio.sleep(0)
        return search(question) and "answer"

    assert asyncio.run(ragtrace.request(functools.wraps(fetch)(lambda question: fetch(question)))("q")) == "answer"
    [line] = lines()
    assert (line["answer"], line["status"], len(line["retrieved_chunks"])) == ("answer", "ok", 4)


def test_clients_cycles_and_huge_values_are_never_walked(lines):
    class Client:
        def __getattr__(self, name):
            pytest.fail(f"read {name}")

        def __repr__(self):
            pytest.fail("printed")

    cycle = {}
    cycle["self"] = cycle

    @ragtrace.request
    def handle(client, rows, text):
        ragtrace.record(attributes={"cycle": cycle, "client": Client(), "big": list(range(10**6))})

    handle(Client(), [Client()] * 10**6, "x" * 10**6)
    [line] = lines()
    assert line["attributes"]["client"] == "<Client>"
    assert len(line["attributes"]["big"]) < 1000
    assert line["altered"] == {"question": "cut", "attributes": "cut"}


def test_numpy_nan_and_lone_surrogates_give_valid_json(lines):
    with ragtrace.request(question="bad \ud800 text", query_id=np.int64(3), tags=["\udfff"]):
        ragtrace.retrieve(lambda: [(np.int64(7), np.float32(0.5)), (np.str_("b"), np.nan), ("\ud800", np.inf)])()
        ragtrace.record(confidence=np.float32(0.25), attributes={"n": np.int8(1), "v": np.arange(2), "x": np.nan})
    [line] = lines()
    assert [(c["chunk_id"], c.get("score")) for c in line["retrieved_chunks"]] == [
        ("7", 0.5),
        ("b", None),
        ("\ufffd", None),
    ]
    assert (line["question"], line["query_id"], line["confidence"]) == ("bad \ufffd text", "3", 0.25)
    assert line["attributes"] == {"n": 1, "v": [0, 1], "x": None}


def test_bad_values_cost_a_warning_and_never_the_request(lines):
    odd, pending = object(), iter(["a"])
    with ragtrace.request():
        assert ragtrace.retrieve(lambda: odd)() is odd
        assert ragtrace.retrieve(lambda: pending)() is pending
        assert ragtrace.rerank(extract=lambda result: 1 / 0)(lambda: 5)() == 5
        ragtrace.record(behavior="shrug", colour="red", cost_usd=-1, usage="lots")
    [line] = lines()
    assert list(pending) == ["a"]
    assert len(line["warnings"]) == 7
    assert not {"retrieved_chunks", "cost_usd", "tokens", "expected_behavior_observed"} & line.keys()


def test_sampling_takes_or_leaves_whole_requests_and_spares_the_apps_random_numbers(traced):
    lines, before = traced(sample_rate=0.25), ragtrace.losses()
    for _ in range(800):
        ask("q")
    assert 120 < len(lines()) < 280
    assert all(len(line["latency_ms"]) == 5 for line in lines())
    assert ragtrace.losses() == before
    random.seed(1)
    ask("q")
    assert random.random() == random.Random(1).random()


def test_a_request_under_way_survives_a_new_configure(lines, tmp_path):
    with ragtrace.request(question="old"):
        ragtrace.configure(traces="new.jsonl")
        search("q")
    ask("new")
    assert [(line["question"], len(line["retrieved_chunks"])) for line in lines()] == [("old", 4)]
    assert [line["question"] for line in read_lines(tmp_path / "new.jsonl")] == ["new"]


@pytest.mark.parametrize(
    "options",
    [{"capture": "most"}, {"sample_rate": 2}, {"prices": {"m": {"inptu": 1}}}, {"otlp_endpoint": "localhost:4318"}],
)
def test_configure_refuses_bad_settings(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ragtrace.configure(**options)


def test_importing_has_no_side_effects_and_variables_turn_tracing_on(tmp_path):
    code = """
        import os, sys, threading
        import ragtrace
        assert not [name for name in sys.modules if name.startswith(("opentelemetry", "genai_prices", "numpy"))]
        assert threading.active_count() == 1 and os.listdir() == ["program.py"]
        assert ragtrace.request(lambda question: "a")("q") == "a"
        assert "genai_prices" not in sys.modules
    """
    run_python(code)
    assert [path.name for path in tmp_path.iterdir()] == ["program.py"]
    run_python(code, RAGTRACE_TRACES="t", RAGTRACE_CONFIG_ID="c", RAGTRACE_VERSIONS="index=3", RAGTRACE_CAPTURE="ids")
    [line] = read_lines(tmp_path / "t")
    assert (line["config_id"], line["versions"], line.get("question")) == ("c", {"index": "3"}, None)
