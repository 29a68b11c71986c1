"""`ragtrace draft`, with the real OpenAI and boto3 clients against a scripted loopback model."""

import contextlib
import json
import re
from collections import Counter
from pathlib import Path

import pytest
from fpdf import FPDF

from ragtrace_evaluator import evaluate
from support import cli, http_server, read_lines, refused, write_lines

OUT = Path("golden.jsonl")
FACT = "The ferry to Arnholm carries 3.5 tonnes of freight on every crossing."
PAGE = f"Dogs must stay on the lower deck at all times. {FACT} Bicycles travel free in winter."
GOOD = {"question": "How much cargo fits on the Arnholm boat?", "answer": "3.5 tonnes", "quotes": [FACT]}


@contextlib.contextmanager
def model(reply):
    """`reply(instructions, message)` gives text or JSON."""
    asked = []

    def respond(request, body):
        sent, is_bedrock = json.loads(body), request.path.endswith("/converse")
        if is_bedrock:
            told = sent["system"][0]["text"], sent["messages"][0]["content"][0]["text"]
        else:
            assert "response_format" not in sent
            told = tuple(message["content"] for message in sent["messages"])
        asked.append(told)
        text = reply(*told) if callable(reply) else reply
        text = text if isinstance(text, str) else json.dumps(text)
        if is_bedrock:
            usage = {"inputTokens": 1000, "outputTokens": 100, "totalTokens": 1100}
            message = {"role": "assistant", "content": [{"text": text}]}
            return 200, {}, {"output": {"message": message}, "stopReason": "end_turn", "usage": usage}
        choice = {"index": 0, "finish_reason": "stop", "message": {"role": "assistant", "content": text}}
        usage = {"prompt_tokens": 1000, "completion_tokens": 100}
        return 200, {}, {"object": "chat.completion", "choices": [choice], "usage": usage}

    with http_server(respond) as url:
        yield ["--model", "openai:writer", "--judge-base-url", url], asked


def one_case(reply, name="ferry.md", content=PAGE):
    if content is not None:
        Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    with model(reply) as (flags, asked):
        return cli("draft", name, "--cases", 1, *flags), read_lines(OUT), asked


def islands(documents=6, sections=4):
    Path("docs").mkdir()
    for d in range(documents):
        parts = (
            f"## Pier {d}{s}\n\nThe ferry from pier {d + 1}{s} carries {d + 5}{s}0 passengers on weekdays."
            for s in range(sections * (5 if d == 0 else 1))
        )
        Path(f"docs/island{d}.md").write_text("\n\n".join(parts))


def able(instructions, message):
    facts = list(re.finditer(r"The ferry from pier (\d+) carries (\d+) passengers on weekdays\.", message))
    if instructions.startswith("Answer"):
        return "Unanswerable."
    piers = " and ".join(fact[1] for fact in facts)
    if "does not answer" in instructions:
        return {"question": f"Who designed the lighthouse near pier {piers}?"}
    answer = " and ".join(fact[2] for fact in facts)
    return {"question": f"How many people fit aboard at {piers}?", "answer": answer, "quotes": [f[0] for f in facts]}


@pytest.mark.parametrize("spec", ["openai:writer", "bedrock:amazon.nova-pro-v1:0"])
def test_three_kinds_of_case_spread_over_the_documents(spec):
    islands()
    with model(able) as (flags, _):
        result = cli("draft", "docs", "--cases", 10, "--judge", spec, *flags[2:])
    cases = read_lines(OUT)
    assert (
        "10 unreviewed cases to golden.jsonl, on 6 documents: 6 single-passage, 2 two-passage, 2 unans" in result.stdout
    )
    assert {(case["reviewed"], case["drafted"]["model"]) for case in cases} == {(False, spec)}
    shapes = Counter((len(c.get("reference_texts", ())), c.get("expected_behavior"), *c["tags"]) for c in cases)
    assert shapes == {(1, None, "single-hop"): 6, (2, None, "multi-hop"): 2, (0, "abstain", "no-answer"): 2}
    assert len({c["drafted"]["sources"][0]["document"] for c in cases if c["tags"] == ["single-hop"]}) == 6
    for case in cases:
        for quote, source in zip(case.get("reference_texts", ()), case["drafted"]["sources"], strict=False):
            assert quote in Path(source["document"]).read_text()


