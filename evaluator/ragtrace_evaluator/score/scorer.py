"""The one scorer: batches of traces in, a table per config out."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby, repeat

import numpy as np

from ragtrace_evaluator.decide.fairness import OWN_CORPUS
from ragtrace_evaluator.decide.table import FIRST_TURN, FOLLOW_UP, TURN, Identity, Labels, Table
from ragtrace_evaluator.diagnose.outcome import outcome_of
from ragtrace_evaluator.diagnose.result import describe, tags_of
from ragtrace_evaluator.diagnose.route import route_of
from ragtrace_evaluator.diagnose.stages import STAGES, first_failure
from ragtrace_evaluator.judge.judging import Judging
from ragtrace_evaluator.judge.sufficiency import Sufficiency
from ragtrace_evaluator.measure import context_size, footing, operations, ranking
from ragtrace_evaluator.measure.case import Case
from ragtrace_evaluator.measure.chunk_texts import ChunkTexts
from ragtrace_evaluator.measure.joining import CaseRules, Joiner
from ragtrace_evaluator.measure.judge_scores import JUDGE_ONLY
from ragtrace_evaluator.measure.metric import UNKNOWN, Metric
from ragtrace_evaluator.read.corpus import Corpus
from ragtrace_evaluator.read.golden import GoldenSet
from ragtrace_evaluator.read.history import asked_before, is_follow_up
from ragtrace_evaluator.read.text import normalised
from ragtrace_evaluator.read.times import seconds_of
from ragtrace_evaluator.score.tally import tally_cases
from ragtrace_exporters.contract import Feedback, Trace

TIME = "timestamp"
DEFAULT_CONFIG = "default"
_BUILT_IN_DIMENSIONS = ("tag", "difficulty", "intent")
_STAGE_NUMBERS = {stage: number for number, stage in enumerate(STAGES)}
_ROWS_AT_ONCE = 2048
_NO_TRACE = Trace()


@dataclass(frozen=True)
class Plan:
    """What to measure, and against what."""

    metrics: Sequence[Metric]
    golden: GoldenSet | None
    corpus: Corpus | None
    rules: CaseRules
    dimensions: Sequence[str] = ()
    """Attributes to slice by, beside tag, difficulty and intent."""
    keep_details: bool = True
    keep_identities: bool = False
    keep_times: bool = False
    feedback: Mapping[str, Feedback] = field(default_factory=dict)
    judging: Judging | None = None
    calibrated: Sequence[str] = ()
    """The metrics whose rates are to be corrected."""
    baseline_corpus: Corpus | None = None
    baseline_config: str | None = None
    """The config, among the traces, that is the baseline."""
    all_baseline: bool = False
    sufficiency: Sufficiency | None = None
    may_skim: bool = True
    period: tuple[float, float] | None = None
    """Only the traces from one moment up to the other are scored."""

    @property
    def checks_texts(self) -> bool:
        """Whether a corpus or a baseline can show that the chunks changed under their ids."""
        return self.corpus is not None or self.keep_identities or self.baseline_config is not None

    @property
    def skims(self) -> bool:
        """Whether only ids are needed, so that the rest of each line can stay undecoded."""
        by_text = self.golden is not None and (self.golden.needs_more_than_ids or self.golden.ids_are_rows)
        ranking_only = self.may_skim and all(metric.layer == "ranking" for metric in self.metrics)
        return ranking_only and not (
            self.checks_texts or self.keep_details or self.dimensions or by_text or self.rules.ids_name_documents
        )

    @property
    def can_be_shared(self) -> bool:
        """Whether workers may each have a copy. A model is too large for that, and a budget must be one."""
        return self.sufficiency is None and (self.judging is None or self.judging.judge._traits.is_lightweight)


@dataclass
class _Pending:
    """Cases come in batches small enough for the processor's cache, and NumPy pays off only on many more."""

    values: defaultdict[str, list[float | None]] = field(default_factory=lambda: defaultdict(list))
    positions: ranking.Positions = field(default_factory=ranking.Positions)
    timings: list[Mapping[str, float | None]] = field(default_factory=list)


