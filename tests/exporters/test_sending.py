"""What reaches an OpenTelemetry backend: how much, in what messages, under which names, and with what text."""

import contextlib
import hashlib
import json
import random
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from opentelemetry import context, propagate, trace
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2 as messages
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2_grpc as service
from opentelemetry.sdk.trace import SpanLimits, TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.sdk.trace.sampling import TraceIdRatioBased

import ragtrace
from ragtrace._current_provider import CurrentProvider
from ragtrace_exporters import TraceExporter
from ragtrace_exporters.otlp.decode import from_protobuf
from support import http_server, ids, read_lines, run_python


@contextlib.contextmanager
def backend(protocol="http/protobuf"):
    """The bodies that arrive. The gRPC server has gRPC's default limit on a message."""
    bodies = []
    if protocol != "grpc":
        with http_server(lambda request, body: bodies.append(body) or (200, {}, b"")) as url:
            yield url, bodies
        return

    class Receiver(service.TraceServiceServicer):
        def Export(self, request, context):
            bodies.append(request.SerializeToString())
            return messages.ExportTraceServiceResponse()

    server = grpc.server(ThreadPoolExecutor(1))
    service.add_TraceServiceServicer_to_server(Receiver(), server)
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    try:
        yield f"http://127.0.0.1:{port}", bodies
    finally:
        server.stop(0).wait()


def spans_in(bodies):
    return from_protobuf(b"".join(bodies))


def ask(question="q", text="Text."):
    with ragtrace.request(question=question, answer="An answer."):
        ragtrace.retrieve(lambda: [{"id": "a", "score": 0.5, "text": text}])()


@contextlib.contextmanager
def called_by(trace_id, sampled):
    token = context.attach(propagate.extract({"traceparent": f"00-{trace_id:032x}-{1:016x}-0{int(sampled)}"}))
    yield
    context.detach(token)


def test_a_hosts_sampler_decides_once_for_its_backend_and_not_for_lines(traced, monkeypatch):
    monkeypatch.setenv("OTEL_TRACES_SAMPLER", "parentbased_traceidratio")
    monkeypatch.setenv("OTEL_TRACES_SAMPLER_ARG", "0.3")
    provider, kept = TracerProvider(), InMemorySpanExporter()
    provider.add_span_processor(SimpleSpanProcessor(kept))
    lines = traced(tracer_provider=provider)
    for _ in range(100):
        with provider.get_tracer("web").start_as_current_span("GET"):
            ask()
    names = [span.name for span in kept.get_finished_spans()]
    assert 0 < names.count("GET") == names.count("request") == names.count("<lambda>") < 100 == len(lines())


@pytest.mark.parametrize(
    ("sampler", "parent_sampled", "recorded"),
    [
        ("parentbased_always_off", True, 1),
        ("PARENTBASED_TRACEIDRATIO", True, 1),
        ("parentbased_always_off", False, 0),
        ("parentbased_always_on", False, 1),
        ("always_off", True, 0),
    ],
)
def test_parent_based_samplers_keep_a_sampled_callers_request(traced, monkeypatch, sampler, parent_sampled, recorded):
    monkeypatch.setenv("OTEL_TRACES_SAMPLER", sampler)
    monkeypatch.setenv("OTEL_TRACES_SAMPLER_ARG", "0")
    lines = []
    ragtrace.configure(traces=lines.append)
    with called_by(7, parent_sampled):
        ask()
    assert len(lines) == recorded


def test_a_ratio_keeps_the_traces_that_other_services_keep(traced, monkeypatch):
    monkeypatch.setenv("OTEL_TRACES_SAMPLER", "traceidratio")
    monkeypatch.setenv("OTEL_TRACES_SAMPLER_ARG", "0.4")
    lines, trace_ids = traced(), [random.Random(seed).getrandbits(128) for seed in range(40)]
    for trace_id in trace_ids:
        with called_by(trace_id, False):
            ask(str(trace_id))
    theirs = [n for n in trace_ids if TraceIdRatioBased(0.4).should_sample(None, n, "").decision.is_sampled()]
    assert [int(line["question"]) for line in lines()] == theirs