def test_a_rerun_calls_nothing_and_more_cases_leave_reviewed_work_alone():
    islands()
    with model(able) as (flags, asked):
        cli("draft", "docs", "--cases", 5, *flags)
        reviewed = (
            OUT.read_bytes().replace(b'"reviewed": false', b'"reviewed":true').replace(b"How many", b"Say how many")
        )
        OUT.write_bytes(reviewed := b"\xef\xbb\xbf" + reviewed.replace(b"\n", b"\r\n").rstrip())
        OUT.chmod(0o640)
        asked.clear()
        again = cli("draft", "docs", "--cases", 5, *flags, "--judge-cache", "empty.sqlite")
        assert (asked, OUT.read_bytes(), again.exit_code) == ([], reviewed, 0)
        cli("draft", "docs", "--cases", 10, *flags)
    assert OUT.read_bytes().startswith(reviewed)
    assert OUT.stat().st_mode & 0o777 == 0o640
    assert cli("check", OUT).stdout.count("5 cases still unreviewed, of 10") == 1


@pytest.mark.parametrize(
    "reply",
    [
        f"<think>Is {{this}} right?</think>Sure! ```json\n{json.dumps(GOOD)}\n``` Anything else?",
        json.dumps({"questions": [GOOD]}),
        json.dumps([GOOD]),
        repr(GOOD),
        json.dumps(GOOD)[:-1] + ",",
        f'**Question:** {GOOD["question"]}\n**Answer:** 3.5 tonnes\n**Quote:** "{FACT.upper()}"',
        f"Q: {GOOD['question']}\nA: 3.5 tonnes",
        GOOD | {"quotes": "carries 3.5  tonnes of *freight*"},
        lambda instructions, _: "3.5 tonnes" if instructions.startswith("Answer") else GOOD["question"],
        lambda told, _: "3.5 tonnes" if told.startswith("Answer") else "ferry" if "JSON" in told else GOOD["question"],
    ],
)
def test_a_reply_need_not_be_json(reply):
    _, [case], _ = one_case(reply)
    assert (case["question"], case["expected_answer"], case["reference_texts"]) == tuple(GOOD.values())


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"quotes": [FACT.replace("3.5", "35")]}, "its quote is not in the document"),
        ({"quotes": ["5 tonnes of freight on every crossing"]}, "its quote is not in the document"),
        ({"quotes": [FACT.replace("every", "each")]}, "its quote is not in the document"),
        ({"quotes": [FACT, "Cats swim alongside."]}, "its quote is not in the document"),
        ({"quotes": ["Bicycles travel free in winter."]}, "its quote does not hold the answer"),
        ({"answer": "4 tonnes of freight"}, "its quote does not hold the answer"),
        ({"question": "What carries 3.5 tonnes of freight on every crossing?", "answer": "ferry"}, "only echoes"),
        ({"question": "What does the passage say about cargo?"}, "makes no sense without its passage"),
        ({"question": ""}, "the reply holds no question"),
    ],
)
def test_bad_drafts_are_dropped_and_counted(change, reason):
    result, cases, _ = one_case(GOOD | change)
    assert (cases, result.exit_code) == ([], 2)
    assert f"1  {reason}" in result.stdout


def test_a_model_without_quotes_joins_two_questions_and_one_quote_is_no_two_passage_case():
    islands()

    def small(instructions, message):
        pier, count = re.search(r"pier (\d+) carries (\d+)", message).groups()
        return count if instructions.startswith("Answer") else f"How many people fit aboard at {pier}?"

    def lazy(instructions, message):
        return able(instructions, message.partition("Passage 2")[0])

    with model(lazy) as (flags, _):
        assert "3  needs only one of its two" in cli("draft", "docs", "--cases", 5, "--out", "a.jsonl", *flags).stdout
    with model(small) as (flags, _):
        cli("draft", "docs", "--cases", 5, *flags, "--judge-cache", "small.sqlite")
    [case] = [case for case in read_lines(OUT) if case["tags"] == ["multi-hop"]]
    facts = zip(re.findall(r"\d+", case["question"]), case["expected_answer"].split("; "), strict=True)
    quotes = [f"The ferry from pier {pier} carries {count} passengers on weekdays." for pier, count in facts]
    assert case["reference_texts"] == quotes
    assert len(set(quotes)) == 2