class Scorer:
    def __init__(self, plan: Plan, earlier: Mapping[str, int] | None = None) -> None:
        """`earlier` has, by config, a number of rows that are known to come before these."""
        self._earlier = earlier or {}
        self.tables: dict[str, Table] = {}
        self._plan, self._skims = plan, plan.skims
        self._pending: dict[Table, _Pending] = {}
        self._joiner = Joiner(plan.corpus, plan.rules)
        # `required_versions` is asked of a candidate. An older run that lacks them is no worse for it.
        self._baseline_joiner = Joiner(plan.baseline_corpus or plan.corpus, replace(plan.rules, required_versions=()))
        self._ranking = [metric for metric in plan.metrics if metric.layer == "ranking"]
        self._per_case = {metric.name: metric.measure for metric in plan.metrics if metric.measure is not None}
        if plan.golden is not None and self._per_case.keys() & {"pass_rate", "failed_case_rate"}:
            self._per_case |= footing.OF_LABELS
        if plan.keep_identities or plan.baseline_config is not None:
            self._per_case |= footing.OF_PAIRS
        self._timed = any(metric.percentile for metric in plan.metrics)
        self._diagnoses = bool(self._per_case) or plan.keep_details
        if self._diagnoses:
            # Its patterns take long to compile, and ranking metrics do without them.
            from ragtrace_evaluator.judge.reference import note_reference

            self._per_case, self._note_reference = self._per_case | context_size.COLUMNS, note_reference
        self._dimensions = [name for name in plan.dimensions if name not in _BUILT_IN_DIMENSIONS]
        self._profiles: dict[str, dict[tuple[object, ...], int]] = {}

    def add(self, traces: list[Trace]) -> None:
        golden, skims = self._plan.golden, self._skims
        if period := self._plan.period:
            traces = [t for t in traces if (at := seconds_of(t.timestamp)) is not None and period[0] <= at < period[1]]
        if rated := self._plan.feedback:
            for trace in traces:
                trace.feedback = rated.get(str(trace.trace_id), trace.feedback)
        batches = {config_of(trace): traces for trace in traces[:1]}
        if len({trace.config_id for trace in traces}) > 1:
            batches = {name: list(same) for name, same in groupby(sorted(traces, key=config_of), key=config_of)}
        for config_id, batch in batches.items():
            join = self._joiner_of(config_id).join
            positions = [-1] * len(batch) if golden is None else list(map(golden.find, batch))
            cases = list(map(join, batch, repeat(None) if golden is None else golden.cases(positions, skims)))
            if config_id not in self.tables:
                self.tables[config_id] = Table(config_id)
            self._measure(self.tables[config_id], cases, positions)

    def flushed(self) -> dict[str, Table]:
        for table in list(self._pending):
            self._flush(table)
        return self.tables

    def merge(self, tables: Iterable[Table]) -> None:
        for table in tables:
            merged = self.tables.setdefault(table.config_id, Table(table.config_id))
            if not self._follows_texts(merged.size):
                table.texts = ChunkTexts()
            merged.join(table)

    def finish(self) -> dict[str, Table]:
        """Add the golden cases that have no trace: they score 0 and stay in the denominator."""
        golden = self._plan.golden
        for table in self.tables.values():
            joiner = self._joiner_of(table.config_id)
            if joiner is self._baseline_joiner and self._plan.baseline_corpus is not None:
                table.tallies[OWN_CORPUS] = 1
            if golden is not None and not self._plan.keep_times:  # live traffic need not ask every case
                seen = np.zeros(len(golden) + 1, dtype=bool)
                seen[np.array(table.case)] = True
                absent = np.flatnonzero(~seen[:-1]).tolist()
                table.tallies["missing"] = len(absent)
                for start in range(0, len(absent), 1024):
                    positions = absent[start : start + 1024]
                    cases = [joiner.join(_NO_TRACE, golden[position], missing=True) for position in positions]
                    self._measure(table, cases, positions)
        for table in self.flushed().values():
            if not table.tallies["ended"]:
                table.overwrite("error_rate", np.arange(table.size), UNKNOWN)
            for metric in self._plan.metrics:
                if metric.direction == "higher":
                    table.void_unmeasured(
                        metric.column, metric.name in JUDGE_ONLY and not table.tallies[f"judge gave {metric.name}"]
                    )
        return dict(sorted(self.tables.items()))

    def _follows_texts(self, row: int) -> bool:
        """Between configs alone, the first rows are enough to show re-chunking."""
        return self._plan.golden is not None and not self._skims and (self._plan.checks_texts or row < _ROWS_AT_ONCE)

    def _joiner_of(self, config_id: str) -> Joiner:
        is_baseline = self._plan.all_baseline or config_id == self._plan.baseline_config
        return self._baseline_joiner if is_baseline else self._joiner

    def _measure(self, table: Table, cases: list[Case], positions: list[int]) -> None:
        plan = self._plan
        pending = self._pending.get(table) or self._pending.setdefault(table, _Pending())
        if self._diagnoses:
            self._diagnose(table, cases)
        for name, measure in self._per_case.items():
            pending.values[name] += map(measure, cases)
        for name in plan.calibrated:
            pending.values[f"{name}.judged"] += (_judge_said(case, name) for case in cases)
        if self._ranking:
            pending.positions.add(cases)
        if self._timed:
            pending.timings += [case.trace.latency_ms or {} for case in cases]
        if plan.keep_times:
            pending.values[TIME] += _times(table, cases)
        table.case.extend(positions)
        table.failed.extend([case.failed for case in cases])
        table.profile.extend(self._profiles_of(table, cases))
        for versions, same in groupby([case.trace.versions for case in cases]):
            if versions:
                table.versions[tuple(versions.items())] += len(list(same))
        if plan.keep_identities:
            table.identities += map(_identity, cases)
            table.routes.extend(map(route_of, cases))
        if self._follows_texts(max(table.size, self._earlier.get(table.config_id, 0))):
            table.texts.add(cases)
        tally_cases(table, cases)
        if len(table.case) - table.size >= _ROWS_AT_ONCE:
            self._flush(table)

    def _flush(self, table: Table) -> None:
        plan, pending, start = self._plan, self._pending.pop(table), table.size
        columns = {name: _column(values) for name, values in pending.values.items()}
        for name in columns.keys() & ("pass_rate", "failed_case_rate") if plan.golden is not None else ():
            # Unlabelled traffic passes more easily, and must not dilute the golden set's rate.
            columns[name][np.array(table.case[start:]) < 0] = math.nan
        if self._ranking:
            columns |= ranking.columns(
                pending.positions, self._ranking, plan.golden is not None and plan.golden.is_trec
            )
        if self._timed:
            columns |= operations.latency_columns(pending.timings, table.failed[start:])
        table.append(columns, len(table.case) - start)

    def _diagnose(self, table: Table, cases: list[Case]) -> None:
        examine = self._joiner_of(table.config_id).examine
        for case in cases:
            examine(case)
            if case.golden is not None and case.golden.expected_answer:
                self._note_reference(case, self._plan.keep_identities)
        if self._plan.judging is not None:
            self._plan.judging.apply(cases, table.tallies, table.examples)
        if (sufficiency := self._plan.sufficiency) is not None:
            sufficiency.apply(cases, table.tallies)
            table.sorting.add(cases, sufficiency.threshold)
        failures = [first_failure(case, self._plan.keep_details) for case in cases]
        for row, (case, failure) in enumerate(zip(cases, failures, strict=True), len(table.case)):
            if failure is not None:
                case.stage = failure.stage
                if failure.is_estimate:
                    table.estimated.add(row)
        table.stage.extend([_STAGE_NUMBERS[case.stage] for case in cases])
        table.depths.add(cases, len(table.case))
        table.outcome.extend(map(outcome_of, cases))
        if self._plan.keep_details:
            table.details.extend(describe(*pair, table.config_id) for pair in zip(cases, failures, strict=True))

    def _profiles_of(self, table: Table, cases: list[Case]) -> Iterable[int]:
        known = self._profiles.setdefault(table.config_id, {})
        for case in cases:
            golden = case.golden
            key: tuple[object, ...] = (golden.tags, golden.difficulty, golden.intent) if golden else ()
            trace = case.trace
            if (
                trace.tags
                or trace.attributes
                or self._dimensions
                or trace.history
                or trace.altered
                or (golden and golden.history)
            ):
                key = self._labels(case)
            if (profile := known.get(key)) is None:
                profile = known[key] = table.profiles.setdefault(self._labels(case), len(table.profiles))
            yield profile

    def _labels(self, case: Case) -> Labels:
        labels = [("tag", tag) for tag in tags_of(case)]
        for name in ("difficulty", "intent", *self._dimensions):
            value = attribute(case, name)
            items = value if isinstance(value, list) else [] if value is None else [value]
            labels += [(name, str(item).lower() if isinstance(item, bool) else str(item)) for item in items]
        if TURN not in self._dimensions or attribute(case, TURN) is None:  # an attribute of that name comes first
            follows = is_follow_up(case.trace) or (case.golden is not None and case.golden.history)
            labels.append((TURN, FOLLOW_UP if follows else FIRST_TURN))
        return tuple(labels)


