"""The per-case values of one config, in arrays. Tables of different shards merge."""

import math
from array import array
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ragtrace_evaluator.decide.pair_notes import PairNotes
from ragtrace_evaluator.decide.sorting import Sorting
from ragtrace_evaluator.decide.spool import Spool
from ragtrace_evaluator.diagnose.outcome import FAILED, UNCHECKED
from ragtrace_evaluator.diagnose.result import Blame, CaseResult, decode_for_export, explain_regression
from ragtrace_evaluator.diagnose.route import Route
from ragtrace_evaluator.diagnose.stages import STAGES
from ragtrace_evaluator.measure.chunk_texts import ChunkTexts
from ragtrace_evaluator.measure.depths import EvidenceDepths
from ragtrace_evaluator.measure.metric import UNKNOWN
from ragtrace_evaluator.measure.ranking import Column

Rows = NDArray[np.intp]
Mask = NDArray[np.bool_]
Labels = tuple[tuple[str, str], ...]
"""The slices that a case is in, as (dimension, value) pairs."""
TURN, FIRST_TURN, FOLLOW_UP = "turn", "first", "follow-up"

PASS = STAGES.index("pass")


class Identity(NamedTuple):
    """What pairs a case with its baseline, and what is compared when it has no labels."""

    name: str | None
    trace_id: str | None
    replay_of: str | None
    refused: bool | None
    """None when the trace has no answer."""


class _Same(NamedTuple):
    """A batch whose rows all have one value."""

    value: float
    rows: int