def test_a_question_that_the_set_has_in_other_words_is_dropped():
    write_lines("mine.jsonl", [{"id": "a", "question": "How much cargo fits the arnholm boats"}])
    Path("ferry.md").write_text(PAGE)
    with model(GOOD) as (flags, _):
        assert "1  duplicate" in cli("draft", "ferry.md", "--cases", 1, "--golden", "mine.jsonl", *flags).stdout


@pytest.mark.parametrize("question", ["Who designed the Sandvik lighthouse?", "Who drew up the Sandvik lighthouse?"])
def test_a_question_that_another_document_answers_is_not_unanswerable(question):
    islands(sections=1)
    Path("docs/lights.txt").write_text("Ada Berg designed the Sandvik lighthouse, which opened in 1901.")

    def reply(instructions, message):
        if instructions.startswith("Answer"):
            return "Ada Berg" if "Ada Berg" in message and "drew" in message else "unanswerable"
        return {"question": question} if "does not answer" in instructions else able(instructions, message)

    with model(reply) as (flags, _):
        result = cli("draft", "docs", "--cases", 5, *flags)
    assert "3  meant to be unanswerable, but a document may answer it" in result.stdout
    assert [case.get("expected_behavior") for case in read_lines(OUT)] == [None] * 5


def test_a_dry_run_foretells_the_calls_and_a_budget_keeps_what_it_bought():
    islands()
    with model(able) as (flags, asked):
        run = ["draft", "docs", "--cases", 10, "--judge-price", "1,10", *flags]
        foretold = int(re.search(r"get (\d+) calls, for about \$0\.0", cli(*run, "--dry-run").stdout)[1])
        assert (asked, OUT.exists()) == ([], False)
        stopped = cli(*run, "--judge-budget", 0.016)
        assert "budget of $0.016 is used up" in stopped.stderr
        assert 0.002 * len(asked) <= 0.016
        assert 0 < len(read_lines(OUT)) < 10
        cli(*run)
    assert len(read_lines(OUT)) == 10
    assert len(set(asked)) == len(asked)
    assert foretold - 2 <= len(asked) <= foretold


def pdf(*pages):
    document = FPDF()
    document.set_font("helvetica", size=12)
    for text in pages:
        document.add_page()
        document.multi_cell(60, 6, text)
    return bytes(document.output())


HTML = """<!doctype html><meta charset="windows-1252"><title>Menu</title><script>var secret = "<p>tracker</p>"</script>
<header>Log in</header><nav><ul><li>Home<li>Prices</nav><div class="sidebar"><p>Offers</div><h1>Färjan</h1>
<p>Dogs stay below.<p>The <a href="/f">ferry</a> to Arn<b>holm</b> carries 3.5&nbsp;tonnes
of freight on every crossing.<p hidden>Old<footer>Cookies</footer>""".encode("cp1252")


@pytest.mark.parametrize(
    ("name", "content", "place"),
    [
        ("a.html", HTML, {}),
        ("a.pdf", pdf("", PAGE), {"page": 2}),
        ("a.txt", PAGE.replace(" of ", "\r\nof ").encode("utf-16"), {}),
        ("a.md", f"---\ntitle: secret\n---\n# Färjan\n<!-- Old -->\n{PAGE}", {}),
    ],
    ids=["html", "pdf", "txt", "md"],
)
def test_a_quote_is_found_again_in_an_apps_chunks(name, content, place):
    _, [case], asked = one_case(GOOD, name, content)
    assert (case["reference_texts"], case["drafted"]["sources"]) == ([FACT], [{"document": name, **place}])
    assert not re.search("secret|tracker|Log in|Home|Offers|Cookies|Old|Menu", asked[0][1])
    assert ("Färjan" in asked[0][1]) == (name in ("a.html", "a.md"))
    chunks = [{"chunk_id": f"c{at}", "text": PAGE[at : at + 70], "source": name} for at in (0, 70, 140)]
    for retrieved, recall in ((chunks, 1), (chunks[2:], 0)):
        evaluation = evaluate([{"query_id": case["id"], "retrieved_chunks": retrieved}], golden=OUT)
        assert evaluation.metrics()["recall@10"] == recall
        assert not [text for text in evaluation.summary.warnings if "is not read" in text]


def test_a_quote_leaves_out_a_links_address():
    _, [case], _ = one_case(GOOD | {"quotes": []}, content=PAGE.replace("ferry", "[ferry](https://example.org/boats)"))
    assert case["reference_texts"] == [FACT.removeprefix("The ferry ")]


