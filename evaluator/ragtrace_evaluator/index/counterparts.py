"""The same question, as other configs answered it."""

from typing import NamedTuple

from ragtrace_evaluator.index.database import as_name
from ragtrace_evaluator.index.scores import Index
from ragtrace_evaluator.read.history import asked_before, history_of
from ragtrace_exporters.contract import Trace

_MOST_CONFIGS, _TRIED, _MOST_SEEN = 12, 8, 5000


class Counterpart(NamedTuple):
    request: int
    key: str
    config: str
    differences: list[str]
    """What else than the config may explain another answer."""


def counterparts(index: Index, request: int, trace: Trace, config: str) -> dict[str, Counterpart]:
    """For each other config, the request that is most alike, and of those the nearest in time."""
    if (table := index.table) is None:
        return {}
    original = None if trace.replay_of is None else str(trace.replay_of)
    rows = index.locator.database.rows(
        "SELECT id, key, config FROM (SELECT *, row_number() OVER (PARTITION BY config ORDER BY is_other, gap) AS n "
        "FROM (SELECT b.id, b.key, config, b.query_id IS NOT a.query_id AS is_other, abs(b.time - a.time) AS gap "
        "FROM requests a JOIN requests b ON b.question = a.question OR b.trace_id = ? "
        f"OR (a.question IS NULL AND b.query_id = a.query_id) CROSS JOIN {table} s ON s.request = b.id "
        "WHERE a.id = ? AND config != ? LIMIT ?)) WHERE n <= ? ORDER BY n, config LIMIT ?",
        [original, request, config, _MOST_SEEN, _TRIED, _MOST_CONFIGS * _TRIED],
    )
    traces = index.locator.traces(row[0] for row in rows)
    found = [
        Counterpart(number, as_name(key), name, _differences(trace, traces[number]))
        for number, key, name in rows
        if number in traces
    ]
    best: dict[str, Counterpart] = {}
    for one in sorted(found, key=lambda one: (len(one.differences), not _is_replay(trace, traces[one.request]))):
        best.setdefault(one.config, one)
    return dict(list(best.items())[:_MOST_CONFIGS])


def _is_replay(one: Trace, other: Trace) -> bool:
    return any(a.replay_of is not None and str(a.replay_of) == str(b.trace_id) for a, b in ((one, other), (other, one)))


def _differences(one: Trace, other: Trace) -> list[str]:
    differs = {
        "after another conversation": asked_before(history_of(one)) != asked_before(history_of(other)),
        "with another user context": (one.user_context or {}) != (other.user_context or {}),
    }
    return [name for name, is_so in differs.items() if is_so]
