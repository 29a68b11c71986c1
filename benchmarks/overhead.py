"""CPU per traced request: ragtrace beside the same spans written by hand, and beside peers.

    python benchmarks/overhead.py [--rounds 15] [--peer NAME=PYTHON ...]

A request has six spans and 20 chunks of 500 characters, and does no work of its own. Each variant runs in its
own process; rounds take turns, so that all share the machine's moods. Time is that of all the process's threads,
export included. This process is the OTLP/HTTP collector and counts spans, so dropping them cannot look fast.

Peers need environments of their own, since they pin OpenTelemetry versions:
    openinference   openinference-instrumentation opentelemetry-sdk opentelemetry-exporter-otlp-proto-http
    traceloop       traceloop-sdk httpx
    langfuse        langfuse
"""

import argparse
import gzip
import json
import os
import random
import subprocess
import sys
import tempfile
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from statistics import median

REQUESTS = 200
STAGES = ("request", "embed", "retrieve", "rerank", "build_context", "generate")
NO_TELEMETRY = {"DO_NOT_TRACK": "true", "TRACELOOP_TELEMETRY": "false", "TRACELOOP_METRICS_ENABLED": "false"}


def workload():
    rng = random.Random(0)

    def prose(length):
        return "".join(rng.choices("abcdefghij  ", k=length))

    def chunks():
        return [{"id": f"doc-{rng.randrange(10**5)}#{n}", "score": rng.random(), "text": prose(500)} for n in range(20)]

    return {prose(60): (chunks(), prose(300)) for _ in range(REQUESTS)}


def pipeline(decorator, data):
    """The app, with `decorator(stage)` around each of its functions."""
    embed = decorator("embed")(lambda question: [0.0] * 8)
    retrieve = decorator("retrieve")(lambda question, vector: data[question][0])
    rerank = decorator("rerank")(lambda chunks: chunks[:5])
    build_context = decorator("build_context")(lambda chunks: "\n".join(chunk["text"] for chunk in chunks))
    generate = decorator("generate")(lambda question, prompt: data[question][1])

    def ask(question):
        return generate(question, build_context(rerank(retrieve(question, embed(question)))))

    return decorator("request")(ask)


def batching(provider, url):
    from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
    from opentelemetry.sdk.trace.export import BatchSpanProcessor

    provider.add_span_processor(BatchSpanProcessor(OTLPSpanExporter(f"{url}/v1/traces")))
    return provider.get_tracer("benchmark"), provider.force_flush


def by_hand(url, data):
    from opentelemetry.sdk.trace import TracerProvider

    tracer, flush = batching(TracerProvider(), url)

    def ask(question):
        chunks = data[question][0]
        with tracer.start_as_current_span("request"):
            for stage, kept in zip(STAGES[1:], (0, 20, 5, 5, 0), strict=True):
                with tracer.start_as_current_span(stage) as span:
                    if kept:
                        span.set_attribute(
                            "docs", json.dumps([{"id": c["id"], "score": c["score"]} for c in chunks[:kept]])
                        )
            "\n".join(chunk["text"] for chunk in chunks[:5])

    return ask, flush


def with_ragtrace(data, **settings):
    import ragtrace

    ragtrace.configure(config_id="benchmark", **settings)
    return pipeline(ragtrace.stage, data), lambda: ragtrace.flush(60)


def openinference(url, data):
    from openinference.instrumentation import TracerProvider

    tracer, flush = batching(TracerProvider(), url)
    kinds = {"retrieve": tracer.retriever, "rerank": tracer.reranker, "generate": tracer.llm}
    return pipeline(lambda stage: kinds.get(stage, tracer.chain), data), flush


def traceloop(url, data):
    from opentelemetry.trace import get_tracer_provider
    from traceloop.sdk import Traceloop, decorators

    Traceloop.init(app_name="benchmark", api_endpoint=url, telemetry_enabled=False, instruments=set())
    kinds = {"request": decorators.workflow}
    return pipeline(
        lambda stage: kinds.get(stage, decorators.task)(name=stage), data
    ), get_tracer_provider().force_flush


def langfuse(url, data):
    import langfuse

    client = langfuse.Langfuse(public_key="dummy", secret_key="dummy", base_url=url)
    return pipeline(lambda stage: langfuse.observe(name=stage), data), client.flush


