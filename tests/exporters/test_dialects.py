import gzip
import json
import random
from pathlib import Path

import pytest
from opentelemetry.exporter.otlp.proto.common.trace_encoder import encode_spans
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

import ragtrace
from ragtrace_evaluator import evaluate
from ragtrace_exporters import TraceExporter
from support import cli, ids, read_lines, refused, shared, write_lines

# What each capture holds of what the app did.
EVERYTHING = "question answer retrieved context cached"
RECOVERABLE = {
    "langchain_openinference": EVERYTHING + " texts",
    "langchain_openllmetry": EVERYTHING + " texts",
    "langchain_otel": EVERYTHING,
    "langchain_otel_nocontent": "",
    "llamaindex_openinference": EVERYTHING + " texts scores reranked",
    "llamaindex_openinference_reranker": EVERYTHING + " texts scores reranked",
    "openai_otel": "question answer cached embedding",
}


def converted(*files):
    result = cli("convert", *files, "--out", "out.jsonl")
    assert result.exit_code == 0, result.output
    return read_lines(Path("out.jsonl"))


@pytest.mark.parametrize("name", RECOVERABLE)
def test_real_instrumentors_spans(name):
    truth = json.loads(shared(f"data/spans/{name}.expected.json").read_text())
    found = {line["trace_id"]: line for line in converted(shared(f"data/spans/{name}.otlp.jsonl"))}
    assert found.keys() == truth.keys()
    for trace_id, real in truth.items():
        line = found[trace_id]
        tokens = line.get("tokens", {})
        assert line["status"] == ("error" if real["error"] else "ok")
        assert (tokens.get("prompt"), tokens.get("completion")) == (
            real.get("prompt_tokens"),
            real.get("completion_tokens"),
        )
        assert ("cost_usd" in line) == bool(tokens)
        facts = {
            "question": (line.get("question"), real["question"]),
            "answer": (line.get("answer"), real.get("answer")),
            "retrieved": (ids(line.get("retrieved_chunks", [])), real["retrieved_ids"]),
            "reranked": (ids(line.get("reranked_chunks", [])), real.get("reranked_ids")),
            "context": (ids(line.get("context_chunks", [])), real.get("context_ids")),
            "scores": ([c.get("score") for c in line.get("retrieved_chunks", [])], real.get("retrieved_scores")),
            "cached": (tokens.get("cached") or 0, real.get("cached_tokens") or 0),
            "embedding": (tokens.get("embedding"), real.get("embedding_tokens")),
            "texts": ({c.get("text") for c in line.get("context_chunks", [])} <= set(real["retrieved_texts"]), True),
        }
        for fact, (ours, theirs) in facts.items():
            if fact in RECOVERABLE[name].split():
                assert ours == theirs, (fact, real["question"])
        if "retrieved" not in RECOVERABLE[name]:
            assert "retrieved_chunks" not in line


def test_spans_in_any_order_across_files_and_sent_twice():
    source = shared("data/spans/llamaindex_openinference_reranker.otlp.jsonl")
    spans = [
        s
        for row in read_lines(source)
        for r in row["resourceSpans"]
        for scope in r["scopeSpans"]
        for s in scope["spans"]
    ]
    random.Random(1).shuffle(spans)
    rows = [{"resourceSpans": [{"scopeSpans": [{"spans": [span]}]}]} for span in spans]
    write_lines("a.jsonl", rows[:40])
    Path("b.jsonl.gz").write_bytes(gzip.compress(write_lines("b", rows[30:-1]).read_bytes()))
    Path("c.json").write_text(json.dumps(rows[-1], indent=2))
    assert converted("a.jsonl", "b.jsonl.gz", "c.json") == converted(source)
    assert evaluate(["a.jsonl", "b.jsonl.gz", "c.json"]).metrics() == evaluate("out.jsonl").metrics()


@pytest.fixture
def recorded():
    provider, seen = TracerProvider(), InMemorySpanExporter()
    provider.add_span_processor(SimpleSpanProcessor(seen))
    return provider, seen


