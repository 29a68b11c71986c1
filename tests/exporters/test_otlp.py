"""OTLP out and in, against a real collector and our own receiver, on loopback."""

import contextlib
import gzip
import json
import socket
import subprocess
import sys
import threading
from importlib.util import find_spec
from pathlib import Path

import httpx
import pytest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.trace import get_current_span

import ragtrace
from ragtrace_evaluator import evaluate
from support import cli, free_port, http_server, ids, listening, read_lines, refused, run_python, running, wait_for

APP = """
        import os, ragtrace
        ragtrace.configure(traces="direct", config_id="c", capture="context", otlp_endpoint=os.environ.get("TO"))

        @ragtrace.request
        def ask(question):
            found = ragtrace.retrieve(lambda: [{"id": "a", "score": 0.5, "text": "Text."}])()
            with ragtrace.generate(model="gpt-4o", usage={"prompt": 9, "completion": 1}, chunks=found):
                return "Yes."
"""


@contextlib.contextmanager
def collector(*flags):
    command = [sys.executable, "-m", "ragtrace_evaluator", "collect", "--port", 0, "--out", "collected", *flags]
    with running(command, stdout=subprocess.PIPE) as process:
        yield process.stdout.readline().split()[2].rstrip(","), process


def collected():
    return read_lines(Path("collected"))


@pytest.mark.parametrize("protocol", ["http/protobuf", "grpc"])
def test_through_a_real_collector_into_our_receiver_the_line_is_the_same(protocol):
    if find_spec("rotel") is None:
        pytest.skip("needs the rotel collector")
    ports = {"grpc": free_port(), "http/protobuf": free_port()}
    with collector("--settle", 0.2) as (url, _):
        agent = [Path(find_spec("rotel").origin).with_name("rotel-agent"), "start"]
        agent += [
            "--otlp-grpc-endpoint",
            f"127.0.0.1:{ports['grpc']}",
            "--otlp-http-endpoint",
            f"127.0.0.1:{ports['http/protobuf']}",
        ]
        with running(
            [*agent, "--otlp-exporter-endpoint", url, "--otlp-exporter-protocol", "http"], stdout=subprocess.DEVNULL
        ):
            wait_for(lambda: all(map(listening, ports.values())))
            endpoint = f"http://127.0.0.1:{ports[protocol]}"
            variable = "OTEL_EXPORTER_OTLP_ENDPOINT" if protocol == "grpc" else "TO"
            run_python(
                APP + "        ask('one'), ask('two')", OTEL_EXPORTER_OTLP_PROTOCOL=protocol, **{variable: endpoint}
            )
            wait_for(lambda: len(collected()) == 2)
    assert sorted(collected(), key=lambda line: line["timestamp"]) == read_lines(Path("direct"))


def test_a_request_that_crosses_services_is_one_line_and_sigterm_drains():
    with collector("--settle", 600, "--token", "s3cret") as (url, process):
        run_python(
            """
            import os, subprocess, sys, ragtrace
            from opentelemetry import context, propagate
            ragtrace.configure()
            if sys.argv[1:]:
                context.attach(propagate.extract({"traceparent": sys.argv[1]}))
                ragtrace.retrieve(lambda: ["remote"])()
            else:
                with ragtrace.request(question="q", answer="a"):
                    propagate.inject(headers := {})
                    subprocess.run([sys.executable, __file__, headers["traceparent"]], check=True)
            assert not ragtrace.losses() and not os.path.exists("traces")
            """,
            OTEL_EXPORTER_OTLP_ENDPOINT=url,
            OTEL_EXPORTER_OTLP_HEADERS="authorization=Bearer%20s3cret",
            OTEL_EXPORTER_OTLP_COMPRESSION="gzip",
        )
        assert collected() == []
        process.terminate()
        assert process.wait(30) == 0
    assert [(line["question"], ids(line["retrieved_chunks"])) for line in collected()] == [("q", ["remote"])]


def test_feedback_travels_over_otlp_and_joins_its_trace():
    with collector("--settle", 600) as (url, process):
        code = """
            import ragtrace
            ragtrace.configure(mask=ragtrace.mask_pii)
            with ragtrace.request(question="q", answer="a") as span:
                pass
            assert ragtrace.feedback(span.trace_id, "down", comment="I am kim@example.com")
        """
        run_python(code, OTEL_EXPORTER_OTLP_ENDPOINT=url)
        process.terminate()
        process.wait(30)
    assert [(case.feedback.rating, case.feedback.comment) for case in evaluate("collected").cases()] == [
        ("down", "I am [EMAIL]")
    ]