@pytest.mark.parametrize("protocol", ["http/json", "grpc"])
def test_bad_otel_variables_are_named_and_ignored(protocol):
    bad = {
        "OTEL_EXPORTER_OTLP_TRACES_PROTOCOL": "thrift",
        "OTEL_EXPORTER_OTLP_TIMEOUT": "10s",
        "OTEL_EXPORTER_OTLP_TRACES_COMPRESSION": "zip",
        "OTEL_BSP_MAX_QUEUE_SIZE": "-1",
        "OTEL_BSP_MAX_EXPORT_BATCH_SIZE": "0",
        "OTEL_BSP_SCHEDULE_DELAY": "soon",
        "OTEL_SPAN_ATTRIBUTE_COUNT_LIMIT": "many",
        "OTEL_TRACES_SAMPLER_ARG": "7",
    }
    code = """
        import os, ragtrace
        ragtrace.configure()
        ragtrace.request(lambda question: "a")("q")
        assert ragtrace.flush(60) and os.environ["OTEL_BSP_SCHEDULE_DELAY"] == "soon"
    """
    with backend(protocol) as (url, bodies):
        good = {"OTEL_EXPORTER_OTLP_ENDPOINT": url, "OTEL_EXPORTER_OTLP_PROTOCOL": protocol}
        done = run_python(
            code, OTEL_TRACES_SAMPLER="traceidratio", OTEL_EXPORTER_OTLP_COMPRESSION="none", **good, **bad
        )
    assert len(spans_in(bodies)) == 1
    assert [name for name in bad if done.stderr.count(name) != 1] == []


@pytest.mark.parametrize("protocol", ["http/protobuf", "grpc"])
def test_the_export_thread_imports_nothing_so_a_fork_cannot_inherit_a_held_import_lock(protocol):
    code = """
        import os, sys, ragtrace
        ragtrace.configure(otlp_endpoint=os.environ["TO"], otlp_protocol=os.environ["BY"])
        before = set(sys.modules)
        ragtrace.request(lambda question: "a")("q")
        assert ragtrace.flush(60)
        assert set(sys.modules) == before, set(sys.modules) - before
    """
    with backend(protocol) as (url, bodies):
        run_python(code, TO=url, BY=protocol)
    assert len(spans_in(bodies)) == 1


def test_a_burst_arrives_over_grpc_and_an_oversized_span_loses_only_its_text():
    with backend("grpc") as (url, bodies):
        ragtrace.configure(otlp_endpoint=url, otlp_protocol="grpc", capture="all")
        for number in range(21):
            ask(text="語" * (2_000_000 if number == 10 else 200_000))
        assert ragtrace.flush(60)
        ragtrace.configure(traces=None)
    found = [span for span in spans_in(bodies) if span.attributes["ragtrace.stage"] == "retrieve"]
    assert [span.dropped_attributes for span in found] == [0] * 10 + [1] + [0] * 10
    assert json.loads(found[10].attributes["gen_ai.retrieval.documents"]) == [{"id": "a", "score": 0.5}]


@pytest.mark.parametrize("capture", ["ids", "answer", "all"])
def test_backends_get_kind_question_answer_and_documents_within_capture_and_masked_once(capture):
    with backend() as (url, bodies):
        ragtrace.configure(otlp_endpoint=url, capture=capture, mask=lambda text: f"<{text}>")
        ask()
        assert ragtrace.flush(60)
    retrieve, root = (span.attributes for span in spans_in(bodies))
    assert (root["openinference.span.kind"], retrieve["openinference.span.kind"]) == ("CHAIN", "RETRIEVER")
    texts = (None, None) if capture == "ids" else ("<q>", "<An answer.>")
    assert (root.get("input.value"), root.get("output.value")) == texts
    assert json.loads(retrieve["gen_ai.retrieval.documents"])[0].get("content") == {"all": "<Text.>"}.get(capture)
    assert b"".join(bodies).count(b"Text.") == (capture == "all")


