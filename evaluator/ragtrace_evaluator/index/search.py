"""Lists and counts of scored requests."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple

import msgspec

from ragtrace_evaluator.index.database import as_name
from ragtrace_evaluator.index.locator import Locator
from ragtrace_evaluator.index.scores import Index

Order = Literal["newest", "worst", "random"]
_ORDERS = {
    "newest": "s.time DESC, s.request DESC",
    "worst": "s.feedback IS NOT 'down', s.outcome != 'failed', s.outcome != 'flagged', s.risk DESC, s.time DESC",
    # A key is a hash of the line: it knows nothing of the score, and is the same after the index is rebuilt.
    "random": "(SELECT key FROM requests WHERE id = s.request)",
}
_WORDS = re.compile(r"[\u0030-\u0039A-Za-z\u00c0-\u024f\u0370-\u052f\u1e00-\u1eff]")
_UNSPACED = re.compile(r"[\u0590-\u1dff\u2e80-\U0010ffff]")
_MOST_CHOICES = 200


@dataclass(frozen=True)
class Filter:
    text: str = ""
    """Words that the question or the answer must all have, each as the start of a word. Or a whole id."""
    outcome: str | None = None
    stage: str | None = None
    config: str | None = None
    tag: str | None = None
    feedback: str | None = None
    session: str | None = None
    since: float | None = None
    until: float | None = None
    same_question_as: int | None = None


class Row(NamedTuple):
    request: int
    key: str
    """Names the request for good, unlike `request`, which is a place in the cache."""
    time: float | None
    outcome: str
    stage: str | None
    config: str
    tags: list[str]
    feedback: str | None
    session: str | None
    case_id: str | None
    risk: float | None
    latency_ms: float | None
    cost_usd: float | None
    evidence: str | None
    question: str | None
    answer: str | None
    is_estimated: bool


class Bucket(NamedTuple):
    start: float
    end: float
    outcomes: Counter[str]


class Volume(NamedTuple):
    outcomes: Counter[str]
    buckets: list[Bucket]
    """Of the requests that have a timestamp."""


def page(index: Index, chosen: Filter, order: Order = "newest", limit: int = 50, offset: int = 0) -> list[Row]:
    if (table := index.table) is None:
        return []
    where, values = _where(index, chosen)
    rows = index.locator.database.rows(
        "SELECT s.request, key, iif(is_dated, s.time, NULL), outcome, stage, config, tags, feedback, session, case_id, "
        "risk, latency_ms, cost_usd, evidence, texts.question, texts.answer, is_estimated FROM "
        f"(SELECT * FROM {table} s WHERE {where} ORDER BY {_ORDERS[order]} LIMIT ? OFFSET ?) s "
        f"JOIN requests ON id = s.request LEFT JOIN texts ON texts.rowid = s.request ORDER BY {_ORDERS[order]}",
        [*values, limit, offset],
    )
    return [
        row._replace(key=as_name(raw[1]), tags=msgspec.json.decode(raw[6] or "[]"))
        for raw in rows
        if (row := Row(*raw))
    ]


def volume(index: Index, chosen: Filter, buckets: int = 48) -> Volume:
    if (table := index.table) is None:
        return Volume(Counter(), [])
    database, (where, values) = index.locator.database, _where(index, chosen)
    period, limits = _where(index, Filter(since=chosen.since, until=chosen.until))
    ends = f"SELECT time FROM {table} s WHERE is_dated AND {period}"
    first, last = (database.rows(f"{ends} ORDER BY time {way} LIMIT 1", limits) for way in ("ASC", "DESC"))
    start = first[0][0] if first else 0.0
    width = max((last[0][0] - start) * (1 + 1e-9) / buckets, 0.001) if last else 1.0
    found = Volume(Counter(), [Bucket(start + n * width, start + (n + 1) * width, Counter()) for n in range(buckets)])
    # GROUP BY would sort every row, which takes three times as long as counting these.
    [[cells]] = database.rows(
        "SELECT group_concat(outcome || iif(is_dated, ' ' || CAST((time - ?) / ? AS INTEGER), '')) "
        f"FROM {table} s WHERE {where}",
        [start, width, *values],
    )
    for cell, count in Counter(cells.split(",") if cells else ()).items():
        outcome, _, place = cell.partition(" ")
        found.outcomes[outcome] += count
        if place:
            found.buckets[max(min(int(place), buckets - 1), 0)].outcomes[outcome] += count
    return found if first else found._replace(buckets=[])


def choices(index: Index) -> dict[str, list[str]]:
    """The stages, configs and tags that there are to filter by."""
    table = index.table
    rows = index.locator.database.rows(f"SELECT DISTINCT config, stage, tags FROM {table}") if table else []
    found = {
        "stage": {stage for _, stage, _ in rows if stage},
        "config": {config for config, _, _ in rows},
        "tag": {tag for tags in {tags for _, _, tags in rows if tags} for tag in msgspec.json.decode(tags)},
    }
    return {name: sorted(values)[:_MOST_CHOICES] for name, values in found.items()}


def request_named(locator: Locator, key: str) -> int | None:
    if not re.fullmatch("[0-9a-f]{16}", key):
        return None
    rows = locator.database.rows(
        "SELECT id FROM requests WHERE key = ?", [int.from_bytes(bytes.fromhex(key), signed=True)]
    )
    return int(rows[0][0]) if rows else None


@lru_cache(maxsize=4)
def _holding(index: Index, changes: int, words: tuple[str, ...]) -> str:
    """The requests whose text has all these, as JSON. It reads every text, so a list and its chart share one pass."""
    # FTS5 keeps the texts in this plain table, which is quicker to go through.
    within = " AND ".join(f"(instr(c0, ?{n}) OR instr(c1, ?{n}))" for n in range(1, len(words) + 1))
    return str(
        index.locator.database.rows(f"SELECT json_group_array(id) FROM texts_content WHERE {within}", words)[0][0]
    )


def _where(index: Index, chosen: Filter) -> tuple[str, list[object]]:
    exact = ("outcome", "stage", "config", "feedback", "session")
    tests: list[tuple[str, object]] = [(f"+s.{name} = ?", getattr(chosen, name)) for name in exact]
    tests += [
        ("s.tags IS NOT NULL AND ? IN (SELECT value FROM json_each(s.tags))", chosen.tag),
        ("s.is_dated AND s.time >= ?", chosen.since),
        ("s.is_dated AND s.time < ?", chosen.until),
        (
            "s.request IN (SELECT b.id FROM requests a JOIN requests b ON b.question = a.question "
            "OR (a.question IS NULL AND b.query_id = a.query_id) WHERE a.id = ?)",
            chosen.same_question_as,
        ),
    ]
    text, words = chosen.text.replace("\0", " ").strip(), []
    unindexed = []
    named = "SELECT id FROM requests, (SELECT ? AS name) WHERE trace_id = name OR query_id = name"
    # An id that is also a plain word or a small number is more likely meant as that.
    if len(text) > 4 and not text.isalpha() and index.locator.database.rows(f"{named} LIMIT 1", [text]):
        tests.append((f"s.request IN ({named})", text))
        text = ""
    for word in text.split()[:16]:
        if _WORDS.search(word) and not _UNSPACED.search(word):
            words.append('"' + word.replace('"', '""') + '"*')
        else:  # SQLite's word index knows neither symbols nor scripts that are written without spaces
            unindexed.append(word)
    if unindexed:
        holding = _holding(index, index.changes, tuple(unindexed))
        tests.append(("+s.request IN (SELECT value FROM json_each(?))", holding))
    tests.append(("+s.request IN (SELECT rowid FROM texts WHERE texts MATCH ?)", " ".join(words) or None))
    used = [(test, value) for test, value in tests if value is not None]
    return " AND ".join(test for test, _ in used) or "1", [value for _, value in used]
