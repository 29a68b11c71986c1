from pathlib import Path

from support import cli, http_server, read_lines, write_lines


def test_an_http_reply_keeps_the_text_and_origin_of_what_was_retrieved():
    hits = [{"id": "a", "page_content": "The ferry leaves at seven.", "metadata": {"source": "ferry.pdf", "page": 2}}]
    golden = write_lines("golden.jsonl", [{"question": "When?"}])
    with http_server(lambda request, body: (200, {}, {"answer": "Seven.", "retrieved_chunks": hits})) as url:
        result = cli("replay", url, "--golden", golden, "--config-id", "v1", "--out", "out.jsonl")
    assert result.exit_code == 0, result.output
    [chunk] = read_lines(Path("out.jsonl"))[0]["retrieved_chunks"]
    assert (chunk["text"], chunk["source"], chunk["page"]) == ("The ferry leaves at seven.", "ferry.pdf", 2)
