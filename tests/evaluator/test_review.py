"""Review over HTTP, against a real `ragtrace ui`. What counts is what is then in the files."""

import contextlib
import html
import json
import re
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import pytest

from ragtrace_evaluator import evaluate
from ragtrace_evaluator.golden import rowfile
from support import cli, read_lines, refused, running, wait_for, write_lines

GOLDEN, LABELS = Path("golden.jsonl"), Path("labels.jsonl")


def trace(n, **more):
    """Every fourth answer gives another number than its context."""
    text = f"Pier {n} has {n + 10} cranes in service. Ships dock there at dawn."
    chunks = [{"chunk_id": f"pier{n}:1", "text": text}]
    answer = f"Pier {n} has {n + (10 if n % 4 else 500)} cranes in service."
    asked = {"trace_id": f"t{n}", "question": f"How many cranes has pier {n}?", "answer": answer}
    return {"schema_version": 1, **asked, "retrieved_chunks": chunks, "context_chunks": chunks, **more}


class Tab:
    def __init__(self, client, process):
        self.client, self.process = client, process

    def open(self, **query):
        def loaded():
            text = self.client.get("/review", params=query).text
            return not re.search("data-waiting|Indexing goes on|not read yet", text) and text

        text = wait_for(loaded)
        assert '<div id="review"' in text, text
        opening = re.search(r'<div id="review"[^>]*>', text)[0]
        return {key: html.unescape(value) for key, value in re.findall(r'data-([\w-]+)="([^"]*)"', opening)} | {
            "text": html.unescape(text)
        }

    def press(self, page, action, status=200, **more):
        version = page["label-version" if action in ("good", "bad") else "case-version"]
        where = {"request": page["subject"], "case": page["case"], "queue": page["queue"], "metric": page["metric"]}
        return self.post(status, action=action, version=version, **where, **more)

    def post(self, status=200, **body):
        response = self.client.post("/review/save", json=body)
        assert response.status_code == status, response.text
        return response.json()


@contextlib.contextmanager
def workbench(*flags, traces="traces.jsonl"):
    command = [sys.executable, "-m", "ragtrace_evaluator", "ui", traces, "--port", 0, "--no-open", *flags]
    with running(command, stdout=subprocess.PIPE) as process:
        address = re.search(r"http://\S+", process.stdout.readline())[0]
        with httpx.Client(base_url=address, trust_env=False, timeout=60) as client:
            yield Tab(client, process)


def test_edits_keep_every_other_byte_merge_across_rows_and_undo_to_the_start():
    write_lines("traces.jsonl", [trace(n, query_id=f"q{n}") for n in (1, 2, 3)])
    first = b'\xef\xbb\xbf{ "id":"q1",   "question":"caf\\u00e9?" }\r\n\r\n'
    second = b'{"owner": {"a":1.10,"n":9007199254740993}, "qid": "q2", "ground_truth": "old", "z": 1}\r\n'
    GOLDEN.write_bytes(start := first + second + b'{"id": "q3", "expected_chunk_ids": ["pier3:1"]}')
    GOLDEN.chmod(0o640)
    with workbench("--golden", GOLDEN) as tab:
        other_tab, stale = tab.open(case="q3"), tab.open(case="q2")
        steps = [tab.press(stale, "answer", texts=["12"])]
        assert GOLDEN.read_bytes() == start.replace(b'"old"', b'"12"')
        assert "changed elsewhere" in tab.press(stale, "answer", 409, texts=["13"])["error"]
        steps.append(tab.press(other_tab, "unanswerable"))
        steps.append(tab.press(tab.open(case="q2"), "quote", selected=[["pier2:1", "ier 2 has 12\ncranes in serv"]]))
        steps.append(tab.press(tab.open(case="q2"), "quote", selected=[["pier2:1", "dawn"]]))
        tab.press(tab.open(case="q2"), "quote", 400, selected=[["pier2:1", "words that it never had"]])
        two, three = map(json.loads, GOLDEN.read_bytes().removeprefix(first).splitlines())
        assert two["reference_texts"] == ["Pier 2 has 12 cranes in service", "Ships dock there at dawn."]
        assert three == {"id": "q3", "expected_chunk_ids": [], "expected_behavior": "abstain"}
        assert "100% arrived" in tab.open(case="q2")["text"]
        for step in reversed(steps):
            tab.post(action="undo", version=step["undo"])
        assert (GOLDEN.read_bytes(), GOLDEN.stat().st_mode & 0o777) == (start, 0o640)

        page = tab.open(case="q2")
        step = tab.press(page, "answer", texts=["12"])
        page = tab.open(case="q2")
        GOLDEN.write_bytes(outside := start.replace(b'"old"', b'"by hand"'))
        tab.press(page, "unanswerable", 409)
        tab.post(409, action="undo", version=step["undo"])
        GOLDEN.write_bytes(broken := outside + b'\n{"id": ')
        assert "line 5" in tab.press(page, "unanswerable", 400)["error"]
        assert GOLDEN.read_bytes() == broken
    assert not list(Path().glob(".*.tmp"))


