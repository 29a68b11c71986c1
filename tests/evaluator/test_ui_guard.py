"""Who may reach the workbench, and `ragtrace ui` as a process on loopback."""

import contextlib
import http.client
import signal
import socket
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlsplit

import httpx
import pytest
from starlette.testclient import TestClient

from ragtrace_evaluator.score.options import Options
from ragtrace_evaluator.ui.app import make_app
from ragtrace_evaluator.ui.workbench import Workbench
from support import cli, refused, running

HOME = "http://127.0.0.1:4747"

WHERE_EDITS_GO = "Cases are saved to golden.jsonl in the working folder (no --golden). Labels go to labels.jsonl.\n"


def client(host="127.0.0.1", token=None):
    """Calls the app in this process, with no socket."""
    return TestClient(make_app(Workbench(["traces"], Options()), host, token), HOME, follow_redirects=False)


@contextlib.contextmanager
def workbench(*flags):
    command = [sys.executable, "-m", "ragtrace_evaluator", "ui", "--port", 0, "--no-open", *flags]
    with running(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        yield process, process.stdout.readline().split()[-1]


def test_only_its_own_names_are_hosts():
    ours = ["127.0.0.1:4747", "localhost", "LOCALHOST:9000", "[::1]:4747"]
    foreign = ["a.example", "127.0.0.1.a.example", "localhost.a.example:4747", "a.example@localhost", "192.0.2.1", ""]
    foreign += ["[::1", "localhost/x", "localhost:x", "localhost:99999", "localhost#a.example", "localhost?a"]
    for visitor in (client(), client(token="secret")):
        visitor.headers["Authorization"] = "Bearer secret"
        statuses = {host: visitor.get("/runs", headers={"Host": host}).status_code for host in ours + foreign}
        assert statuses == dict.fromkeys(ours, 200) | dict.fromkeys(foreign, 403)


def test_other_sites_may_link_to_it_and_no_more():
    visitor = client()
    for origin in ("http://a.example", "null", "http://127.0.0.1:4748", f"{HOME}.a.example"):
        assert visitor.get("/runs", headers={"Origin": origin}).status_code == 403
        assert visitor.post("/runs", json={}, headers={"Origin": origin}).status_code == 403
    assert visitor.get("/runs", headers={"Origin": HOME}).status_code == 200
    for site in ("cross-site", "same-site"):
        for use, status in {"document": 200, "iframe": 403, "script": 403, "empty": 403}.items():
            assert visitor.get("/runs", headers={"Sec-Fetch-Site": site, "Sec-Fetch-Dest": use}).status_code == status


def test_a_write_is_json_of_a_known_small_size():
    visitor, as_json = client(), {"Content-Type": "application/json"}
    assert visitor.post("/runs", json={}).status_code == 405  # past the guard
    assert visitor.post("/runs", data={"a": "b"}).status_code == 415
    assert visitor.post("/runs", json="x" * 2**20).status_code == 413
    assert visitor.post("/runs", content=iter([b"{}"]), headers=as_json).status_code == 413
    both = as_json | {"Content-Length": "2", "Transfer-Encoding": "chunked"}
    assert visitor.post("/runs", content=b"{}", headers=both).status_code == 413


def test_every_reply_carries_the_policy():
    visitor = client()
    replies = [visitor.get(path) for path in ("/runs", "/static/style.css", "/nothing")]
    for reply in (*replies, visitor.get("/runs", headers={"Host": "a.example"})):
        policy = dict(part.split(maxsplit=1) for part in reply.headers["Content-Security-Policy"].split(";"))
        assert policy["default-src"] == policy["frame-ancestors"] == "'none'"
        assert set(policy.values()) == {"'none'", "'self'"}
        assert reply.headers["X-Content-Type-Options"] == "nosniff"


@pytest.mark.parametrize("token", ["secret", 'a b;"c,=&%', "mật khẩu"])
def test_the_token_is_traded_for_a_cookie(token):
    visitor = client("0.0.0.0", token)
    for path in ("/runs", "/static/style.css", "/nothing", "/runs?token=wrong", "/runs?token="):
        assert visitor.get(path).status_code == 401
    reply = visitor.get("/runs", params={"metric": "mrr", "token": token})
    assert (reply.status_code, reply.headers["Location"]) == (303, "/runs?metric=mrr")
    assert "HttpOnly" in reply.headers["Set-Cookie"]
    assert token not in reply.headers["Set-Cookie"]
    assert visitor.get("/runs").status_code == 200
    assert client("0.0.0.0", "another").get("/runs", headers={"Cookie": reply.headers["Set-Cookie"]}).status_code == 401


def test_a_token_opens_no_foreign_name_and_leads_to_no_other_site():
    visitor, bearer = client("0.0.0.0", "secret"), {"Authorization": "Bearer secret"}
    for host, status in {"192.0.2.1:4747": 200, socket.gethostname(): 200, "a.example": 403}.items():
        assert visitor.get("/runs", headers=bearer | {"Host": host}).status_code == status
    assert visitor.get("/runs", headers=bearer | {"Origin": "http://a.example"}).status_code == 403
    for path in ("//a.example", "/%5Ca.example", "/%09/a.example"):
        location = visitor.get(f"{HOME}{path}?token=secret").headers["Location"]
        assert not urlsplit(location.replace("\\", "/")).netloc


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "a.example"])
def test_another_host_needs_a_token(host, monkeypatch):
    monkeypatch.setattr("ragtrace_evaluator.ui.app.listen", lambda *_: pytest.fail("it would have listened"))
    refused(cli("ui", "--host", host, "--token", "", "--no-open"), "--token")
    refused(cli("ui", "--host", host, "--no-open"), "--token")


def test_a_port_in_use_is_one_line():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        refused(cli("ui", "--port", taken.getsockname()[1], "--no-open"), "--port")


def test_it_starts_without_traces_serves_no_file_and_ends_on_sigterm():
    Path("private.css").write_text("hidden words")
    with workbench() as (process, address), httpx.Client(base_url=address, trust_env=False, timeout=30) as visitor:
        assert address.startswith("http://127.0.0.1:")
        assert "No runs yet" in visitor.get("/runs").text
        assert visitor.get("/runs", headers={"Host": "a.example"}).status_code == 403
        for folder in ("", "/static", "/runs"):
            for name in (
                "private.css",
                "../private.css",
                "..%2fprivate.css",
                Path("private.css").resolve(),
                "../app.py",
            ):
                # Unlike httpx, this sends the dots as they are.
                with contextlib.closing(http.client.HTTPConnection(urlsplit(address).netloc, timeout=30)) as raw:
                    raw.request("GET", f"{folder}/{name}")
                    reply = raw.getresponse()
                    assert (reply.status, b"hidden words" in reply.read()) == (404, False)
        assert visitor.get("/static/report.html").status_code == 404
        process.terminate()
        assert (process.communicate(timeout=30), process.returncode) == (("", WHERE_EDITS_GO), 0)


def test_the_printed_address_signs_in_and_ctrl_c_ends_it():
    with workbench("--token", "a&b c") as (process, address), httpx.Client(trust_env=False, timeout=30) as visitor:
        runs = address.partition("?")[0] + "runs"
        assert visitor.get(runs).status_code == 401
        assert visitor.get(address).status_code == 303
        assert visitor.get(runs).status_code == 200
        process.send_signal(signal.SIGINT)
        assert (process.communicate(timeout=30), process.returncode) == (("", WHERE_EDITS_GO), 0)