def attribute(case: Case, name: str) -> object:
    """A value to slice by: from the golden case, else the trace's attributes, user, versions or source."""
    trace, golden = case.trace, case.golden
    name = name.removeprefix("attributes.")
    own: Mapping[str, object] = (
        {"difficulty": golden.difficulty, "intent": golden.intent, "expected_behavior": case.expected} if golden else {}
    )
    places = [own, golden.metadata if golden else None, trace.attributes]
    if name not in _BUILT_IN_DIMENSIONS:
        places += [
            trace.user_context,
            golden.user_context if golden else None,
            trace.versions,
            {"source": trace.source, "session_id": trace.session_id, "user_id": trace.user_id},
        ]
    for place in places:
        if place and (value := place.get(name)) is not None:
            return value
    return None


def config_of(trace: Trace) -> str:
    return DEFAULT_CONFIG if trace.config_id is None else str(trace.config_id)


def _column(values: list[float | None]) -> ranking.Column:
    # NumPy is slow to convert None and booleans, and many metrics have one value for a whole batch.
    if values[0] == values[-1] and values.count(values[0]) == len(values):
        return np.full(len(values), math.nan if values[0] is None else values[0], dtype=float)
    return np.array(values, dtype=float)


def _judge_said(case: Case, name: str) -> bool:
    by_ledger = name == "hallucination_risk" and case.claims and not any(claim.judged for claim in case.claims)
    return name in case.scores and not by_ledger


def _times(table: Table, cases: list[Case]) -> list[float | None]:
    moments = [seconds_of(case.trace.timestamp) for case in cases]
    for case, moment in zip(cases, moments, strict=True):
        if moment is not None:
            versions = tuple((case.trace.versions or {}).items())
            table.first_seen[versions] = min(moment, table.first_seen.get(versions, moment))
    return moments


def _identity(case: Case) -> Identity:
    trace = case.trace
    name = None
    if case.golden is not None or trace.query_id is not None:
        name = f"id {case.golden.id if case.golden else trace.query_id}"
    elif trace.question:
        name = f"question {(trace.user_context or {}).get('tenant_id')} {normalised(trace.question)}"
        name = "\n".join([name, *asked_before(case.history)]) if trace.history else name
    trace_id, replay_of = (None if value is None else str(value) for value in (trace.trace_id, trace.replay_of))
    return Identity(name, trace_id, replay_of, None if case.behavior is None else case.refused)
