"""What stores return, as plain values and stand-ins. tests/integrations/test_stores.py has the real clients."""

import sqlite3
from collections import namedtuple

import numpy as np
import pytest

import ragtrace

LEAVE, LAPTOP = "Staff get 24 days of leave a year.", "Laptops are replaced every three years."
Row, Result = namedtuple("Row", "id body similarity"), namedtuple("Result", "took hits")


class Keyed:
    def __init__(self, fields):
        self._fields = fields

    def __getitem__(self, key):
        return self._fields[key]

    def __iter__(self):
        return iter(self._fields)

    def __len__(self):
        return len(self._fields)

    def __contains__(self, key):
        return key in self._fields


def sqlite_rows():
    connection = sqlite3.connect(":memory:")
    connection.row_factory = sqlite3.Row
    rows = connection.execute("select ? as content, 4 as id, 0.3 as distance", [LEAVE]).fetchall()
    connection.close()
    return rows


def line_of(traced, result):
    lines = traced(capture="all")
    with ragtrace.request():
        assert ragtrace.retrieve(lambda: result)() is result
    return lines()[0]


@pytest.mark.parametrize(
    ("result", "expected"),
    [
        ((np.array([[0.5, 2.0, 3e38]]), np.array([[7, 0, -1]])), [("7", None, None), ("0", None, None)]),
        ((np.array([2.0, 1.0, -3e38]), np.array([7, 0, -1])), [("7", 2.0, None), ("0", 1.0, None)]),
        (([2.0, 1.0], [7, 0]), [("7", 2.0, None), ("0", 1.0, None)]),
        ((np.array([[3e38]]), np.array([[-1]])), []),
        (np.array([[7, -1], [3, 7]]), [("7", None, None), ("3", None, None)]),
        ([7, -1, -1], [("7", None, None)]),
        ([(np.int64(7), 0.5), (np.int64(-1), -3e38)], [("7", 0.5, None)]),
        ([(4, LEAVE, 0.5)], [("4", 0.5, LEAVE)]),
        ([("a", "hr.md", LEAVE, "[0.1,-2e-05]")], [("a", None, LEAVE)]),
        ([(4,)], [("4", None, None)]),
        ([Row(4, LEAVE, 0.5)], [("4", 0.5, LEAVE)]),
        (sqlite_rows(), [("4", None, LEAVE)]),
        (Result(3, ["a"]), [("a", None, None)]),
        ([["a", "b"]], [("a", None, None), ("b", None, None)]),
        ([["a", LEAVE]], [("a", None, LEAVE)]),
        ([["a", 0.5]], [("a", 0.5, None)]),
        ([[]], []),
        (Keyed(["a"]), [("a", None, None)]),
        ({"retrievalResults": [{"metadata": {"x-amz-bedrock-kb-chunk-id": "k"}, "score": 0.5}]}, [("k", 0.5, None)]),
    ],
)
def test_shapes(traced, result, expected):
    line = line_of(traced, result)
    assert [(c["chunk_id"], c.get("score"), c.get("text")) for c in line["retrieved_chunks"]] == expected
    assert "warnings" not in line


@pytest.mark.parametrize("documents", [[[LEAVE, LAPTOP]], [[LEAVE], [LAPTOP, LEAVE]], [[LEAVE, "Short note", LAPTOP]]])
def test_chromas_documents_alone_are_texts(traced, documents):
    texts = [chunk["text"] for chunk in line_of(traced, documents)["retrieved_chunks"]]
    assert texts == list(dict.fromkeys(text for inner in documents for text in inner))


@pytest.mark.parametrize(
    "result",
    [
        Keyed({"took": 3, "rows": []}),
        namedtuple("Page", "cursor status")("abc", "ok"),
        [(4, LEAVE, LAPTOP)],
        [(LEAVE, 4, 0.5)],
        (np.array([[1, 2]]), np.array([[3, 4]])),
    ],
)
def test_what_is_unclear_is_a_warning_and_no_ids(traced, result):
    line = line_of(traced, result)
    assert "retrieved_chunks" not in line
    assert "extract=" in line["warnings"][0]