def test_a_length_limit_costs_chunk_text_and_not_the_ranking(traced):
    lines = traced(capture="all", tracer_provider=TracerProvider(span_limits=SpanLimits(max_attribute_length=300)))
    ragtrace.request(ragtrace.retrieve(lambda: [{"id": name, "text": "word " * 100} for name in "abc"]))()
    assert ids(lines()[0]["retrieved_chunks"]) == ["a", "b", "c"]
    assert "length limit" in str(lines()[0]["warnings"])


@pytest.mark.parametrize("name", ["cache_creation", "cache_write"])
def test_earlier_spellings_are_still_read(tmp_path, name):
    provider = TracerProvider()
    provider.add_span_processor(TraceExporter(tmp_path / "out", capture="all"))
    tracer = provider.get_tracer("earlier")
    chunks = {"gen_ai.retrieval.documents": '[{"id":"a","score":1}]', "ragtrace.chunk_details": '[{"text":"Old."}]'}
    usage = {"gen_ai.usage.input_tokens": 9, f"gen_ai.usage.{name}.input_tokens": 4}
    with tracer.start_as_current_span("request", attributes={"ragtrace.stage": "request"}):
        tracer.start_span("retrieve", attributes={"ragtrace.stage": "retrieve", **chunks}).end()
        tracer.start_span("generate", attributes={"ragtrace.stage": "generate", **usage}).end()
    (line,) = read_lines(tmp_path / "out")
    assert (line["retrieved_chunks"][0]["text"], line["tokens"]["cache_write"]) == ("Old.", 4)


@pytest.mark.parametrize(("capture", "sent"), [("answer", []), ("context", ["PROMPT"]), ("all", ["PROMPT", "PASSAGE"])])
def test_other_instrumentors_spans_obey_capture(capture, sent):
    provider, kind = TracerProvider(), "openinference.span.kind"
    tracer = provider.get_tracer("other")
    retrieval = {
        kind: "RETRIEVER",
        "input.value": "the query",
        "output.value": "PASSAGE",
        "retrieval.documents.0.document.id": "kept id",
        "retrieval.documents.0.document.content": "PASSAGE",
        "retrieval.documents.0.document.metadata": json.dumps({"window": "PASSAGE", "chunk_id": "kept-chunk"}),
        "retrieval.documents.1.document.content": "PASSAGE without an id",
        "gen_ai.retrieval.documents": '[{"id": "d", "content": "PASSAGE"}]',
    }
    call = {kind: "LLM", "llm.model_name": "kept-model", "llm.input_messages.0.message.content": "PROMPT"}
    call |= {"llm.output_messages.0.message.content": "the reply", "llm.invocation_parameters": '{"s": "PROMPT"}'}
    whole = {kind: "CHAIN", "input.value": '{"question": "the question"}'}
    whole |= {"input.mime_type": "application/json", "output.mime_type": "application/json"}
    whole["output.value"] = json.dumps({"answer": "the answer", "context": ["PASSAGE"]})
    with backend() as (url, bodies):
        ragtrace.configure(otlp_endpoint=url, tracer_provider=provider, capture=capture)
        with tracer.start_as_current_span("chain", attributes=whole):
            tracer.start_span("search", attributes=retrieval).end()
            tracer.start_span("format", attributes={kind: "CHAIN", "input.value": "PASSAGE"}).end()
            with tracer.start_as_current_span("store", attributes={"db.system": "kept-db", "x": "a PASSAGE"}) as span:
                span.add_event("db.query.result", {"db.query.result.document": "PASSAGE"})
            with tracer.start_as_current_span("model", attributes=call) as span:
                span.add_event("gen_ai.user.message", {"content": "PROMPT"})
        with ragtrace.request(), ragtrace.generate():
            trace.get_current_span().set_attribute("gen_ai.prompt.0.content", "PROMPT")
        assert ragtrace.flush(60)
    wire = b"".join(bodies).decode(errors="replace")
    assert [word for word in ("PROMPT", "PASSAGE") if word in wire] == sent
    assert (hashlib.sha256(b"PASSAGE without an id").hexdigest() in wire) == (capture != "all")
    kept = ("the question", "the query", "the reply", "the answer", "kept id", "kept-chunk", "kept-model", "kept-db")
    assert [text for text in kept if text not in wire] == []


