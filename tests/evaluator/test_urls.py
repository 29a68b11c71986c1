"""A URL as an output is written or refused, and a URL's secrets are never shown."""

import os
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

import ragtrace
from ragtrace_evaluator import InputError, evaluate, make_judge
from ragtrace_evaluator.cli import main
from support import cli, refused, run_python, write_lines

TRACES = [{"query_id": "q", "question": "Q?", "answer": "A.", "retrieved_chunks": ["a"]}]
OUTPUTS = [
    (name, flag)
    for name, command in main.commands.items()
    for parameter in command.params
    if (flag := parameter.opts[0]) in ("--out", "--labels", "--judge-cache", "--to-quotes")
    and (name, flag) != ("score", "--out")
]


@pytest.mark.parametrize(("command", "flag"), OUTPUTS)
def test_an_output_that_must_be_local_refuses_a_url(command, flag):
    result = cli(command, flag, "s3://me:hush@bucket/x.jsonl?sig=hush")
    refused(result, f"{flag} s3://bucket/x.jsonl: cannot be a URL")
    assert not os.listdir()


def test_python_refuses_it_too():
    for place in ("s3://bucket/x", Path("gs://bucket/x")):
        with pytest.raises(ValueError, match="URL"):
            ragtrace.configure(traces=place)
        with pytest.raises(InputError, match="URL"):
            make_judge("openai:m", dry_run=True, cache=place)
    for place in (Path("s3://bucket/x"), "http://127.0.0.1:9/x", "s3://bucket/x?sig=1"):
        with pytest.raises(InputError, match="URL"):
            evaluate(TRACES, judge="none", out=place)
    assert not os.listdir()


def test_a_url_in_the_environment_is_reported_and_the_app_goes_on():
    done = run_python("import ragtrace; print(ragtrace.request(lambda question: 'a')('q'))", RAGTRACE_TRACES="s3://b/x")
    assert (done.stdout, "URL" in done.stderr, os.listdir()) == ("a\n", True, ["program.py"])


def test_reports_go_to_a_file_url(tmp_path):
    evaluate(TRACES, judge="none", out=f"file://{tmp_path}/new/run", formats="json")
    assert os.listdir("new/run") == ["summary.json"]


class Files(SimpleHTTPRequestHandler):
    def send_head(self):
        return super().send_head() if "Signature=hush" in self.path else self.send_error(403)

    def guess_type(self, path):
        return "application/octet-stream"

    def log_message(self, *arguments):
        pass


def test_a_signed_url_is_read_and_never_shown():
    pytest.importorskip("aiohttp")
    write_lines("t.jsonl", TRACES)
    Path("g.yaml").write_text("- {id: q, question: 'Q?', expected_chunk_ids: [a], colour: red}")
    Path("gate.yaml").write_text("recall@10: 0.5")
    Path("bad.jsonl").write_text('{"query_id": "q"}\nbroken\n')
    with ThreadingHTTPServer(("127.0.0.1", 0), Files) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        url = f"http://me:hush@127.0.0.1:{server.server_port}/{{}}?X-Amz-Credential=hush%2Fa&Signature=hush".format
        inputs = ["--golden", url("g.yaml"), "--gate", url("gate.yaml"), "--baseline", url("bad.jsonl")]
        results = [
            cli("score", url("t.jsonl"), *inputs, "--skip-bad-lines", "--judge", "none", "--verbose"),
            cli("score", url("bad.jsonl")),
            cli("score", url("absent.jsonl")),
            cli("score", url("t.jsonl").replace("Signature", "Expired")),
            cli("score", "t.jsonl", "--gate", url("g.yaml")),
            cli("check", url("g.yaml")),
        ]
        server.shutdown()
    assert [result.exit_code for result in results] == [0, 2, 2, 2, 2, 0], [result.output for result in results]
    written = [path.read_text() for folder in ("ragtrace-report", ".ragtrace/runs") for path in Path(folder).iterdir()]
    assert f"http://127.0.0.1:{server.server_port}/t.jsonl" in Path("ragtrace-report/summary.json").read_text()
    assert [text for text in (*written, *(result.output for result in results)) if "hush" in text] == []
