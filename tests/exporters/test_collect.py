"""The receiver as a real process: killed, restarted, doubled, and spoken to over gRPC."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
import httpx
import pytest
from google.rpc.error_details_pb2 import RetryInfo
from google.rpc.status_pb2 import Status
from opentelemetry.exporter.otlp.proto.grpc.trace_exporter import OTLPSpanExporter
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import (
    ExportTraceServiceRequest,
    ExportTraceServiceResponse,
)
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor

from ragtrace_evaluator import evaluate
from support import cli, free_port, ids, read_lines, refused, running, wait_for, write_lines

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
OUT = Path("out")
FOUND = {"gen_ai.retrieval.documents": '[{"id": "a", "score": 0.9}]'}

# Runs the command, and sends itself SIGKILL when it writes trace lines: before, halfway or after.
DYING = """
import os, sys
from ragtrace_evaluator.cli import main
write, share = os.write, float(sys.argv.pop(1))
def dying(descriptor, data):
    if b"trace_id" not in data:
        return write(descriptor, data)
    write(descriptor, data[: int(len(data) * share)])
    os.kill(os.getpid(), 9)
os.write = dying
main()
"""


@contextlib.contextmanager
def collector(*flags, out=OUT, program=("-m", "ragtrace_evaluator")):
    command = [sys.executable, *program, "collect", "--port", 0, "--out", out, *flags]
    with running(command, stdout=subprocess.PIPE) as process:
        process.url = process.stdout.readline().split()[2].rstrip(",")
        process.grpc = None if "--no-grpc" in flags else process.stdout.readline().split()[2]
        yield process


def stop(process):
    process.terminate()
    said = process.stdout.read()
    assert process.wait(30) == 0
    return said


def span(trace, number, parent, stage=None, attributes=None):
    attributes = ({"ragtrace.stage": stage} if stage else {}) | (attributes or {})
    return {
        "traceId": f"{trace:032x}",
        "spanId": f"{number:016x}",
        "parentSpanId": f"{parent:016x}" if parent else "",
        "startTimeUnixNano": str(10**18 + number),
        "endTimeUnixNano": str(10**18 + 10**6 - number),
        "attributes": [
            {"key": key, "value": {"intValue" if isinstance(value, int) else "stringValue": value}}
            for key, value in attributes.items()
        ],
    }


def stage(trace):
    return span(trace, 2, 1, "retrieve", FOUND)


def root(trace, attributes=None):
    return span(trace, 1, 0, "request", attributes)


def export(spans):
    return {"resourceSpans": [{"scopeSpans": [{"spans": list(spans)}]}]}


def post(process, spans):
    return httpx.post(f"{process.url}/v1/traces", json=export(spans), timeout=60).raise_for_status().json()


def whole_traces(out=OUT):
    lines = read_lines(out)
    assert all(ids(line["retrieved_chunks"]) == ["a"] for line in lines)
    return sorted(int(line["trace_id"], 16) for line in lines)


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_a_restart_joins_late_roots_and_knows_resent_spans(how):
    with collector("--settle", 0.05, "--no-grpc") as first:
        post(first, [stage(1), root(1)])
        wait_for(lambda: read_lines(OUT))
        post(first, [stage(2), stage(3)])
        first.send_signal(how)
        assert ("Kept 2 spans of unfinished requests" in first.stdout.read()) == (how == signal.SIGTERM)
    with collector("--no-grpc") as second:
        post(second, [stage(1), root(1), stage(2), root(2), root(3)])
        assert "Wrote 2 traces; 3 spans were resent and 0 unused" in stop(second)
    assert whole_traces() == [1, 2, 3]


@pytest.mark.parametrize("out", [OUT, Path("out.jsonl")])
def test_kills_while_lines_are_written_lose_and_double_none(out):
    for share in (0, 0.45, 0.5, 1):
        with collector("--settle", 0.05, "--no-grpc", out=out, program=("-c", DYING, share)) as process:
            if share == 0:
                with contextlib.suppress(httpx.TransportError):  # it may die before the reply is out
                    post(process, [make(trace) for trace in range(1, 8) for make in (stage, root)])
            assert process.wait(60) == -signal.SIGKILL
    with collector("--no-grpc", out=out) as process:
        post(process, [stage(7), root(7), stage(8), root(8)])
        stop(process)
    assert whole_traces(out) == list(range(1, 9))


def test_kills_under_load_from_senders_that_resend_only_what_was_not_acknowledged():
    unsent = {n: [stage(n + 1)] * (n < 120) + [root(n - 9)] * (n >= 10) for n in range(130)}

    def send(process, number, kill_at):
        with contextlib.suppress(httpx.TransportError):
            client.post(f"{process.url}/v1/traces", json=export(unsent[number])).raise_for_status()
            del unsent[number]
            if len(unsent) <= kill_at:
                process.kill()

    with httpx.Client(timeout=60) as client:
        for kill_at in (100, 60, 20, -1):
            with collector("--settle", 0.05, "--no-grpc") as process, ThreadPoolExecutor(3) as senders:
                # A root is sent only after its stage was acknowledged, as an SDK's one queue does.
                while unsent and process.poll() is None:
                    list(senders.map(send, [process] * 6, sorted(unsent)[:6], [kill_at] * 6))
                if kill_at < 0:
                    stop(process)
    assert whole_traces() == list(range(1, 121))


def test_two_collectors_share_a_folder_and_a_trace_keeps_the_stricter_flags():
    asked = {"gen_ai.input.messages": '[{"role": "user", "parts": [{"type": "text", "content": "kim@example.com?"}]}]'}
    with (
        collector("--settle", 0.05, "--mask", "--config-id", "v1", "--no-grpc") as one,
        collector("--settle", 0.05, "--config-id", "v2", "--no-grpc") as two,
    ):
        post(one, map(stage, range(1, 41)))
        assert "private to your user" in one.stdout.readline()
        with ThreadPoolExecutor(4) as senders:
            list(senders.map(lambda n: post((two, one)[n % 2], [root(n // 2, asked)]), range(2, 82)))
        stop(one), stop(two)
    assert whole_traces() == list(range(1, 41))
    assert {(line["question"], line["config_id"]) for line in read_lines(OUT)} == {("[EMAIL]?", "v1")}


def test_the_journal_is_private_is_no_trace_file_and_forgets_text():
    def on_disk():
        return b"".join(path.read_bytes() for path in OUT.rglob("*") if path.is_file())

    secret = {"gen_ai.retrieval.documents": json.dumps([{"id": "a", "content": "SECRET " * 5000}])}
    with collector("--capture", "ids", "--settle", 0.05, "--no-grpc") as process:
        post(process, [stage(1), root(1), *(span(n, 2, 1, "retrieve", secret) for n in range(2, 40))])
        wait_for(lambda: read_lines(OUT))
        assert b"SECRET" in on_disk()
        assert [os.stat(OUT / name).st_mode & 0o077 for name in (".collect", ".collect/journal.db")] == [0, 0]
        assert len(list(evaluate(OUT).cases())) == 1
        post(process, map(root, range(2, 40)))
        stop(process)
    assert b"SECRET" not in on_disk()
    assert len(on_disk()) < 150_000
    assert whole_traces() == list(range(1, 40))


def test_a_finished_request_does_not_take_a_running_ones_stages_with_it():
    with collector("--settle", 0.05, "--no-grpc") as process:
        post(process, [span(1, 2, 1, "retrieve", FOUND), span(1, 1, 9, "request"), span(1, 4, 3, "retrieve", FOUND)])
        wait_for(lambda: read_lines(OUT))
        post(process, [span(1, 3, 9, "request")])
        stop(process)
    assert whole_traces() == [1, 1]


def test_sigterm_keeps_a_request_whose_root_counts_a_stage_that_is_still_on_its_way():
    with collector("--settle", 600, "--no-grpc") as process:
        post(process, [root(1, {"ragtrace.span_count": 1})])
        assert "Kept 1 span" in stop(process)
    with collector("--settle", 600, "--no-grpc") as process:
        post(process, [stage(1)])
        stop(process)
    assert whole_traces() == [1]


def test_spans_without_a_root_expire():
    with collector("--expire-after", 0.2, "--no-grpc") as process:
        post(process, [stage(1), span(2, 2, 1, None, {"gen_ai.operation.name": "chat"}), span(2, 3, 1)])
        wait_for(lambda: read_lines(OUT))
        assert stop(process) == "Wrote 1 trace; 0 spans were resent and 1 unused\n"
    assert "root span never arrived" in read_lines(OUT)[0]["warnings"][0]


def test_lines_that_cannot_be_written_wait_and_senders_back_off():
    with collector("--settle", 0.05, "--no-grpc", out="out.jsonl") as process:
        os.mkdir("out.jsonl")
        post(process, [stage(1), root(1)])
        wait_for(lambda: httpx.get(f"{process.url}/healthz").status_code == 503)
        assert httpx.post(f"{process.url}/v1/traces", json=export([root(2)])).status_code == 503
        os.rmdir("out.jsonl")
        stop(process)
    assert whole_traces(Path("out.jsonl")) == [1]


def test_a_damaged_journal_is_one_clear_line():
    (OUT / ".collect").mkdir(parents=True)
    (OUT / ".collect/journal.db").write_text("not a database " * 100)
    refused(cli("collect", "--port", 0, "--out", OUT), "journal.db", "move it away")


def protobuf(*traces, name="r"):
    request = ExportTraceServiceRequest()
    spans = request.resource_spans.add().scope_spans.add().spans
    for trace in traces:
        added = spans.add(trace_id=trace.to_bytes(16), span_id=b"\1" * 8, name=f"{name}{trace}", end_time_unix_nano=9)
        added.attributes.add(key="ragtrace.stage").value.string_value = "request"
    return request.SerializeToString()


def call(process, body, token="t", **options):
    with grpc.insecure_channel(process.grpc) as channel:
        method = channel.unary_unary("/opentelemetry.proto.collector.trace.v1.TraceService/Export")
        try:
            reply = method(body, 60, [("authorization", f"Bearer {token}")], **options)
        except grpc.RpcError as error:
            return error
        return ExportTraceServiceResponse.FromString(reply)


def test_a_bad_span_costs_only_itself():
    huge = {"attributes": [{"key": "n", "value": {"intValue": str(2**70)}}]}
    bad = [root(0), root(9) | {"spanId": "xyz"}, root(9) | {"startTimeUnixNano": "noon"}, {}, None, root(9) | huge]
    newer = root(2) | {"attributes": [{"key": "ragtrace.stage", "value": {"future": 1, "stringValue": "request"}}]}
    with collector() as process:
        partial = post(process, [root(1), *bad, newer])["partialSuccess"]
        assert partial["rejectedSpans"] == "6"
        assert "trace id" in partial["errorMessage"]
        assert post(process, [root(3)]) == post(process, []) == {}
        unknown = httpx.post(f"{process.url}/v1/traces", json={"resource_spans": []})
        assert (unknown.status_code, unknown.json()["partialSuccess"]["rejectedSpans"]) == (200, "0")

        body = protobuf(4, 0, 77, 5).replace(b"r77", b"r\xe2\x82")
        reply = httpx.post(f"{process.url}/v1/traces", content=body, headers={"Content-Type": "application/x-protobuf"})
        assert ExportTraceServiceResponse.FromString(reply.content).partial_success.rejected_spans == 2
        assert call(process, protobuf(0, 6)).partial_success.rejected_spans == 1
        assert not call(process, protobuf(7)).HasField("partial_success")
        assert "Rejected 9 invalid spans" in stop(process)
    assert sorted(int(line["trace_id"], 16) for line in read_lines(OUT)) == list(range(1, 8))


def test_what_opentelemetrys_grpc_exporter_sent_survives_a_kill():
    port = free_port()
    with collector("--token", "t", "--settle", 600, "--grpc-port", port) as process:
        assert process.grpc == f"127.0.0.1:{port}"
        provider = TracerProvider()
        headers = {"authorization": "Bearer t"}
        exporter = OTLPSpanExporter(process.grpc, True, headers=headers, compression=grpc.Compression.Gzip, timeout=60)
        provider.add_span_processor(SimpleSpanProcessor(exporter))
        tracer = provider.get_tracer("app")
        with tracer.start_as_current_span("ask", attributes={"ragtrace.stage": "request"}) as request:
            over_grpcs_default_limit = {"note": "x" * 5 * 2**20}
            tracer.start_span("s", attributes={"ragtrace.stage": "retrieve"} | FOUND | over_grpcs_default_limit).end()
        provider.shutdown()
    assert read_lines(OUT) == []
    with collector("--no-grpc") as process:
        stop(process)
    assert whole_traces() == [request.get_span_context().trace_id]


def test_grpc_has_the_same_guards():
    codes, large = grpc.StatusCode, protobuf(1, name="x" * 10**6)
    with collector("--token", "t", "--max-body-mb", 0.1, "--max-waiting-mb", 0.01, "--settle", 600) as process:
        assert call(process, protobuf(1), "wrong").code() == codes.UNAUTHENTICATED
        assert call(process, large).code() == codes.RESOURCE_EXHAUSTED
        assert call(process, large, compression=grpc.Compression.Gzip).code() == codes.RESOURCE_EXHAUSTED
        assert call(process, b"\xff\xff").code() == codes.INVALID_ARGUMENT
        assert call(process, protobuf(2, name="x" * 20_000)) == ExportTraceServiceResponse()
        full = call(process, protobuf(3))
        stop(process)
    details = Status.FromString(dict(full.trailing_metadata())["grpc-status-details-bin"]).details
    assert (full.code(), RetryInfo.FromString(details[0].value).retry_delay.seconds) == (codes.UNAVAILABLE, 1)
    assert [int(line["trace_id"], 16) for line in read_lines(OUT)] == [2]


def test_a_grpc_port_in_use_stops_the_command_only_if_it_was_asked_for():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port, http = taken.getsockname()[1], free_port()
        command = ["-m", "ragtrace_evaluator", "collect", "--port", "0", "--grpc-port", str(port)]
        done = subprocess.run([sys.executable, *command], capture_output=True, text=True, timeout=60)
        assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
        assert "--grpc-port" in done.stderr

        # Free ports stand in for the standard ones.
        code = "from ragtrace_evaluator import cli; from ragtrace_evaluator.collect import server\n"
        code += f"server._HTTP_PORT, server._GRPC_PORT = {http}, {port}; cli.main()"
        command = [sys.executable, "-c", code, "collect", "--port", http]
        with running(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
            assert process.stdout.readline() == f"Listening on http://127.0.0.1:{http}, writing to traces\n"
            assert "gRPC is off" in process.stdout.readline()
            stop(process)


@pytest.mark.parametrize("kind", ["CHAIN", "TOOL", "RETRIEVER", "RERANKER", "LLM"])
def test_the_work_on_a_chain_of_parents_grows_in_step_with_its_length(kind):
    def calls_to_convert(length):
        attributes = {"openinference.span.kind": kind, "retrieval.documents.0.document.id": "a", "input.value": "q"}
        attributes |= {"reranker.output_documents.0.document.id": "a"}
        chain = (span(1, n, n - 1, None, attributes) | {"name": f"n{n % 2}"} for n in range(2, length))
        write_lines("spans.jsonl", [export([root(1), *chain])])
        count = 0

        def counter(*arguments):
            nonlocal count
            count += 1

        sys.setprofile(counter)
        try:
            assert cli("convert", "spans.jsonl", "--out", "t.jsonl").exit_code == 0
        finally:
            sys.setprofile(None)
        return count

    calls_to_convert(3)  # imports
    short, medium, long = map(calls_to_convert, (300, 600, 900))
    assert long - medium < 1.1 * (medium - short)
