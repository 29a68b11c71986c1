"""An id label means nothing once its id stands for another text, as after re-chunking with positional ids."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping

import numpy as np

from ragtrace_evaluator.decide.table import PASS, Rows, Table
from ragtrace_evaluator.diagnose.outcome import FLAGGED
from ragtrace_evaluator.diagnose.stages import EVIDENCE_STAGES, STAGES
from ragtrace_evaluator.measure import chunk_texts
from ragtrace_evaluator.measure.labelling import is_quote
from ragtrace_evaluator.measure.metric import UNKNOWN, Metric
from ragtrace_evaluator.read.corpus import Corpus, document_of
from ragtrace_evaluator.read.golden import GoldenCase, GoldenSet
from ragtrace_evaluator.read.text import shortened
from ragtrace_exporters.contract import text_hash

Hashes = Mapping[str, set[str]]
_OF_CASES = ("pass_rate", "failed_case_rate")
_ADVICE = "turn them into quotes with `ragtrace check GOLDEN --corpus OLD --to-quotes OUT`"


def rests_on_labels(metric: Metric) -> bool:
    by_inputs = "quote labels" in metric.inputs or "must_cite" in metric.inputs
    return by_inputs or metric.layer == "ranking" or metric.name in _OF_CASES


def objection(metric: Metric, table: Table, rows: Rows | None, floor: float) -> str | None:
    """Why a rule cannot be decided, in words that follow the metric's name."""
    if not len(table.void) or not rests_on_labels(metric):
        return None
    applies = np.flatnonzero(~np.isnan(table.column(metric.column)))
    applies = applies if rows is None else np.intersect1d(applies, rows)
    if len(applies) and 1 - np.isin(applies, table.void).mean() < floor:
        return f"could not be measured: {table.why_void}"
    return None


def void_changed_ids(
    tables: Mapping[str, Table],
    baseline: Table | None,
    golden: GoldenSet,
    corpora: tuple[Corpus | None, Corpus | None],
    metrics: Iterable[Metric],
) -> None:
    """Make unknown what rests on such labels. Traces do not say which side the labels were written for."""
    corpus, old_corpus = corpora
    columns = [metric.column for metric in metrics if rests_on_labels(metric) and metric.name not in _OF_CASES]
    for table in tables.values():
        own = table.texts.hashes
        # Among configs, a corpus says whose chunks the labels mean.
        others = [baseline] if baseline else [] if corpus else [t for t in tables.values() if t is not table]
        found = {
            "the baseline" if baseline else other.config_id: _Changes.between(other.texts.hashes, own)
            for other in others
        }
        if corpus:
            found["the corpus"] = _against_corpus(table, baseline)
        if corpus and old_corpus:
            found["--baseline-corpus"] = _Changes.between(_hashes_in(old_corpus), _hashes_in(corpus))
        if not (found := {where: changes for where, changes in found.items() if changes.changed}):
            continue
        where, changes = max(found.items(), key=lambda item: len(item[1].changed))
        table.why_void = (
            f"id labels are void, since {len(changes.changed):,} of {len(changes.changed | changes.same):,} chunk ids "
            f"stand for another text in {where}, such as {shortened(min(changes.changed), 60)!r}; {_ADVICE}"
        )
        _void(table, golden, found.values(), columns)