def test_an_editor_that_saves_in_the_midst_of_a_write_keeps_its_edit():
    GOLDEN.write_bytes(b'{"id": "a"}\n{"id": "b"}\n')

    def decide(content):
        if b"hand" not in content:
            GOLDEN.write_bytes(b'{"id": "a", "by": "hand"}\n{"id": "b"}\n')
        return rowfile.Change(GOLDEN, b'{"id": "b"}', b'{"id": "b", "by": "key"}')

    rowfile.edit(GOLDEN, decide)
    assert [row["by"] for row in read_lines(GOLDEN)] == ["hand", "key"]


def test_a_spreadsheet_is_left_alone_and_its_copy_is_scored():
    write_lines("traces.jsonl", [trace(1), trace(2)])
    sheet = "Frage,answer,tags,team\nHow many cranes has pier 1?,11,a|b,ops\nHow many cranes has pier 2?,99,,\n"
    Path("cases.csv").write_text(sheet)
    with workbench("--golden", "cases.csv", "--column", "question=Frage") as tab:
        page = tab.open(case="2")
        assert "cases.csv is never rewritten" in page["text"]
        assert "cases.reviewed.jsonl" in tab.press(page, "answer", texts=["twelve cranes"])["told"]
        assert re.search(r"<h4>Expected</h4>\s*<p[^>]*>twelve cranes", tab.open(request=page["subject"])["text"])
    assert Path("cases.csv").read_text() == sheet
    copied = evaluate("traces.jsonl", golden="cases.reviewed.jsonl", columns={"question": "Frage"}).cases()
    found = [(case.expected_answer, case.tags, case.metadata) for case in copied]
    assert found[0] == ("11", ("a", "b"), {"team": "ops"})
    assert found[1][0] == "twelve cranes"
    assert "the edits are in" in cli("check", "cases.csv", "--column", "question=Frage").output


def test_without_a_golden_set_one_is_started_and_is_not_taken_for_traces():
    write_lines("traces.jsonl", [trace(1, user_context={"roles": ["crew"], "user_id": "u7"})])
    fees = {"chunk_id": "fees:1", "text": "Mooring costs 40 euros a night. <b>Pay</b> ashore."}
    write_lines("corpus.json", [fees, *trace(1)["context_chunks"]])
    with workbench("--corpus", "corpus.json", traces=".") as tab:
        page = tab.open()
        assert "golden.jsonl in the working folder" in page["text"]
        found = tab.client.get("/review/passages", params={"request": page["subject"], "q": "mooring"}).text
        assert "40 euros" in found
        assert "<b>" not in found
        tab.press(page, "quote", selected=[["fees:1", "Mooring costs 40 euros a night."]])
        tab.press(page, "answer", 409, texts=["a second case for one question"])
        tab.press(page, "bad")
        assert "Every request of this queue has its label" in tab.open()["text"]
    [case] = read_lines(GOLDEN)
    assert case["user_context"] == {"roles": ["crew"]}
    [scored] = evaluate("traces.jsonl", golden=GOLDEN, corpus="corpus.json").cases()
    assert scored.first_failed_stage == "retrieval"


def test_a_rejected_draft_is_not_scored_and_does_not_come_back():
    write_lines("traces.jsonl", [trace(4), trace(8)])
    cli("promote", "traces.jsonl", "--out", GOLDEN)
    with workbench("--golden", GOLDEN) as tab:
        tab.press(tab.open(queue="drafts"), "reject")
        step = tab.press(tab.open(queue="drafts"), "reject")
        text = tab.open(queue="drafts")["text"]
        assert "No drafts" in text
        assert "no golden cases" not in text
        assert "Added 0" in cli("promote", "traces.jsonl", "--out", GOLDEN).output
        tab.post(action="undo", version=step["undo"])
        page = tab.open(queue="drafts")
        assert "508 cranes" in page["text"]
        tab.press(page, "accept")
    assert [(row["reviewed"], "unreviewed" in row["tags"]) for row in read_lines(GOLDEN)] == [
        ("rejected", True),
        (True, False),
    ]
    assert "Added 0" in cli("draft", "traces.jsonl", "--golden", GOLDEN, "--out", "more.jsonl").output
    assert [case.trace_id for case in evaluate("traces.jsonl", golden=GOLDEN).cases() if case.labelled] == ["t8"]


