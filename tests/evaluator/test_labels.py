"""Chunks, documents and quotes as labels, and citations that name a source."""

import json
import math
import random

import pytest

from ragtrace_evaluator import evaluate
from support import cli, shared, write_lines

FERRY = "The island ferry leaves at seven on weekdays and returns at six."
FARES = "Children under twelve travel for half of the adult fare."
DOGS = "Dogs must stay on the lower deck during the crossing."
BIKES = "Bicycles are carried free when there is room in the hold."


def scored(labels, chunks, corpus=None, **trace):
    chunks = [
        {"chunk_id": f"c{n}", "text": chunk} if isinstance(chunk, str) else chunk for n, chunk in enumerate(chunks)
    ]
    line = {"query_id": "q", "retrieved_chunks": chunks, "context_chunks": chunks} | trace
    evaluation = evaluate([line], golden=[{"id": "q", **labels}], corpus=corpus, metrics=["all", "map"])
    return next(evaluation.cases()), " ".join(evaluation.summary.warnings)


@pytest.mark.parametrize(
    ("quote", "chunks", "share"),
    [
        (FERRY, [f"Timetable. {FERRY.upper()} More."], 1),
        (FERRY, ["The island fer", "ry leaves at seven on weekdays and re", "turns at six. Next."], 1),
        (FERRY, ["Welcome. The island ferry leaves at seven", "on weekdays and returns at six. Next."], 1),
        (FERRY, ["Welcome. The island ferry leaves at seven"] * 2, 27 / 52),
        (FERRY, ["source: ferry.md\non weekdays and returns at six. Next."], 25 / 52),
        (FERRY, [FERRY.replace("weekdays", "week-\ndays").replace("returns", "retuns")], 1),
        (f"{FERRY} ... {DOGS}", [f"{FERRY} {FARES} {DOGS}"], 1),
        (FERRY, [FERRY.replace("island ferry", "airport bus")], 0),
        (FERRY, [FERRY.replace("six", "ten")], 0),
        (f"{FERRY} {DOGS}", [f"{FERRY.replace('island', 'river')} {DOGS}"], 0),
        (DOGS, [DOGS.replace("must", "must not")], 0),
        ("24 days", ["You get 124 days."], 0),
        ("The fine for a lost ticket is 3.5 coins", ["The fine for a lost ticket is 35 coins."], 0),
        ("渡轮每个工作日七点出发。", ["时刻表：渡轮每个工作日七点出发。其他"], 1),
    ],
)
def test_a_quote_earns_the_share_that_the_chunks_cover(quote, chunks, share):
    case, _ = scored({"reference_texts": [quote]}, chunks)
    assert case.metrics["context_recall"] == case.metrics["recall@5"] == pytest.approx(share, abs=0.01)
    assert case.first_failed_stage == ("pass" if share > 0.75 else "retrieval")