def export(trace, span=1, parent=None, padding=""):
    attributes = {"gen_ai.operation.name": "chat", "gen_ai.usage.input_tokens": "7", "note": padding}
    body = {"traceId": f"{trace:032x}", "spanId": f"{span:016x}", "parentSpanId": f"{parent:016x}" if parent else ""}
    body |= {"startTimeUnixNano": "1000", "endTimeUnixNano": 2000}
    body["attributes"] = [{"key": key, "value": {"stringValue": value}} for key, value in attributes.items()]
    return {"resourceSpans": [{"scopeSpans": [{"spans": [body]}]}]}


def test_the_receivers_guards():
    flags = ("--token", "t", "--max-body-mb", 0.1, "--settle", 0.1)
    with (
        collector(*flags) as (url, process),
        httpx.Client(base_url=url, headers={"Authorization": "Bearer t"}) as client,
    ):
        assert url.startswith("http://127.0.0.1:")

        def post(content, kind="application/json", **headers):
            headers = {name.replace("_", "-"): value for name, value in headers.items()} | {"Content-Type": kind}
            return client.post("/v1/traces", content=content, headers=headers).status_code

        good, large = json.dumps(export(1)).encode(), json.dumps(export(2, padding="x" * 10**6)).encode()
        assert post(good, Authorization="Bearer wrong") == 401
        assert post(good, "text/plain") == post(good, Content_Encoding="br") == 415
        assert post(large) == post(gzip.compress(large), Content_Encoding="gzip") == 413
        assert post(b"{") == post(b"[]") == post(b"\xff\xff", "application/x-protobuf") == 400
        assert post(gzip.compress(good)[:-9], Content_Encoding="gzip") == 400

        assert post(good) == post(gzip.compress(good), Content_Encoding="gzip") == 200
        wait_for(collected)
        assert post(good) == post(json.dumps(export(1, span=2, parent=1))) == 200
        assert client.get("/healthz").json()["resent_spans"] == 2
        process.terminate()
        process.wait(30)
    assert [line["tokens"] for line in collected()] == [{"prompt": 7}]


def test_a_full_receiver_tells_senders_to_back_off_and_loses_nothing_it_took():
    with collector("--max-waiting-mb", 0.05, "--settle", 600) as (url, process):
        replies = [httpx.post(f"{url}/v1/traces", json=export(n, padding="x" * 20_000)) for n in range(1, 6)]
        process.terminate()
        process.wait(30)
    assert [reply.status_code for reply in replies] == [200, 200, 200, 503, 503]
    assert replies[-1].headers["Retry-After"] == "1"
    assert len(collected()) == 3


def test_a_port_in_use_is_one_clear_line():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        refused(cli("collect", "--port", taken.getsockname()[1]), "--port")


@contextlib.contextmanager
def backend():
    bodies = []
    with http_server(lambda request, body: bodies.append(body) or (200, {}, b"")) as url:
        yield url, bodies


def span_count(bodies):
    request = ExportTraceServiceRequest.FromString(b"".join(bodies))
    return sum(len(scope.spans) for group in request.resource_spans for scope in group.scope_spans)


@pytest.mark.parametrize("privacy", [{"mask": lambda text: text.replace("PRIVÉ", "x")}, {"capture": "ids"}])
def test_other_instrumentors_text_does_not_leave_through_our_exporter(privacy):
    provider = TracerProvider()
    with backend() as (url, bodies):
        ragtrace.configure(traces=None, otlp_endpoint=url, tracer_provider=provider, **privacy)
        attributes = {"input.value": json.dumps({"q": "PRIVÉ"}), "list": ["PRIVÉ"], "llm.model_name": "gpt-4o"}
        attributes["gen_ai.retrieval.documents"] = '[{"id": "kept-id", "content": "PRIVÉ"}]'
        text = "PRIVÉ"
        span = provider.get_tracer("other").start_as_current_span("llm", attributes=attributes)
        with pytest.raises(KeyError), ragtrace.request(question=text), span:
            raise KeyError(text)
        assert ragtrace.flush()
    assert span_count(bodies) == 2
    assert b"PRIV" not in b"".join(bodies)
    assert b"gpt-4o" in b"".join(bodies)
    assert b"kept-id" in b"".join(bodies)


