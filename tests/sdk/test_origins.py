import json
from types import SimpleNamespace

import pytest
from opentelemetry.sdk.trace import TracerProvider

import ragtrace
from ragtrace_exporters import TraceExporter
from support import read_lines

HITS = [{"id": name, "text": f"The text of {name}."} for name in "abc"]


def retrieved(lines, *hits):
    with ragtrace.request(question="q"):
        ragtrace.retrieve(lambda: list(hits))()
    return lines()[0]["retrieved_chunks"]


def origin(chunk):
    return tuple(chunk.get(key) for key in ("source", "page", "section"))


@pytest.mark.parametrize(
    ("metadata", "expected"),
    [
        ({"source": "data/guide.pdf", "page": 0}, ("data/guide.pdf", 0, None)),
        ({"file_name": "g.pdf", "file_path": "/d/g.pdf", "page_label": "iv"}, ("/d/g.pdf", "iv", None)),
        ({"source": "wiki", "url": "https://x.example/a?id=7"}, ("https://x.example/a?id=7", None, None)),
        ({"source": "a.md", "Header 1": "Ferry", "Header 2": "Fares"}, ("a.md", None, "Ferry > Fares")),
        ({"source": {"kind": "web"}, "page": float("nan")}, (None, None, None)),
        ({"url": "https://me:pw@x.example/a.pdf?X-Amz-Signature=1&Expires=2"}, ("https://x.example/a.pdf", None, None)),
    ],
)
def test_a_chunk_says_where_it_is_from(lines, metadata, expected):
    document = SimpleNamespace(id="a", page_content="Some text.", metadata=metadata)
    chunks = retrieved(lines, document, {"id": "b", **metadata})
    assert [origin(chunk) for chunk in chunks] == [expected, expected]


def test_ids_keeps_a_file_name_and_no_prose(traced):
    plain = {"id": "a", "source": "https://x.example/s?q=PRIVATE&page=2", "page": 3, "section": "PRIVATE"}
    chunks = retrieved(traced(capture="ids"), plain, {"id": "b", "source": "A PRIVATE letter"})
    assert [origin(chunk) for chunk in chunks] == [("https://x.example/s?page=2", 3, None), (None, None, None)]


def test_the_mask_covers_origins_and_says_so(traced):
    lines = traced(capture="all", mask=lambda text: text.replace("PRIVATE", "x"))
    [chunk] = retrieved(lines, {"id": "a", "text": "PRIVATE text", "source": "PRIVATE.md", "section": "PRIVATE"})
    assert (chunk["text"], origin(chunk)) == ("x text", ("x.md", None, "x"))
    assert "document label" in json.dumps(lines()[0]["warnings"])


@pytest.mark.parametrize("provider", [None, TracerProvider])
def test_all_keeps_the_text_of_every_retrieved_chunk(traced, monkeypatch, provider):
    monkeypatch.setenv("RAGTRACE_CAPTURE", "all")
    lines = traced(tracer_provider=provider and provider())
    with ragtrace.request(question="q"):
        ragtrace.retrieve(lambda: HITS)()
        ragtrace.rerank(lambda: HITS[1::-1])()
        ragtrace.build_context(lambda: ["b"])()
    [line] = lines()
    assert [chunk["text"] for chunk in line["retrieved_chunks"]] == [hit["text"] for hit in HITS]
    assert [chunk.get("text") for chunk in line["reranked_chunks"]] == [None, None]
    assert line["context_chunks"][0]["text"] == "The text of b."


def test_another_instrumentors_documents_keep_their_origin_and_text(tmp_path):
    provider = TracerProvider()
    provider.add_span_processor(TraceExporter(tmp_path / "out", capture="all"))
    document = {"id": "a", "content": "Some text.", "metadata": json.dumps({"file_name": "g.pdf", "page_number": 4})}
    attributes = {f"retrieval.documents.0.document.{key}": value for key, value in document.items()}
    attributes |= {"openinference.span.kind": "RETRIEVER", "input.value": "q"}
    provider.get_tracer("other").start_span("search", attributes=attributes).end()
    provider.shutdown()
    [chunk] = read_lines(tmp_path / "out")[0]["retrieved_chunks"]
    assert (chunk["text"], origin(chunk)) == ("Some text.", ("g.pdf", 4, None))