@pytest.mark.parametrize("overlap", [0, 0.2])
@pytest.mark.parametrize("size", [80, 300, 2000])
def test_context_recall_agrees_with_character_offsets(size, overlap):
    folder, rng, step = shared("data/excerpts"), random.Random(size), int(size * (1 - overlap))
    texts = {name: (folder / name).read_text("utf-8") for name in ("finance.md", "pubmed.md")}
    golden, traces, truths = [], [], []
    for n, row in enumerate(map(json.loads, (folder / "questions.jsonl").read_text("utf-8").splitlines())):
        spans = [range(excerpt["start_index"], excerpt["end_index"]) for excerpt in row["excerpts"]]
        near = {at * step for span in spans for at in range(span.start // step - 2, span.stop // step + 2)}
        starts = [start for start in sorted(near) if start >= 0 and rng.random() < 0.5]
        seen = {place for start in starts for place in range(start, start + size)}
        truths.append(sum(len(seen.intersection(span)) / len(span) for span in spans) / len(spans))
        golden.append({"id": n, "reference_texts": [excerpt["content"] for excerpt in row["excerpts"]]})
        chunks = [{"chunk_id": at, "text": texts[row["document"]][at : at + size]} for at in starts]
        traces.append({"query_id": n, "context_chunks": chunks})
    found = evaluate(traces, golden=golden, metrics="context_recall").metrics()["context_recall"]
    print(f"{size} characters, overlap {overlap}: {found:.3f} against {sum(truths) / len(truths):.3f}")
    assert found == pytest.approx(sum(truths) / len(truths), abs=0.03)


def test_each_quote_counts_and_one_chunk_may_hold_several():
    case, _ = scored({"reference_texts": [FERRY, FARES, DOGS]}, [BIKES, f"{FERRY} {FARES}"])
    ndcg = (2 / math.log2(3)) / (2 + 1 / math.log2(3))
    expected = {"recall@5": 2 / 3, "mrr@5": 0.5, "precision@5": 0.2, "ndcg@5": ndcg, "map": 1 / 3}
    assert {name: case.metrics[name] for name in expected} == pytest.approx(expected)
    assert DOGS in case.evidence


def test_the_chunks_of_a_long_reference_are_all_relevant():
    case, _ = scored({"reference_texts": [" ".join([FERRY, FARES, DOGS, BIKES])]}, [DOGS, FERRY, FARES])
    assert (case.metrics["context_precision"], case.metrics["precision@5"], case.outcome) == (1, 0.6, "passed")


def test_with_only_the_contexts_text_the_ranking_is_unknown_and_no_earlier_stage_is_blamed():
    case, warned = scored({"reference_texts": [FERRY]}, [DOGS], retrieved_chunks=["c0", "c1"])
    assert (case.metrics["context_recall"], case.metrics["recall@5"], case.root_cause) == (0, None, None)
    assert "capture='all'" in warned


@pytest.mark.parametrize(
    ("label", "chunk", "recall"),
    [
        ("ferry.md", {"chunk_id": "ferry.md#2"}, 1),
        ("ferry.md", {"chunk_id": "ferry.md_chunk_2"}, 1),
        ("Ferry.MD", {"chunk_id": 7, "source": "C:\\docs\\ferry.md"}, 1),
        ("ferry", {"chunk_id": 7, "document_id": "data/ferry.pdf"}, 1),
        ("data/ferry.md", {"chunk_id": 7, "document_id": "ferry.md"}, 1),
        ("example.org/our ferry", {"chunk_id": 7, "source": "https://www.example.org/our%20ferry/"}, 1),
        ("ferry.md", {"chunk_id": "car-ferry.md#2"}, 0),
        ("ferry.md", {"chunk_id": "ferry.pdf#2"}, 0),
        ("2025/ferry.md", {"chunk_id": "ferry.md#2", "source": "2024/ferry.md"}, 0),
        ("https://example.org/page?id=1", {"chunk_id": 7, "source": "https://example.org/page?id=2"}, 0),
        ("ferry.pdf#page=2", {"chunk_id": 7, "source": "ferry.pdf", "page": 2}, 1),
        ({"document": "ferry.pdf", "page": 3}, {"chunk_id": 7, "source": "ferry.pdf", "page": 2}, 0),
        ({"document": "ferry.pdf", "page": 3}, {"chunk_id": 7, "source": "ferry.pdf"}, None),
        ("ferry.md#dogs", {"chunk_id": 7, "source": "ferry.md", "section": "On board > Dogs"}, 1),
        ("ferry.md#dogs", {"chunk_id": 7, "source": "ferry.md", "section": "Fares"}, 0),
        ("ferry.md", {"chunk_id": "7c9e6679-7425-40de-944b-e07fc1f90ae7"}, None),
    ],
)
def test_a_document_is_found_by_its_name(label, chunk, recall):
    case, _ = scored({"expected_documents": [label]}, [chunk])
    assert case.metrics["recall@5"] == case.metrics["context_recall"] == recall
    assert case.outcome == {1: "passed", 0: "failed", None: "unchecked"}[recall]


@pytest.mark.parametrize("key", ["expected_documents", "expected_chunk_ids"])
def test_a_document_counts_once_at_its_first_place(key):
    chunks = [{"chunk_id": name} for name in ("bus.md#1", "ferry.md#1", "ferry.md#2", "ferry.md#3")]
    case, _ = scored({key: ["ferry.md", "dogs.md"]}, chunks)
    ndcg = (1 / math.log2(3)) / (1 + 1 / math.log2(3))
    expected = {"recall@5": 0.5, "mrr@5": 0.5, "precision@5": 0.2, "ndcg@5": ndcg, "context_precision": 0.75}
    assert {name: case.metrics[name] for name in expected} == pytest.approx(expected)


def test_the_three_kinds_mix_and_the_diagnosis_follows_each():
    labels = {"expected_chunk_ids": ["c0"], "expected_documents": ["fares.md"], "reference_texts": [DOGS]}
    chunks = [
        {"chunk_id": "d", "text": DOGS},
        {"chunk_id": "c0", "text": FERRY},
        {"chunk_id": "fares.md#1", "text": FARES},
    ]
    case, _ = scored(labels, chunks, reranked_chunks=["c0", "fares.md#1", "d"], context_chunks=chunks[1:])
    assert (case.metrics["recall@5"], case.metrics["context_recall"]) == (1, pytest.approx(2 / 3))
    assert (case.first_failed_stage, case.metrics["first_stage_ndcg@5"]) == ("context", 1)
    assert [(label.kind, label.share) for label in case.labels] == [("document", 1), ("quote", 0)]


@pytest.mark.parametrize(
    ("labels", "chunks", "words"),
    [
        ({"expected_documents": ["faq.md"]}, [{"chunk_id": "a/faq.md#1"}, {"chunk_id": "b/faq.md#1"}], "ambiguous"),
        ({"expected_documents": ["faq.md#Dogs"]}, [{"chunk_id": "faq.md#1"}], "by document alone"),
        ({"reference_texts": ["Section 2 of the rules"]}, [FERRY], "ever matched"),
        (
            {"expected_documents": [f"f.pdf#page={n}" for n in (1, 5)]},
            [{"chunk_id": n, "source": "f.pdf", "page": n} for n in (0, 4)],
            "from 0",
        ),
    ],
)
def test_doubtful_labels_are_warned_of(labels, chunks, words):
    assert words in scored(labels, chunks)[1]


@pytest.mark.parametrize("required", ["docs/ferry.md", "ferry.md#1", FERRY])
@pytest.mark.parametrize(("marker", "correct"), [("[1]", 1), ("[Source: ferry.md]", 1), ("[2]", 0), ("[dogs.md]", 0)])
def test_must_cite_takes_every_kind(required, marker, correct):
    chunks = [{"chunk_id": "ferry.md#1", "text": FERRY}, {"chunk_id": "dogs.md#1", "text": DOGS}]
    case, _ = scored({"must_cite": [required]}, chunks, answer=f"{FERRY} {marker}")
    assert (case.metrics["citation_correctness"], case.metrics["citation_validity"]) == (correct, 1)


@pytest.mark.parametrize(
    ("chunk", "marker", "validity"),
    [
        ({"chunk_id": "7", "source": "x/ferry.pdf", "page": 4}, "[ferry.pdf, p. 4]", 1),
        ({"chunk_id": "7", "source": "x/ferry.pdf", "page": 4}, "[ferry.pdf#page=9]", 0),
        ({"chunk_id": "ferry.md#1"}, "[ferry.md#9]", 0),
        ({"chunk_id": "sha256:1f", "text": f"ferry.pdf#page=4: {FERRY}"}, "[ferry.pdf#page=4]", 1),
        ({"chunk_id": "sha256:1f"}, "[ferry.pdf#page=4]", None),
        ({"chunk_id": "7"}, "in [0, 1]", None),
        ({"chunk_id": "7"}, "in the range [2, 40] at [10:30]", None),
        ({"chunk_id": "7", "text": f"{FERRY} Decks [1, 2] are open."}, "Decks [1,2] are open", None),
        ({"chunk_id": "7"}, "[1, 2]", 0.5),
    ],
)
def test_citations_by_source_name_and_brackets_that_are_none(chunk, marker, validity):
    case, _ = scored({}, [{"text": FERRY} | chunk], answer=f"{FERRY[:-1]} {marker}.")
    assert case.metrics["citation_validity"] == validity
    assert case.first_failed_stage == ("citation" if validity in (0, 0.5) else "pass")


def test_a_forbidden_document_leaks_through_any_of_its_chunks():
    labels = {"expected_documents": ["pay.pdf"], "expected_behavior": "permission_denied"}
    case, _ = scored(labels, [{"chunk_id": 7, "source": "hr/pay.pdf"}], answer="I don't know.")
    assert case.metrics["acl_leak_count"] == 1


def test_show_prints_the_quote_and_check_reports_labels_that_are_not_in_the_corpus():
    corpus = [{"chunk_id": "ferry.md#1", "text": FERRY[:30]}, {"chunk_id": "ferry.md#2", "text": FERRY[30:]}]
    rows = [{"reference_texts": [FERRY], "expected_documents": ["ferry.md"], "must_cite": [FERRY]}]
    rows += [{"reference_texts": [DOGS]}, {"expected_documents": ["bus.md"]}, {"expected_chunk_ids": ["ferry.md"]}]
    golden = write_lines("golden.jsonl", [{"id": f"q{n}", "question": f"{n}?", **row} for n, row in enumerate(rows)])
    checked = cli("check", golden, "--corpus", write_lines("corpus.jsonl", corpus))
    errors = [line for line in checked.stdout.splitlines() if line.startswith("error")]
    assert (checked.exit_code, len(errors)) == (1, 2)
    assert "Dogs must stay" in "".join(errors)
    assert "bus.md" in "".join(errors)
    traces = write_lines("traces.jsonl", [{"query_id": "q0", "retrieved_chunks": corpus}])
    assert f"{FERRY} (100% arrived)" in cli("show", traces, "--golden", golden).stdout


def test_a_footnote_copied_from_a_passage_is_no_citation():
    passage = {"chunk_id": "a", "text": "The parasite matures within 48 hours [23]. It then leaves the cell."}

    def failed_stage(answer):
        [case] = evaluate([{"context_chunks": [passage], "answer": answer}]).cases()
        return case.first_failed_stage

    assert failed_stage("It matures within 48 hours [23].") == "pass"
    assert failed_stage("It then leaves the cell [23].") == "citation"
