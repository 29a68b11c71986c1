"""The list of requests and the page of one, from a real server."""

import contextlib
import html
import re
import subprocess
import sys
import time
from pathlib import Path
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import urlopen

import pytest

from support import running, wait_for, write_lines

HOSTILE = '"><img src=x onerror=alert(1)>{{7*7}}'
START = 1_700_000_000


def trace(n, **more):
    return {
        "trace_id": f"trace-{n}",
        "timestamp": START + 60 * n,
        "config_id": "ab"[n % 2],
        "session_id": n // 10,
        "tags": ["third"] * (n % 3 == 0),
        "question": f"Question {n}?",
        "context_chunks": [{"chunk_id": "c", "text": "Staff get leave."}],
        "answer": "Staff get leave.",
        **more,
    }


@contextlib.contextmanager
def workbench():
    command = [sys.executable, "-m", "ragtrace_evaluator", "ui", "--port", "0", "--no-open"]
    with running(command, stdout=subprocess.PIPE) as process:
        address = re.search(r"http://[^/]+", process.stdout.readline())[0]

        def get(path="/", **query):
            with urlopen(address + path + f"?{urlencode(query)}" * bool(query)) as response:
                return response.read().decode()

        yield get


def questions(page):
    return [html.unescape(text) for text in re.findall(r'<b class="clip[^>]*>(.*?)</b>', page)]


def settled(get, total):
    return wait_for(lambda: f'id="total">{total:,}<' in (page := get()) and "Live" in page and page)


def written(name, rows):
    Path("traces").mkdir(exist_ok=True)
    write_lines(f"traces/{name}", rows)


def test_the_list_filters_pages_and_follows_its_files():
    with workbench() as get:
        wait_for(lambda: "No requests yet" in get())
        odd = {7: {"status": "error"}, 8: {"answer": "Mars has 员工假期."}, 119: {"timestamp": time.time()}}
        written("a.jsonl", [trace(n, **odd.get(n, {})) for n in range(120)])
        written("ratings.jsonl", [{"trace_id": "trace-4", "rating": "down"}])
        page = settled(get, 120)
        wait_for(lambda: questions(get(feedback="down")))
        for query, numbers in [
            ({"outcome": "", "q": "", "page": "x"}, range(119, 69, -1)),
            ({"page": 3}, range(19, -1, -1)),
            ({"outcome": "failed"}, [7]),
            ({"stage": "error"}, [7]),
            ({"feedback": "down"}, [4]),
            ({"config": "b", "tag": "third", "session": 2}, [27, 21]),
            ({"q": "mar"}, [8]),
            ({"q": "假期"}, [8]),
            ({"q": "question 117"}, [117]),
            ({"q": "trace-33"}, [33]),
            ({"q": '" OR *'}, []),
            ({"since": "1h"}, [119]),
            ({"since": "2023-11-14T22:14:20Z", "until": START + 180}, [2, 1]),
        ]:
            assert questions(get(**query)) == [f"Question {n}?" for n in numbers], query
        bars = [html.unescape(link) for link in re.findall(r'href="(/\?since=[^"]+)"', page)]
        assert [re.search(r'id="total">(\d+)', get(link))[1] for link in bars] == ["119", "1"]
        with pytest.raises(HTTPError, match="400"):
            get(since="yesterday")

        wait_for(lambda: get(seen=re.search(r'data-version="(.*?)"', get())[1]) == "")
        with open("traces/a.jsonl", "a") as file:
            file.write('{"broken\n')
        wait_for(lambda: "a.jsonl, line 121" in get())
        Path("traces/a.jsonl").unlink()
        wait_for(lambda: "No requests yet" in get())


def test_lines_without_a_timestamp_are_listed_last_first_however_large_the_file():
    written(
        "a.jsonl",
        [{"query_id": n, "question": f"Question {n}?", "attributes": {"pad": "x" * 20_000}} for n in range(60)],
    )
    with workbench() as get:
        assert questions(settled(get, 60)) == [f"Question {n}?" for n in range(59, 9, -1)]


def test_a_request_stands_beside_its_like_in_another_config_and_text_stays_text():
    tenant = {"question": HOSTILE, "user_context": {"tenant_id": "x"}}
    every_field = {
        "answer": f"Staff get leave. {HOSTILE}",
        "history": [{"role": "user", "content": HOSTILE}],
        "context_chunks": [{"chunk_id": HOSTILE, "text": f"Staff get leave. {HOSTILE}", "source": HOSTILE}],
        "steps": [{"stage": HOSTILE, "start": 0, "duration": 5, "tokens": {"prompt": 1200}, "cost_usd": 0.0042}],
        "feedback": {"trace_id": "trace-0", "rating": "down", "comment": HOSTILE},
        "tags": [HOSTILE],
        "session_id": {"odd": HOSTILE},
    }
    written(
        "a.jsonl",
        [
            trace(0, **tenant, **every_field),
            trace(1, question=HOSTILE, answer="For another tenant."),
            trace(9, **tenant, history=every_field["history"], answer="For the same one."),
            trace(5, config_id=HOSTILE, question=HOSTILE, timestamp=9e10),
            {"trace_id": "bare"},
        ],
    )
    with workbench() as get:
        listing = settled(get, 5)
        pages = [get(link) for link in re.findall(r"/requests/\w+", listing)]
        assert len(pages) == 5 and not any("<img src=x" in page for page in (listing, *pages))
        link = re.search(r"/requests/(\w+)", get(q="trace-0"))
        page = get(link[0])
        assert "For the same one." in page and "For another tenant." not in page and "Asked " not in page
        assert "1,200 in · $0.004200" in page and "thumbs down" in page and f"/review?request={link[1]}" in page
        assert "with another user context" in get(link[0], beside=HOSTILE)
        assert get(link[0], beside="").count("data-request") == 1
        assert len(questions(get(html.unescape(re.search(r'"(/\?session=.*?)"', page)[1])))) == 1
        with pytest.raises(HTTPError, match="404"):
            get("/requests/0123456789abcdef")