def test_protobuf_files_give_the_line_that_the_app_wrote(traced, recorded):
    provider, seen = recorded
    lines = traced(tracer_provider=provider, config_id="c", capture="context")
    for _ in range(2):
        with ragtrace.request(question="q", tags=["t"]):
            ragtrace.build_context(lambda found: found)(ragtrace.retrieve(lambda: [{"id": "a", "text": "Text."}])())
    records = [encode_spans([span]).SerializeToString() for span in seen.get_finished_spans()]
    Path("joined.pb").write_bytes(b"".join(records))
    Path("framed.pb").write_bytes(b"".join(len(record).to_bytes(4, "big") + record for record in records))
    Path("partial.pb").write_bytes(b"".join(records[1:3]))
    assert converted("joined.pb") == converted("framed.pb") == lines()
    assert converted("partial.pb")[0]["warnings"] == ["1 of the request's 2 stage spans never arrived"]


def openinference_run(tracer, documents):
    with tracer.start_as_current_span(
        "chain", attributes={"openinference.span.kind": "CHAIN", "input.value": "a@b.example?"}
    ):
        listed = {
            f"retrieval.documents.{n}.document.{key}": value
            for n in documents
            for key, value in (("id", f"d{n}"), ("content", f"Text {n}."))
        }
        tracer.start_span("retriever", attributes=listed | {"openinference.span.kind": "RETRIEVER"}).end()
        call = {"openinference.span.kind": "LLM", "llm.output_messages.0.message.content": "Yes."}
        tracer.start_span("llm", attributes=call).end()


def test_the_exporter_alone_reads_another_instrumentor_and_flags_gaps_and_drops():
    written, provider = [], TracerProvider()
    provider.add_span_processor(TraceExporter(written.append, config_id="theirs", mask=ragtrace.mask_pii))
    tracer = provider.get_tracer("other")
    tracer.start_span("GET /health").end()
    with tracer.start_as_current_span("nightly job"):
        for documents in ([0, 1], [0, 3], range(100)):
            openinference_run(tracer, documents)
    whole, gapped, overflowing = written
    assert (whole.question, whole.answer, whole.config_id, whole.warnings) == ("[EMAIL]?", "Yes.", "theirs", None)
    assert [(chunk.chunk_id, chunk.rank) for chunk in gapped.retrieved_chunks] == [("d0", 1), ("d3", 4)]
    assert "gaps" in gapped.warnings[0]
    assert any("dropped 73 attributes" in text for text in overflowing.warnings)


@pytest.mark.parametrize(("kept", "reranked"), [("ba", ["b", "a"]), ("", []), ("abc", None)])
def test_a_llamaindex_postprocessor_is_a_reranker_unless_it_adds_nodes(kept, reranked):
    def nodes(names):
        return [f"<NodeWithScore(node=TextNode(id_={name}), score=None)>" for name in names]

    written, provider = [], TracerProvider()
    provider.add_span_processor(TraceExporter(written.append))
    tracer = provider.get_tracer("other")
    values = {"input.value": json.dumps({"nodes": nodes("ab")}), "output.value": json.dumps(nodes(kept))}
    values |= dict.fromkeys(("input.mime_type", "output.mime_type"), "application/json")
    with tracer.start_as_current_span("query"):
        openinference_run(tracer, [0])
        tracer.start_span("Mine._postprocess_nodes", attributes=values | {"openinference.span.kind": "CHAIN"}).end()
    chunks = written[0].reranked_chunks
    assert (chunks and [chunk.chunk_id for chunk in chunks]) == reranked


def test_a_null_output_is_no_answer_and_a_flag_is_no_version():
    written, provider = [], TracerProvider()
    provider.add_span_processor(TraceExporter(written.append))
    tracer = provider.get_tracer("other")
    with tracer.start_as_current_span("chain", attributes={"openinference.span.kind": "CHAIN", "output.value": "null"}):
        documents = json.dumps([{"id": "a", "metadata": {"version": True, "document_id": False}}])
        tracer.start_span("search", attributes={"gen_ai.retrieval.documents": documents}).end()
        openinference_run(tracer, [])
    [chunk] = written[0].retrieved_chunks
    assert (written[0].answer, chunk.version, chunk.document_id) == ("Yes.", None, None)