def corrected(labels, *flags):
    told = cli("calibrate", labels, *flags).output
    [config] = evaluate("traces.jsonl", calibration="calibration.json").summary.configs.values()
    return config.judge.corrected.get("hallucination_rate"), told


def test_only_the_random_queue_is_blind_and_only_it_corrects_the_rate():
    write_lines("traces.jsonl", map(trace, range(1, 25)))
    with workbench() as tab:
        for action in ("good", "good", "good", "bad"):  # against the judge, thrice
            page = tab.open()
            assert 'class="diagnosis flagged"' in page["text"]
            tab.press(page, action)
        assert "1 of 4</b> picked" in tab.open()["text"]
        rate, told = corrected(LABELS)
        assert rate is None
        assert "kept out of the bias correction, so there is none" in told

        chosen = tab.open(request=page["subject"], queue="random", metric="context_sufficiency")
        tab.press(chosen | {"queue": "random"}, "good")
        assert read_lines(LABELS)[-1]["picked"] is True

        for _ in range(12):
            page = tab.open(queue="random")
            assert not re.search(r'class="diagnosis|data-claims|contradicted', page["text"])
            tab.press(page, "bad" if re.search(r"has 5\d\d cranes", page["text"]) else "good")
        text = tab.open(queue="random")["text"]
        assert "12 of 12</b> random" in text
        assert "anywhere from 74% to 100%" in text
        seen = tab.open(request=page["subject"])
        assert 'class="diagnosis' in seen["text"]
        tab.press(seen, "bad" if re.search(r"has 5\d\d cranes", page["text"]) else "good")
    drawn = [row for row in read_lines(LABELS) if not row["picked"]]
    assert len(drawn) == 12
    rate, told = corrected(LABELS)
    assert "rests on the 12 drawn at random" in told
    assert "left out 1 about context_sufficiency" in told
    assert rate.value == 6 / 24
    assert rate == corrected("calibration.json")[0] == corrected(write_lines("drawn.jsonl", drawn))[0]
    refused(cli("calibrate", LABELS, "--metric", "answer_correctness"), "no labels about answer_correctness")


def test_two_workbenches_write_one_file_and_kill_9_loses_no_saved_label():
    write_lines("traces.jsonl", map(trace, range(1, 61)))
    saved, enough = [], threading.Event()

    def label(tab, pages):
        with contextlib.suppress(httpx.TransportError):
            for page in pages:
                tab.press(page, "good")
                saved.append(page["subject"])
                if len(saved) >= 30:
                    enough.set()

    with workbench() as one, workbench() as two, ThreadPoolExecutor(4) as pool:
        two.open(queue="random")
        one.open(queue="random")
        pages = [one.open(skip=n) for n in range(60)]
        work = [pool.submit(label, tab, pages[n::4]) for n, tab in enumerate((one, two, one, two))]
        assert enough.wait(60)
        for tab in (one, two):
            tab.process.send_signal(signal.SIGKILL)
        for done in work:
            done.result()
    kept = [row["request"] for row in read_lines(LABELS)]
    assert set(saved) <= set(kept)
    assert len(set(kept)) == len(kept)
    with workbench() as tab:
        tab.press(tab.open(queue="random"), "bad")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--labels", "labels.csv"], "must be a local .jsonl file"),
        (["--labels", "golden.jsonl"], "is the golden set"),
        (["--golden", "typo.xlsx"], "no such file"),
    ],
)
def test_files_that_cannot_take_the_writes_are_refused_at_the_start(flags, words):
    refused(cli("ui", "--no-open", "--port", 0, *flags), words)


def test_the_labels_in_a_table_of_results_outlive_the_first_edit():
    Path("results.csv").write_text(
        "question,answer,reference\nWho moors here?,Ferries,Ferries\nWhen?,At noon,At dawn\n"
    )
    with workbench(traces="results.csv") as tab:
        tab.open()
        tab.press(tab.open(case="2"), "answer", texts=["At dusk"])
    assert [case.expected_answer for case in evaluate("results.csv", golden=GOLDEN).cases()] == ["Ferries", "At dusk"]
