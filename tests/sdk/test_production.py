"""Threads, forks, kills, full disks and hosts that have tracing of their own."""

import asyncio
import gc
import os
import stat
import subprocess
import sys
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from opentelemetry import context, propagate
from opentelemetry.sdk.trace import SpanLimits, TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

import ragtrace
from ragtrace_evaluator import evaluate
from ragtrace_exporters import TraceExporter
from support import ids, read_lines, run_python, running, script

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX")
search = ragtrace.retrieve(lambda question: [question])
ask = ragtrace.request(lambda question: search(question)[0])
APP = """
        import os, sys
        import ragtrace
        ragtrace.configure(traces=os.environ.get("TO", "traces"))
        ask = ragtrace.request(lambda question: question)
"""


def test_threads_and_tasks_never_mix(lines):
    @ragtrace.request
    async def ask_async(question):
        await asyncio.gather(asyncio.to_thread(search, question), asyncio.sleep(0.001))
        return question

    async def many():
        await asyncio.gather(*(ask_async(f"a{n}") for n in range(200)))

    with ThreadPoolExecutor(16) as pool:
        list(pool.map(ask, (f"t{n}" for n in range(3000))))
    asyncio.run(many())
    assert len({line["trace_id"] for line in lines()}) == len(lines()) == 3200
    assert all([line["question"]] == [line["answer"]] == ids(line["retrieved_chunks"]) for line in lines())


def test_bind_joins_a_pools_stages_to_their_request(lines):
    with ThreadPoolExecutor(4) as pool, ragtrace.request():
        list(pool.map(ragtrace.bind(search), "abcd"))
    assert sorted(ids(lines()[0]["retrieved_chunks"])) == list("abcd")


def test_stages_without_a_request_are_counted_and_warned_about_once():
    done = run_python(APP + "        [ragtrace.retrieve(list)() for _ in range(3)]; print(ragtrace.losses())")
    assert done.stdout.strip() == "{'stages_without_request': 3}"
    assert done.stderr.count("ragtrace.bind") == 1


def test_a_stage_that_outlives_its_request_does_not_hold_the_line_back(lines):
    started, release = threading.Event(), threading.Event()
    with ThreadPoolExecutor() as pool:
        with ragtrace.request():
            pool.submit(ragtrace.bind(ragtrace.stage("audit")(lambda: started.set() or release.wait())))
            started.wait()
        written = lines()
        release.set()
    assert lines() == written
    assert "still running" in written[0]["warnings"][0]


def test_memory_stays_flat(lines):
    tracemalloc.start()
    sizes = []
    for _ in range(3):
        for _ in range(1000):
            ask("q")
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[2] - sizes[1] < 20_000


def test_unfinished_requests_are_capped_expire_and_are_counted():
    written, provider = [], TracerProvider()
    provider.add_span_processor(TraceExporter(written.append, max_open_requests=5, expire_after=1))
    ragtrace.configure(traces=None, tracer_provider=provider, config_id="c")
    before = ragtrace.losses().get("unfinished_requests", 0)
    streams = [ragtrace.request(lambda: (token for token in "ab"))() for _ in range(8)]
    assert len(written) == 3
    time.sleep(1.05)
    ragtrace.flush()
    assert [list(stream) for stream in streams] == [["a", "b"]] * 8
    assert [(trace.status, trace.config_id, trace.latency_ms) for trace in written] == [("cancelled", "c", None)] * 8
    assert ragtrace.losses()["unfinished_requests"] == before + 8


@posix
@pytest.mark.parametrize("target", ["traces", "one.jsonl"])
def test_after_forks_no_line_is_lost_doubled_or_interleaved(target):
    run_python(
        APP
        + """
        import multiprocessing, threading
        def work(name):
            for n in range(200):
                ask(f"{name}-{n}" + " " * 9000)
        ask("before")
        busy = threading.Thread(target=work, args=["thread"])
        busy.start()
        with ragtrace.request(question="open across a fork"):
            child = os.fork()
        if not child:
            sys.exit()
        workers = [multiprocessing.get_context("fork").Process(target=work, args=[n]) for n in range(4)]
        [worker.start() for worker in workers], [worker.join() for worker in workers], busy.join(), os.wait()
        """,
        TO=target,
    )
    found = read_lines(Path(target))
    assert len(found) == len({line["question"] for line in found}) == len({line["trace_id"] for line in found}) == 1002


@posix
def test_a_kill_loses_no_request_that_had_returned():
    with running(
        script(APP + "        for n in range(10**6): print(ask(str(n)), flush=True)"), stdout=subprocess.PIPE
    ) as app:
        returned = [app.stdout.readline() for _ in range(500)]
        app.kill()
        returned += app.stdout.readlines()
    assert len(returned) <= evaluate("traces").summary.configs["default"].cases <= len(returned) + 1


def test_a_line_that_a_crash_tore_does_not_take_the_next_one_with_it():
    Path("one.jsonl").write_text('{"answer": "whole"}\n{"answer": "to')
    ragtrace.configure(traces="one.jsonl")
    ask("next")
    evaluation = evaluate("one.jsonl")
    assert [case.answer for case in evaluation.cases()] == ["whole", "next"]
    assert "line 2: skipped a half-written line" in evaluation.summary.warnings[0]


