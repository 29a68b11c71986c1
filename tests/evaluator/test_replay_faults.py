"""What targets and trace folders do on a bad day."""

import base64
import bz2
import gzip
import json
import lzma
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest

import ragtrace
from support import cli, http_server, read_lines, refused, write_lines

EVENTS = {"Content-Type": "text/event-stream"}


@pytest.fixture(autouse=True)
def app(isolated, monkeypatch):
    Path("app.py").write_text("def ask(question): return 'Yes.'\ndef lazy(question): import absent_library\n")
    Path("live").mkdir()
    write_lines("golden.jsonl", [{"id": f"q{n}", "question": f"Q{n}"} for n in range(3)])
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("app", None)


def text(numbers):
    return "".join(
        json.dumps({"trace_id": f"t{n}", "question": f"Q{n}", "answer": "No."}) + "\n" for n in numbers
    ).encode()


def shadow(target="app:ask", *flags):
    return cli("shadow", target, "--traces", "live", "--out", "shadow", "--once", "--judge", "none", *flags)


def shadowed():
    return sorted(int(line["replay_of"][1:]) for line in read_lines(Path("shadow/candidate.jsonl")))


def replay(target, *flags):
    return cli("replay", target, "--golden", "golden.jsonl", "--out", "out.jsonl", "--concurrency", 1, *flags)


def replayed(key):
    return [line.get(key) for line in read_lines(Path("out.jsonl"))]


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_a_file_that_is_rotated_and_compressed_half_read_is_read_once(packer):
    Path("live/a.jsonl").write_bytes(text(range(5)))
    shadow()
    Path("live/a.jsonl.1.z").write_bytes(packer.compress(text(range(9)).rstrip()))
    Path("live/a.jsonl").write_bytes(text(range(9, 12)).rstrip())
    assert "12 live requests seen, 12 replayed\n" in shadow().stdout
    Path("live/a.jsonl.1.z").rename("live/a.jsonl.2.z")
    Path("live/a.jsonl").write_bytes(text(range(9, 14)))
    assert "14 live requests seen, 14 replayed\n" in shadow().stdout
    assert shadowed() == list(range(14))


def test_files_that_start_alike_or_overlap_lose_and_double_nothing():
    Path("live/a.jsonl").write_bytes(b"\n" + text(range(6)))
    Path("live/b.jsonl").write_bytes(b"\n" + text(range(6, 9)))
    shadow()
    Path("shadow/.replayed").unlink()
    Path("live/all.jsonl.gz").write_bytes(gzip.compress(text(range(10))))
    assert "10 replayed; 9 copies of replayed requests left out" in shadow().stdout
    assert shadowed() == list(range(10))