class Table:
    def __init__(self, config_id: str) -> None:
        self.config_id = config_id
        self.size = 0
        self.case = array("i")
        """The position of each row's golden case, or -1."""
        self.failed = array("b")
        self.stage = array("b")
        """Positions in `STAGES`. Empty when cases were not diagnosed."""
        self.outcome = array("b")
        """Positions in `OUTCOMES`, likewise."""
        self.profile = array("i")
        self.profiles: dict[Labels, int] = {}
        self.identities: list[Identity] = []
        self.versions: Counter[tuple[tuple[str, Any], ...]] = Counter()
        self.first_seen: dict[tuple[tuple[str, Any], ...], float] = {}
        self.tallies: Counter[str] = Counter()
        self.matches: set[tuple[str, str, str]] = set()
        """As `Case.matches`, for all rows."""
        self.examples: dict[str, str] = {}
        self.details = Spool(CaseResult, as_json=True)
        self.routes = Spool(Route)
        """Kept only for a comparison, as `identities` are."""
        self.pair_notes: PairNotes | None = None
        """Set on a candidate that will be compared again, with more rows."""
        self.depths = EvidenceDepths()
        self.texts = ChunkTexts()
        self.sorting = Sorting()
        self.void: Rows = np.empty(0, dtype=np.intp)
        """The rows whose id labels are void."""
        self.why_void = ""
        self.estimated: set[int] = set()
        """The rows whose stage is an estimate."""
        self.blames: dict[int, Blame] = {}
        # A batch in which a metric never applies is not stored, so unlabelled traffic costs no label columns.
        self._parts: dict[str, list[tuple[int, Column | _Same]]] = {}

    def append(self, columns: Mapping[str, Column], rows: int) -> None:
        for name, values in columns.items():
            parts = self._parts.setdefault(name, [])
            if (values == values[0]).all():
                parts.append((self.size, _Same(float(values[0]), rows)))
            elif not np.isnan(values).all():
                parts.append((self.size, values))
        self.size += rows

    def join(self, other: "Table") -> None:
        """Add the rows of a later shard."""
        for name, parts in other._parts.items():
            self._parts.setdefault(name, []).extend((self.size + start, part) for start, part in parts)
        self.depths.join(other.depths, self.size)
        self.texts.join(other.texts)
        self.sorting.join(other.sorting)
        self.routes.join(other.routes)
        self.estimated.update(self.size + row for row in other.estimated)
        self.size += other.size
        self.case += other.case
        self.failed += other.failed
        self.stage += other.stage
        self.outcome += other.outcome
        renumbered = np.array(
            [self.profiles.setdefault(labels, len(self.profiles)) for labels in other.profiles], dtype=np.int32
        )
        self.profile.frombytes(renumbered[np.frombuffer(other.profile, dtype=np.int32)].tobytes())
        self.identities += other.identities
        self.versions.update(other.versions)
        for versions, moment in other.first_seen.items():
            self.first_seen[versions] = min(moment, self.first_seen.get(versions, moment))
        self.tallies.update(other.tallies)
        self.matches |= other.matches
        self.examples = other.examples | self.examples
        self.details.join(other.details)

    @property
    def names(self) -> list[str]:
        return list(self._parts)

    def column(self, name: str) -> Column:
        """NaN where the metric does not apply, and `UNKNOWN` where it lacks inputs."""
        parts = self._parts.get(name, [])
        if len(parts) == 1 and not isinstance(whole := parts[0][1], _Same) and len(whole) == self.size:
            return whole
        distinct = {part.value if isinstance(part, _Same) else None for _, part in parts}
        if not parts or (
            len(distinct) == 1 and sum(part.rows for _, part in parts if isinstance(part, _Same)) == self.size
        ):
            value = next(iter(distinct), math.nan)
            if len(parts) > 1 and value is not None:
                self._parts[name] = [(0, _Same(value, self.size))]
            return np.broadcast_to(np.array(value, dtype=float), self.size)
        values = np.full(self.size, math.nan)
        for start, part in parts:
            if isinstance(part, _Same):
                values[start : start + part.rows] = part.value
            else:
                values[start : start + len(part)] = part
        self._parts[name] = [(0, values)]
        return values

    def void_unmeasured(self, name: str, unjudged: bool) -> None:
        """Failed requests score 0 beside the others, but make no figure of a metric that no trace has inputs for.

        Nor do refusals, of a metric that no judge gave.
        """
        given = np.frombuffer(self.failed, dtype=bool)
        if unjudged or given.any():
            values = self.column(name)
            given = values == 0 if unjudged else given
            if not np.isfinite(values[~given]).any() and np.isinf(values[~given]).any():
                self._parts[name] = [(0, np.where(given & (values == 0), UNKNOWN, values))]

    def overwrite(self, name: str, rows: Rows, value: float) -> None:
        """Where the metric applies."""
        if len(rows) and name in self._parts:
            values = self.column(name).copy()
            values[rows[~np.isnan(values[rows])]] = value
            self._parts[name] = [(0, values)]

    def fail(self, rows: Rows, stage: str) -> None:
        """For failures that only a baseline shows."""
        self.stages[rows], self.outcomes[rows] = STAGES.index(stage), FAILED
        self.overwrite("pass_rate", rows, 0)
        self.overwrite("failed_case_rate", rows, 1)

    def acquit(self, rows: Rows) -> None:
        """For rows that passed or failed on labels which turn out to be void."""
        self.stages[rows], self.outcomes[rows] = PASS, UNCHECKED
        for name in ("pass_rate", "failed_case_rate"):
            self.overwrite(name, rows, UNKNOWN)

    def blame(self, row: int, blame: Blame) -> None:
        self.blames[row] = blame
        if blame.stage in STAGES:
            self.stages[row] = STAGES.index(blame.stage)
            (self.estimated.add if blame.estimated else self.estimated.discard)(row)

    def result(self, row: int, for_export: bool = False) -> CaseResult:
        """The row's details, with what a comparison has found since."""
        case = self.details.read(row, decode_for_export if for_export else None)
        if len(self.void) and self.stage[row] == PASS and row in self.void:
            case.first_failed_stage, case.evidence, case.root_cause, case.try_first = "pass", None, None, None
            case.warnings = [self.why_void, *(case.warnings or ())]
        if row in self.blames:
            explain_regression(case, self.blames[row])
        return case

    @cached_property
    def cases(self) -> NDArray[np.int32]:
        return np.array(self.case, dtype=np.int32)

    @cached_property
    def stages(self) -> NDArray[np.int8]:
        return np.frombuffer(self.stage, dtype=np.int8)

    @cached_property
    def outcomes(self) -> NDArray[np.int8]:
        return np.frombuffer(self.outcome, dtype=np.int8)

    @cached_property
    def has_repeats(self) -> bool:
        labelled = self.cases[self.cases >= 0]
        return bool(len(labelled) and np.bincount(labelled).max() > 1)

    @cached_property
    def slices(self) -> dict[str, dict[str, list[int]]]:
        """Dimension to value to the profiles that have it. `turn` is among them only when there are follow-ups."""
        return {name: found for name, found in self._profiles_by.items() if (name, *found) != (TURN, FIRST_TURN)}

    @cached_property
    def _profiles_by(self) -> dict[str, dict[str, list[int]]]:
        found: dict[str, dict[str, list[int]]] = {}
        for labels, profile in self.profiles.items():
            for dimension, value in labels:
                found.setdefault(dimension, {}).setdefault(value, []).append(profile)
        return found

    def rows_where(self, dimension: str, values: Iterable[str]) -> Rows:
        chosen = np.zeros(len(self.profiles), dtype=bool)
        for value in values:
            chosen[self._profiles_by.get(dimension, {}).get(value, [])] = True
        return np.flatnonzero(chosen[np.frombuffer(self.profile, dtype=np.int32)])

    def largest_slices(self, dimension: str, most: int) -> list[str]:
        sizes = np.bincount(np.frombuffer(self.profile, dtype=np.int32), minlength=len(self.profiles))
        values = self.slices.get(dimension, {})
        return sorted(sorted(values, key=lambda value: (-sizes[values[value]].sum(), value))[:most])