def _void(table: Table, golden: GoldenSet, found: Collection["_Changes"], columns: list[str]) -> None:
    def any_void(names: Iterable[str]) -> bool:
        return any(changes.voids(name) for name in names for changes in found)

    required, forbidden = [], []
    for position, case in enumerate(golden):
        if case.expected_behavior == "permission_denied":
            forbidden += [position] * any_void([*case.forbidden_chunk_ids, *_ids_wanted(case)])
        else:
            required += [position] * any_void(_ids_wanted(case))
            forbidden += [position] * any_void(case.forbidden_chunk_ids)
    rows = np.flatnonzero(np.isin(table.cases, required))
    # A leak that was seen stands. One that was not may be hiding under a new id.
    unseen = np.isin(table.cases, forbidden) & (table.column("acl_leak_count") == 0)
    table.overwrite("acl_leak_count", np.flatnonzero(unseen), UNKNOWN)
    if table.stage:
        stages = table.stages[rows]
        only_uncited = (stages == STAGES.index("citation")) & (table.column("citation_correctness")[rows] < 1)
        only_uncited &= table.column("citation_validity")[rows] == 1
        flagged = rows[table.outcomes[rows] == FLAGGED]
        table.acquit(rows[np.isin(stages, [PASS, *map(STAGES.index, EVIDENCE_STAGES)]) | only_uncited])
        table.outcomes[flagged] = FLAGGED
        table.acquit(np.flatnonzero(unseen & (table.stages == PASS)))
    for column in columns:
        table.overwrite(column, rows, UNKNOWN)
    table.void = np.union1d(rows, np.flatnonzero(unseen))


def _ids_wanted(case: GoldenCase) -> list[str]:
    graded = (name for name, grade in (case.relevance or {}).items() if grade > 0)
    return [*case.expected_chunk_ids, *graded, *(name for name in case.must_cite if not is_quote(name))]


class _Changes:
    """Two runs share only some ids, so those that both saw speak for their neighbours."""

    def __init__(self, changed: set[str], same: set[str], known: Iterable[str]) -> None:
        self.changed, self.same = changed, same
        self._changed_in, self._same_in = Counter(map(document_of, changed)), Counter(map(document_of, same))
        known = set(known)
        self._documents = set(map(document_of, known)) - known
        self._is_wholesale = len(changed) > len(same)

    @classmethod
    def between(cls, old: Hashes, new: Hashes) -> "_Changes":
        shared = old.keys() & new.keys()
        same = {name for name in shared if not old[name].isdisjoint(new[name])}
        # Hashes of two different kinds say nothing.
        changed = {name for name in shared - same if set(map(len, old[name])) & set(map(len, new[name]))}
        if changed:
            # An inserted paragraph renumbers the chunks after it.
            now = _sole_ids(new)
            changed |= {name for digest, name in _sole_ids(old).items() if now.get(digest, name) != name} - same
        return cls(changed, same, [*old, *new])

    def voids(self, name: str) -> bool:
        if name in self.changed or name in self.same or name in self._documents:
            return name in self.changed
        changed, same = self._changed_in[document := document_of(name)], self._same_in[document]
        return changed > same if changed + same > 2 else self._is_wholesale


def _against_corpus(table: Table, baseline: Table | None) -> _Changes:
    states, own = table.texts.against_corpus, table.texts.hashes
    kinds, old = Counter(states.values()), baseline.texts.hashes if baseline else {}

    def having(*wanted: int) -> set[str]:
        return {name for name, state in states.items() if state in wanted}

    changed, by_hash = having(chunk_texts.OTHER_TEXT), having(chunk_texts.OTHER_HASH)
    # A hash alone cannot tell a new chunk from a title above the old one. The texts, or a baseline, may.
    as_before = sum(not own[name].isdisjoint(old.get(name, ())) for name in by_hash)
    if kinds[chunk_texts.REWORKED] <= len(changed) and as_before * 2 <= len(by_hash & old.keys()):
        changed |= by_hash
    return _Changes(changed, having(chunk_texts.REWORKED, chunk_texts.SAME), states)


def _hashes_in(corpus: Corpus) -> Hashes:
    return {name: {text_hash(chunk.text)} for name, chunk in corpus.chunks.items() if chunk.text}


def _sole_ids(hashes: Hashes) -> dict[str, str]:
    """Hash to id, for the texts that only one id has."""
    counts = Counter(digest for digests in hashes.values() for digest in digests)
    return {digest: name for name, digests in hashes.items() for digest in digests if counts[digest] == 1}