def test_what_cannot_be_read_is_named_until_it_can():
    whole = gzip.compress(text(range(40)))
    Path("live/cut.jsonl.gz").write_bytes(whole[: len(whole) * 2 // 3])
    Path("live/old.jsonl.zst").write_bytes(b"\x28\xb5\x2f\xfd\x00\n")
    Path("live/new.jsonl").write_bytes(text([40]))
    shadow()
    warnings = str(json.loads(Path("shadow/summary.json").read_text())["warnings"])
    assert all(words in warnings for words in ("cut.jsonl.gz was not read", "old.jsonl.zst", "unpack it"))
    Path("live/cut.jsonl.gz").write_bytes(whole)
    Path("live/old.jsonl.zst").unlink()
    assert "not read" not in shadow().stdout
    assert shadowed() == list(range(41))


def test_a_refused_request_is_passed_but_a_target_that_refuses_all_is_not():
    statuses = {"Q0": 422, "Q3": 403}

    def respond(request, body):
        return statuses.get(json.loads(body)["question"], statuses.get("all", 200)), {}, {"answer": "Yes."}

    with http_server(respond) as url:
        for count in (3, 4):
            Path("live/a.jsonl").write_bytes(text(range(count)))
            assert shadow(url).exit_code == 0
        Path("live/a.jsonl").write_bytes(text(range(20)))
        statuses["all"] = 401
        refused(shadow(url), "HTTP 401")
        assert shadowed() == [0, 1, 2, 3]
        statuses = {"Q1": 413}
        assert shadow(url).exit_code == 0
        replay(url, "--limit", 1)
        assert replay(url, "--resume").exit_code == 0
    failed = [line["question"] for line in read_lines(Path("shadow/candidate.jsonl")) if line["status"] == "error"]
    assert (shadowed(), failed, replayed("status")) == (list(range(20)), ["Q0", "Q3"], ["ok", "error", "ok"])


@pytest.mark.parametrize(
    "event",
    [
        b"event: error\r\ndata: overloaded\r\n\r\n",
        b'data: {"error": {"message": "overloaded"}}\n\n',
        b'data: {"type": "error", "errorText": "overloaded"}\n\n',
    ],
)
def test_an_error_event_fails_the_request(event):
    start = b'data: An error\n\nevent: ping\ndata: 12:00\n\ndata: {"token": " is rare.", "error": null}\n\n'
    with http_server(lambda request, body: (200, EVENTS, start + event * (b"Q1" in body))) as url:
        replay(url)
    assert replayed("answer") == ["An error is rare.", None, "An error is rare."]
    assert "overloaded" in replayed("error")[1]


def test_lambda_envelopes(monkeypatch):
    packed = base64.b64encode(gzip.compress('{"answer": "Grüße"}'.encode())).decode()
    replies = [
        {"statusCode": 429, "headers": {"Retry-After": "0"}},
        {"statusCode": 200, "isBase64Encoded": True, "body": packed},
        {"statusCode": "403"},
        {"statusCode": 200, "headers": EVENTS, "body": "data: Ye\n\ndata: s.\n\n"},
    ]
    with http_server(lambda request, body: (200, {}, replies.pop(0))) as url:
        monkeypatch.setenv("AWS_ENDPOINT_URL", url)
        assert "failed: 1; retries: 1" in replay("lambda:rag").stdout
    assert replayed("answer") == ["Grüße", None, "Yes."]


@pytest.mark.parametrize(
    ("reply", "words"),
    [
        ({"errorType": "Runtime.HandlerNotFound", "errorMessage": "Handler 'h' missing"}, "cannot start"),
        ({"errorType": "KeyError", "stackTrace": ['File "/var/task/app.py", line 3, in <module>']}, "cannot start"),
        ({"statusCode": 403, "body": "Forbidden"}, "HTTP 403"),
        (None, "absent_library"),
    ],
)
def test_an_app_that_cannot_start_leaves_out_alone(reply, words, monkeypatch):
    Path("out.jsonl").write_text("earlier")
    headers = {"X-Amz-Function-Error": "Unhandled"} if "errorType" in (reply or {}) else {}
    with http_server(lambda request, body: (200, headers, reply)) as url:
        monkeypatch.setenv("AWS_ENDPOINT_URL", url)
        refused(replay("lambda:rag" if reply else "app:lazy"), words)
    assert Path("out.jsonl").read_text() == "earlier"


@pytest.mark.parametrize("in_lambda", [False, True])
def test_a_remote_app_learns_of_a_replay_only_if_it_asks(in_lambda, monkeypatch):
    written = []
    ragtrace.configure(traces=written.append)

    def respond(request, body):
        given = request.headers
        if in_lambda:
            sent = json.loads(base64.b64decode(given["X-Amz-Client-Context"]))
            given = SimpleNamespace(client_context=SimpleNamespace(**sent))
        seen = [ragtrace.is_replay()]
        for options in ({}, {"secret": "sésame"}, {"secret": "s3"}, {"secret": None}):
            with ragtrace.accept_replay(given, **options), ragtrace.request(), ThreadPoolExecutor() as pool:
                seen.append(pool.submit(ragtrace.bind(ragtrace.is_replay)).result())
        return 200, {}, {"answer": "".join(str(int(flag)) for flag in (*seen, ragtrace.is_replay()))}

    with http_server(respond) as url:
        monkeypatch.setenv("AWS_ENDPOINT_URL", url)
        for flags, expected in (((), "010000"), (("--header", "x-ragtrace-replay=s3"), "000100")):
            replay("lambda:rag" if in_lambda else url, *flags)
            assert replayed("answer") == [expected] * 3
    assert [trace.source for trace in written[:4]] == ["replay", *["production"] * 3]


def test_a_stream_behind_fastapi_middleware_knows_too():
    from fastapi import FastAPI
    from fastapi.responses import StreamingResponse
    from fastapi.testclient import TestClient

    api = FastAPI()

    @api.middleware("http")
    async def replays(request, call_next):
        with ragtrace.accept_replay(request.headers):
            return await call_next(request)

    api.post("/")(lambda: StreamingResponse(str(ragtrace.is_replay()) for _ in range(2)))
    with TestClient(api) as client:
        assert client.post("/", headers={"X-Ragtrace-Replay": "1"}).text == "TrueTrue"
        assert client.post("/").text == "FalseFalse"