@posix
def test_a_full_disk_costs_counted_lines_and_leaves_the_file_whole():
    done = run_python(
        APP
        + """
        import resource, signal
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, -1))
        assert [ask("q") for _ in range(50)] == ["q"] * 50
        resource.setrlimit(resource.RLIMIT_FSIZE, (-1, -1))
        ask("room again")
        print(ragtrace.losses()["unwritten_traces"])
        """
    )
    found = read_lines(Path("traces"))
    assert len(found) + int(done.stdout) == 51 > len(found)
    assert found[-1]["question"] == "room again"
    assert done.stderr.count("cannot write") == 1


def test_a_folder_that_cannot_be_made_does_not_fail_the_app():
    Path("file").touch()
    ragtrace.configure(traces="file/traces")
    before = ragtrace.losses().get("unwritten_traces", 0)
    assert ask("q") == "q"
    assert ragtrace.losses()["unwritten_traces"] == before + 1


@posix
def test_folders_rotate_by_size_and_day_and_are_private(monkeypatch):
    provider = TracerProvider()
    provider.add_span_processor(TraceExporter("traces", max_file_bytes=2000))
    ragtrace.configure(traces=None, tracer_provider=provider)
    for n in range(31):
        ask(str(n))
    files = list(Path("traces").iterdir())
    assert len(files) > 3
    assert {(file.stat().st_size <= 2000, stat.S_IMODE(file.stat().st_mode)) for file in files} == {(True, 0o600)}
    assert stat.S_IMODE(os.stat("traces").st_mode) == 0o700
    assert [line["question"] for line in read_lines(Path("traces"))] == [str(n) for n in range(31)]

    ragtrace.configure(traces="days")
    ask("today")
    tomorrow = time.time() + 86_400
    monkeypatch.setattr(time, "time", lambda: tomorrow)
    ask("tomorrow")
    assert len({file.name.split("-")[1] for file in Path("days").iterdir()}) == 2


def test_the_hosts_provider_is_used_and_never_replaced():
    run_python(
        """
        import ragtrace
        from opentelemetry import trace
        from opentelemetry.sdk.trace import TracerProvider
        from opentelemetry.sdk.trace.export import SimpleSpanProcessor
        from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
        ragtrace.configure(traces="private")
        host, seen = TracerProvider(), InMemorySpanExporter()
        host.add_span_processor(SimpleSpanProcessor(seen))
        trace.set_tracer_provider(host)
        ragtrace.configure(traces="traces")
        with host.get_tracer("web").start_as_current_span("POST /batch"):
            for question in "ab":
                ragtrace.request(lambda text: text)(question)
        assert trace.get_tracer_provider() is host and len(seen.get_finished_spans()) == 3
        """
    )
    assert [line["question"] for line in read_lines(Path("traces"))] == ["a", "b"]


@pytest.mark.parametrize("hosted", [False, True])
def test_a_request_under_an_unsampled_remote_parent_is_recorded(traced, hosted):
    host, seen = TracerProvider(), InMemorySpanExporter()
    host.add_span_processor(SimpleSpanProcessor(seen))
    lines = traced(tracer_provider=host if hosted else None)
    token = context.attach(propagate.extract({"traceparent": f"00-{'ab' * 16}-{'cd' * 8}-00"}))
    ask("q")
    context.detach(token)
    assert [(line["trace_id"], ids(line["retrieved_chunks"])) for line in lines()] == [("ab" * 16, ["q"])]
    assert seen.get_finished_spans() == ()


def test_a_thousand_chunks_survive_the_attribute_limit(lines):
    with ragtrace.request():
        ragtrace.retrieve(lambda: [(f"chunk-{n}", 1.0) for n in range(1000)])()
    assert ids(lines()[0]["retrieved_chunks"]) == [f"chunk-{n}" for n in range(1000)]


def test_a_value_cut_by_a_length_limit_is_flagged_and_never_misread(traced):
    lines = traced(tracer_provider=TracerProvider(span_limits=SpanLimits(max_span_attribute_length=100)))
    with ragtrace.request(question="short", query_id="q" * 150, answer="a" * 200):
        ragtrace.retrieve(lambda: [f"chunk-{n}00" for n in range(50)])()
    [line] = lines()
    assert ids(line["retrieved_chunks"]) == ["chunk-000", "chunk-100", "chunk-200"]
    assert (line["question"], line.get("answer"), line.get("query_id")) == ("short", None, None)
    assert line["altered"] == {"answer": "cut", "query_id": "cut"}
    assert len(line["warnings"]) == 3


def test_dropped_attributes_are_flagged(traced):
    lines = traced(tracer_provider=TracerProvider(span_limits=SpanLimits(max_span_attributes=3)))
    with ragtrace.request(question="q", answer="a", tags=["t"], confidence=1):
        pass
    assert "a span limit dropped" in lines()[0]["warnings"][0]
