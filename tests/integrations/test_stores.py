"""Stores' own clients and result types."""

import uuid

import numpy as np
import pytest

import ragtrace
from support import http_server

LEAVE, LAPTOP = "Staff get 24 days of leave a year.", "Laptops are replaced every three years."


@pytest.fixture
def read(traced):
    lines = traced(capture="all")

    def read(result):
        with ragtrace.request():
            ragtrace.retrieve(lambda: result)()
        line = lines()[-1]
        assert "warnings" not in line
        return [(c["chunk_id"], c.get("score"), c.get("text")) for c in line["retrieved_chunks"]]

    return read


def test_elasticsearch_and_opensearch(read):
    import opensearchpy
    from elasticsearch import Elasticsearch, dsl

    hits = [{"_index": "i", "_id": "a", "_score": 3.0, "_source": {"body": LEAVE}}]
    body = {"took": 3, "timed_out": False, "_shards": {}, "hits": {"hits": hits}}
    with http_server(lambda *_: (200, {"X-Elastic-Product": "Elasticsearch"}, body)) as url:
        elastic, fork = Elasticsearch(url), opensearchpy.OpenSearch(url)
        found = dsl.Search(using=elastic, index="i").query("match_all").execute()
        results = [elastic.search(index="i", query={"match_all": {}}), found, list(found), found.hits]
        results += [fork.search(index="i", body={}), opensearchpy.Search(using=fork, index="i").execute()]
    for result in results:
        assert read(result) == [("a", 3.0, LEAVE)]


def test_weaviate(read):
    from weaviate.outputs.query import MetadataReturn, Object, QueryReturn

    name = uuid.uuid4()
    hybrid = Object(name, MetadataReturn(score=0.5), {"content": LEAVE}, None, {}, "Docs")
    near = Object(name, MetadataReturn(score=0.0, distance=0.2), {"chunk_id": "a", "text": LAPTOP}, None, {}, "Docs")
    expected = [(str(name), 0.5, LEAVE), ("a", None, LAPTOP)]
    assert read(QueryReturn([hybrid, near])) == read([hybrid, near]) == expected
    assert read(QueryReturn([])) == []


def test_faiss(read):
    import faiss

    by_product, by_distance = faiss.IndexFlatIP(2), faiss.IndexFlatL2(2)
    for index in (by_product, by_distance):
        index.add(np.array([[0.5, 0], [1, 0]], "float32"))
    query = np.array([[1, 0]], "float32")
    assert read(by_product.search(query, 4)) == [("1", 1.0, None), ("0", 0.5, None)]
    found = by_distance.search(query, 4)
    assert read(found) == read(found[1]) == read(found[1][0]) == [("1", None, None), ("0", None, None)]


def test_chroma(read):
    import chromadb

    client = chromadb.EphemeralClient(chromadb.Settings(anonymized_telemetry=False))
    collection = client.create_collection("docs", embedding_function=None)
    collection.add(["a", "b"], [[1.0, 0.0], [0.0, 1.0]], documents=[LEAVE, LAPTOP])
    result = collection.query([[1.0, 0.0]], n_results=2)
    assert read(result) == [("a", None, LEAVE), ("b", None, LAPTOP)]
    assert [text for _, _, text in read(result["documents"])] == [LEAVE, LAPTOP]
    assert [name for name, _, _ in read(result["ids"])] == ["a", "b"]


def test_arrow(read):
    import pyarrow as pa

    table = pa.table({"id": [4], "text": [LEAVE], "vector": [[0.1, 0.2]], "_distance": [0.3]})
    assert read(table) == read(table.to_batches()[0]) == [("4", None, LEAVE)]
    assert read(table["id"]) == [("4", None, None)]


def test_sqlalchemy(read):
    import sqlalchemy as sql
    from sqlalchemy import orm

    class Base(orm.DeclarativeBase):
        pass

    class Passage(Base):
        __tablename__ = "passages"
        id = orm.mapped_column(sql.Integer, primary_key=True)
        content = orm.mapped_column(sql.Text)

    engine = sql.create_engine("sqlite://")
    Base.metadata.create_all(engine)
    with orm.Session(engine) as session:
        session.add(Passage(id=4, content=LEAVE))
        score = sql.literal(0.5).label("score")
        for query in (sql.select(Passage.content, Passage.id, score), sql.select(Passage, score)):
            assert read(session.execute(query).all()) == [("4", 0.5, LEAVE)]
        assert read(session.execute(sql.select(Passage.__table__)).mappings().all()) == [("4", None, LEAVE)]
        assert read(session.scalars(sql.select(Passage)).all()) == [("4", None, LEAVE)]
    engine.dispose()