def test_another_instrumentors_model_call_inside_our_stage_counts_once(traced, recorded):
    provider, _ = recorded
    lines = traced(tracer_provider=provider)
    call = {"gen_ai.operation.name": "chat", "gen_ai.request.model": "gpt-4o", "gen_ai.usage.input_tokens": 100}
    with ragtrace.request(question="q"), ragtrace.generate(usage={"prompt": 100, "completion": 5}):
        provider.get_tracer("other").start_span("chat", attributes=call | {"gen_ai.usage.output_tokens": 5}).end()
    [line] = lines()
    assert (line["tokens"], line["cost_usd"]) == (
        {"prompt": 100, "completion": 5},
        pytest.approx(100 * 2.5e-6 + 5 * 1e-5),
    )


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b'{"resourceSpans": []}\n{"resourceSpans": [\n', ["line 2", "broken JSON"]),
        (b'{"resourceSpans": [{"scopeSpans": [{"spans": [{"name": "x"}]}]}]}\n', ["line 1", "traceId"]),
        (b'{"answer": "a trace"}\n', ["resourceSpans"]),
        (b"\xff\xfe\xfd", ["protobuf"]),
        (b'{"resourceSpans": []}\n', ["no RAG request"]),
    ],
)
def test_bad_span_files_are_refused_and_leave_the_output_alone(content, words):
    Path("spans.json").write_bytes(content)
    Path("out.jsonl").write_text("earlier")
    refused(cli("convert", "spans.json", "--out", "out.jsonl"), "spans.json", *words)
    assert Path("out.jsonl").read_text() == "earlier"


def line_from(*spans):
    """The first span's attributes are the root's, and the others its children's."""
    written, provider = [], TracerProvider()
    provider.add_span_processor(TraceExporter(written.append, capture="context"))
    tracer = provider.get_tracer("app")
    with tracer.start_as_current_span("root", attributes=spans[0]):
        for attributes in spans[1:]:
            tracer.start_span("child", attributes=attributes).end()
    [trace] = written
    return trace


@pytest.mark.parametrize(("given", "question"), [({"input": ""}, "ferry times"), ({"question": "When?"}, "When?")])
def test_a_genai_chains_input_as_json_is_not_the_question(given, question):
    messages = json.dumps([{"role": "user", "parts": [{"type": "text", "content": json.dumps(given)}]}])
    chain = {"gen_ai.operation.name": "invoke_workflow", "gen_ai.input.messages": messages}
    search = {"gen_ai.retrieval.query.text": "ferry times", "gen_ai.retrieval.documents": '[{"id": "a"}]'}
    assert line_from(chain, search).question == question


@pytest.mark.parametrize("has_model_span", [True, False])
def test_openllmetry_on_llamaindex(has_model_span):
    def task(name, given, result):
        values = {"name": name, "input": json.dumps(given), "output": json.dumps(result)}
        return {"traceloop.span.kind": name.split(".")[1]} | {f"traceloop.entity.{k}": v for k, v in values.items()}

    texts, asked = {"a": "Ferries leave at six.", "b": "Trains leave at ten."}, {"query_bundle": {"query_str": "When?"}}
    nodes = [json.dumps({"node": {"id_": name, "text": text}, "score": 0.5}) for name, text in texts.items()]
    trace = line_from(
        task("RetrieverQueryEngine.workflow", {"str_or_query_bundle": "When?"}, {"response": "At ten."}),
        task("BM25Retriever.task", asked, nodes),
        task("LLMRerank.task", asked | {"nodes": nodes}, nodes[1:]),
        task("Ollama.task", {"args": [texts["b"]]}, {"text": "At ten.", "additional_kwargs": {}, "raw": None})
        if has_model_span
        else task("DefaultRefineProgram.task", {"kwds": {"context_str": texts["b"]}}, {"answer": "At ten."}),
    )
    assert (trace.question, trace.answer) == ("When?", "At ten.")
    assert [(chunk.chunk_id, chunk.score) for chunk in trace.retrieved_chunks] == [("a", 0.5), ("b", 0.5)]
    assert [chunk.chunk_id for chunk in (*trace.reranked_chunks, *trace.context_chunks)] == ["b", "b"]