VARIANTS = {
    "by-hand": by_hand,
    "ragtrace-jsonl": lambda url, data: with_ragtrace(data, traces="traces"),
    "ragtrace-otlp": lambda url, data: with_ragtrace(data, traces=None, otlp_endpoint=url),
    "ragtrace-both": lambda url, data: with_ragtrace(data, traces="both", otlp_endpoint=url),
}
PEERS = {peer.__name__: peer for peer in (openinference, traceloop, langfuse)}


def work(name, url):
    results, sys.stdout = sys.stdout, sys.stderr
    data = workload()
    ask, flush = (VARIANTS | PEERS)[name](url, data)
    while sys.stdin.readline():
        start = time.process_time()
        for question in data:
            ask(question)
        flush()
        print((time.process_time() - start) / REQUESTS * 1e6, file=results, flush=True)


def collector(counts):
    from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            request = ExportTraceServiceRequest.FromString(gzip.decompress(body) if body[:2] == b"\x1f\x8b" else body)
            counts.extend(len(scope.spans) for group in request.resource_spans for scope in group.scope_spans)
            self.send_response(200)
            self.send_header("Content-Length", "0")
            self.end_headers()

        def log_message(self, *arguments):
            pass

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return f"http://127.0.0.1:{server.server_port}"


def compare(pythons, rounds, folder):
    counts, times = [], {name: [] for name in pythons}
    url, pipes = collector(counts), {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    workers = {
        name: subprocess.Popen(
            [python, Path(__file__).resolve(), "--work", name, url], cwd=folder, env=os.environ | NO_TELEMETRY, **pipes
        )
        for name, python in pythons.items()
    }
    for _ in range(1 + rounds):
        for name, worker in workers.items():
            counts.clear()
            worker.stdin.write("\n")
            times[name].append(float(worker.stdout.readline()))
            if sum(counts) != (0 if name == "ragtrace-jsonl" else len(STAGES) * REQUESTS):
                sys.exit(f"{name} sent {sum(counts)} spans")
    for worker in workers.values():
        worker.communicate()
    if sum(file.read_bytes().count(b"\n") for file in Path(folder, "traces").iterdir()) != (1 + rounds) * REQUESTS:
        sys.exit("ragtrace-jsonl lost lines")
    print(f"{'':16}{'µs':>7}{'ratio':>8}")
    for name, found in times.items():
        ratio = median(ours / theirs for ours, theirs in zip(found[1:], times["by-hand"][1:], strict=True))
        print(f"{name:16}{median(found[1:]):7.0f}{ratio:8.2f}")


def fixed_costs(folder):
    import resource
    import timeit

    import ragtrace

    code = "import time; start = time.perf_counter(); import ragtrace; print(time.perf_counter() - start)"
    imports = [float(subprocess.check_output([sys.executable, "-c", code], cwd=folder)) for _ in range(9)]
    print(f"import ragtrace: {median(imports) * 1e3:.0f} ms")

    def plain(question):
        return question

    bare, off = (
        min(timeit.repeat("f('q')", globals={"f": f}, number=10**5)) * 10 for f in (plain, ragtrace.retrieve(plain))
    )
    print(f"added per call when tracing is off: {off - bare:.2f} µs")

    data, peaks = workload(), []
    ask, _ = with_ragtrace(data, traces=Path(folder, "long"))
    for _ in range(200_000 // REQUESTS):
        for question in data:
            ask(question)
        peaks.append(
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        )
    print(f"peak memory after 20,000 and 200,000 requests: {peaks[len(peaks) // 10]:.1f} and {peaks[-1]:.1f} MB")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--peer", action="append", default=[], metavar="NAME=PYTHON")
    parser.add_argument("--ratios-only", action="store_true", help="skip import time, off cost and memory")
    parser.add_argument("--work", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.work:
        work(*args.work)
        return
    peers = {name: os.path.abspath(python) for name, python in (peer.split("=", 1) for peer in args.peer)}
    with tempfile.TemporaryDirectory() as folder:
        compare(dict.fromkeys(VARIANTS, sys.executable) | peers, args.rounds, folder)
        if not args.ratios_only:
            fixed_costs(folder)


if __name__ == "__main__":
    main()