@pytest.mark.parametrize("provider", [None, TracerProvider()])
@pytest.mark.parametrize("privacy", [{"mask": lambda text: text.replace("PRIVATE", "x")}, {"capture": "ids"}])
def test_text_set_on_our_span_through_opentelemetrys_api_does_not_leave(traced, privacy, provider):
    with backend() as (url, bodies):
        lines = traced(otlp_endpoint=url, tracer_provider=provider, config_id="c", **privacy)
        with ragtrace.request(), ragtrace.generate():
            messages = json.dumps([{"role": "user", "content": "PRIVATE"}])
            given = {"gen_ai.input.messages": messages, "gen_ai.prompt": "PRIVATE", "gen_ai.request.model": "m"}
            get_current_span().set_attributes(given | {"ragtrace.attributes": '{"note": "PRIVATE note"}'})
        assert ragtrace.flush()
    assert span_count(bodies) == 2
    assert b"PRIVATE" not in b"".join(bodies) + json.dumps(lines()).encode()
    assert (lines()[0]["config_id"], lines()[0]["versions"]) == ("c", {"generator": "m"})


def test_only_the_first_refused_batch_is_logged(caplog):
    with http_server(lambda request, body: (400, {}, b"")) as url:
        ragtrace.configure(otlp_endpoint=url)
        logged = []
        for _ in range(3):
            ragtrace.request(lambda: "a")()
            ragtrace.flush()
            logged.append(len(caplog.records))
    assert 0 < logged[0] == logged[-1]
    assert "400" in caplog.text


def test_a_longer_flush_waits_for_what_a_short_one_left():
    release = threading.Event()
    with http_server(lambda request, body: release.wait(60) and (200, {}, b"")) as url:
        ragtrace.configure(otlp_endpoint=url)
        ragtrace.request(lambda: "a")()
        assert ragtrace.flush(timeout=0.05) is False
        threading.Timer(0.1, release.set).start()
        assert ragtrace.flush(timeout=60)


@pytest.mark.parametrize("hangs", [False, True])
def test_an_exit_at_which_no_thread_can_start_still_sends_and_does_not_hang(hangs):
    refuse_threads = """
        import atexit, threading
        def refuse(thread):
            raise RuntimeError("can't create new thread at interpreter shutdown")
        atexit.register(setattr, threading.Thread, "start", refuse)
        ask("q")
    """
    bodies, release = [], threading.Event()
    with http_server(
        lambda request, body: (bodies.append(body), hangs and release.wait(150)) and (200, {}, b"")
    ) as url:
        done = run_python(APP + refuse_threads, TO=url, OTEL_EXPORTER_OTLP_TIMEOUT="600")
        release.set()
    assert span_count(bodies) > 0
    assert ("still unsent" in done.stderr) == hangs


def test_in_lambda_spans_are_sent_before_the_request_returns():
    with backend() as (url, bodies):
        code = APP + "        ask('q'), os._exit(0)"
        run_python(code, TO=url, AWS_LAMBDA_FUNCTION_NAME="f", OTEL_BSP_SCHEDULE_DELAY="600000")
    assert (span_count(bodies), len(read_lines(Path("direct")))) == (3, 1)


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
def test_forked_workers_send_their_spans_once():
    work = """
        import multiprocessing
        ask("parent")
        workers = [multiprocessing.get_context("fork").Process(target=ask, args=["child"]) for _ in range(3)]
        [worker.start() for worker in workers], [worker.join() for worker in workers]
    """
    with backend() as (url, bodies):
        run_python(APP + work, TO=url)
    assert span_count(bodies) == 12


def test_a_hanging_collector_stalls_nothing_and_costs_no_line(traced, monkeypatch):
    monkeypatch.setenv("OTEL_BSP_MAX_QUEUE_SIZE", "600")
    release = threading.Event()
    with http_server(lambda request, body: release.wait(60) and (200, {}, b"")) as url:
        lines, before = traced(otlp_endpoint=url), ragtrace.losses().get("unsent_spans", 0)
        for _ in range(3000):
            ragtrace.request(lambda question: "a")("q")
        assert len(lines()) == 3000
        assert ragtrace.flush(timeout=0.1) is False
        assert ragtrace.losses()["unsent_spans"] == before + 2400
        release.set()
        wait_for(ragtrace.flush)