def test_a_corpus_gives_current_chunks_and_a_user_who_may_read_them():
    old = {"chunk_id": "old", "text": PAGE.replace("3.5", "2"), "current": False}
    write_lines("c.jsonl", [old, {"chunk_id": "ferry#1", "text": PAGE, "tenant_id": "t", "acl_roles": ["crew"]}])
    _, [case], asked = one_case(GOOD, "c.jsonl", None)
    assert (case["user_context"], len(asked)) == ({"tenant_id": "t", "roles": ["crew"]}, 1)
    assert "0 errors" in cli("check", OUT, "--corpus", "c.jsonl").stdout


def test_bad_input_is_named():
    Path("docs").mkdir()
    refused(cli("draft", "docs"), "docs", "empty")
    for name, content in {"a.md": PAGE.encode(), "b.pdf": b"%PDF-1.4 no", "c.docx": b"PK", "d.pdf": pdf("")}.items():
        Path("docs", name).write_bytes(content)
    refused(cli("draft", "docs"), "needs --model")
    refused(cli("draft", "docs", "--model", "local"), "openai:MODEL")
    with model(GOOD) as (flags, asked):
        refused(cli("draft", "docs/c.docx", *flags), "c.docx", "PDF")
        refused(cli("draft", "docs/b.pdf", *flags), "b.pdf", "cannot be read")
        refused(cli("draft", "docs", "--out", "g.csv", *flags), ".jsonl")
        Path("wide.jsonl").write_text('{"id": "a"}', "utf-16")
        refused(cli("draft", "docs", "--out", "wide.jsonl", *flags), "UTF-8")
        assert asked == []
        result = cli("draft", "docs", "--cases", 1, *flags)
    assert len(read_lines(OUT)) == 1
    assert all(told in result.stderr for told in ("left out docs/b.pdf", "1 .docx file", "such as docs/d.pdf"))


def request(question, answer=FACT, **more):
    return {"question": question, "answer": answer, "context_chunks": [{"chunk_id": "c", "text": PAGE}], **more}


def test_traces_give_the_frequent_and_the_failing_first_and_quotes_only_for_supported_answers():
    rows = [request(f"Is locker {n} on the upper deck free?") for n in range(30)]
    rows += [request("How much freight goes to Arnholm?", "The ferry to Arnholm carries 3.5 tonnes of freight.")] * 4
    rows += [request("how much freight goes to arnholm, please"), request("Which dogs may board?"), request(None)]
    rows += [request("What does a cabin cost?", "A cabin costs 900 crowns with breakfast in Paris.")]
    rows += [request("Who is the captain?", "I don't know.")]
    write_lines("t.jsonl", [row | {"trace_id": f"t{n}"} for n, row in enumerate(rows)])
    result = cli("draft", "t.jsonl", "--cases", 5)
    cases = read_lines(OUT)
    assert (cases[0]["times_seen"], cases[0]["reference_texts"], cases[0]["expected_answer"]) == (4, [FACT], None)
    assert {(case["question"], "reference_texts" in case) for case in cases[1:3]} == {
        ("What does a cabin cost?", False),
        ("Who is the captain?", False),
    }
    assert sorted(case["question"][:5] for case in cases[3:]) == ["Is lo", "Which"]
    assert all(told in result.stdout for told in ("favour the retriever", "1 duplicate", "1 request with no usable"))
    cases[1]["question"] = "Reworded in review?"
    write_lines(OUT, cases)
    cli("draft", "t.jsonl", "--cases", 5)
    cli("promote", "t.jsonl", "--out", OUT)
    assert read_lines(OUT) == cases


def test_score_counts_unreviewed_cases_once_whatever_the_runs():
    flags = [False, "FALSE", True, None]
    write_lines(OUT, [{"id": n, "question": f"{n}?", "reviewed": flag} for n, flag in enumerate(flags)])
    write_lines("t.jsonl", [request("?", query_id=n, config_id=name) for n in (0, 0, 2) for name in "ab"])
    result = cli("score", "t.jsonl", "--golden", OUT, "--out", "report")
    assert result.output.count("unreviewed") == result.output.count("2 golden cases still unreviewed, of 4") == 1
    assert json.loads(Path("report/summary.json").read_text())["unreviewed_cases"] == 2