def test_text_is_masked_before_it_is_cut():
    def across(limit):
        return "." * (limit - 12) + " kimberly.lee@example.com and more"

    with backend() as (url, bodies):
        lines = []
        ragtrace.configure(traces=lines.append, otlp_endpoint=url, mask=ragtrace.mask_pii)
        value = across(4000)
        fields = {"attributes": {value: [value]}, "tags": [value], "claims": [value], "query_rewrite": value}
        with pytest.raises(ValueError, match="more"), ragtrace.request(question=across(100_000), **fields) as span:
            ragtrace.retrieve(lambda query: ["a"])(across(1000))
            span.record(answer=across(100_000), user_context={"note": value})
            raise ValueError(across(2000))
        assert ragtrace.feedback(span.trace_id, "down", comment=value)
        assert ragtrace.flush(60)
    assert len(spans_in(bodies)) == 3
    assert b"kimberly" not in b"".join(bodies)
    (line,) = lines
    assert "kimberly" not in repr(line)
    assert (len(line.question), len(line.answer), len(line.tags[0])) == (100_000, 100_000, 4000)
    assert line.question.endswith("[EMAIL] and")


@pytest.mark.parametrize(
    ("replies", "options", "shown"),
    [
        (["Mail ann@example.org."], {}, "Mail ann@example.org."),
        (["Mail ann@example.org."], {"mask": lambda text: text.replace("ann", "x")}, "Mail x@example.org."),
        (["Mail ann@example.org."], {"capture": "ids"}, None),
        (["One draft.", "Another."], {}, None),
    ],
)
def test_the_root_shows_an_answer_that_only_generate_knows(replies, options, shown):
    with backend() as (url, bodies):
        ragtrace.configure(traces=None, otlp_endpoint=url, **options)
        with ragtrace.request(question="q"):
            for reply in replies:
                ragtrace.generate(lambda text: text)(reply)
        assert ragtrace.flush()
    [root] = [span for span in spans_in(bodies) if span.parent_id is None]
    assert root.attributes.get("output.value") == shown


def framework_run(tracer):
    with tracer.start_as_current_span("chain", attributes={"openinference.span.kind": "CHAIN"}):
        tracer.start_span("model", attributes={"openinference.span.kind": "LLM"}).end()


def web_request(tracer):
    with tracer.start_as_current_span("POST /ask"), ragtrace.request(question="q"):
        framework_run(tracer)


def test_a_frameworks_runs_are_sent_at_the_sample_rate(traced):
    provider = TracerProvider()
    with backend() as (url, bodies):
        lines = traced(tracer_provider=provider, otlp_endpoint=url, sample_rate=0.25)
        for _ in range(400):
            framework_run(provider.get_tracer("framework"))
        assert ragtrace.flush()
    kept = [int(line["trace_id"], 16) for line in lines()]
    assert 50 < len(kept) < 150
    assert sorted(span.trace_id for span in spans_in(bodies)) == sorted(kept * 2)


def test_a_sampled_request_is_sent_whole_with_the_span_around_it(traced):
    provider = TracerProvider()
    with backend() as (url, bodies):
        lines = traced(tracer_provider=provider, otlp_endpoint=url, sample_rate=0.25)
        for _ in range(200):
            web_request(provider.get_tracer("framework"))
        assert ragtrace.flush()
    sent, kept = spans_in(bodies), {int(line["trace_id"], 16) for line in lines()}
    assert 15 < len(kept) < 85
    assert sum(span.trace_id in kept for span in sent) == 4 * len(kept)
    assert {span.name for span in sent if span.trace_id not in kept} <= {"POST /ask"}


def test_a_frameworks_run_follows_a_sampled_caller(traced, monkeypatch):
    monkeypatch.setenv("OTEL_TRACES_SAMPLER", "parentbased_always_off")
    with backend() as (url, bodies):
        lines = traced(otlp_endpoint=url)
        tracer = CurrentProvider("framework").get_tracer("framework")
        for trace_id, sampled in ((1, True), (2, False)):
            with called_by(trace_id, sampled):
                framework_run(tracer)
        assert ragtrace.flush()
    assert [span.trace_id for span in spans_in(bodies)] == [1, 1]
    assert [int(line["trace_id"], 16) for line in lines()] == [1]
