"""The result of `evaluate`."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ragtrace_evaluator.decide.compare import Pairing
from ragtrace_evaluator.decide.summary import ConfigSummary, Decision, Summary
from ragtrace_evaluator.decide.table import Table
from ragtrace_evaluator.diagnose.outcome import OUTCOMES
from ragtrace_evaluator.diagnose.result import CaseResult
from ragtrace_evaluator.diagnose.stages import STAGES
from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.measure.metric import Metric
from ragtrace_evaluator.read.recall import Recall

_CHANGES = {1: "improved", 0: "unchanged", -1: "regressed"}
_ROWS_AT_ONCE = 256


def columns_of(metrics: Iterable[Metric]) -> list[str]:
    return list(dict.fromkeys(metric.column for metric in metrics if "." not in metric.column))


def measured_cases(
    table: Table, metrics: Iterable[Metric], rows: Iterable[int], for_export: bool = False
) -> Iterator[tuple[int, CaseResult]]:
    """Each row's details, with its values and its outcome."""
    names, remaining = columns_of(metrics), iter(rows)
    columns = [table.column(name) for name in names]
    while some := list(islice(remaining, _ROWS_AT_ONCE)):
        places = np.array(some)
        numbers = np.array([column[places] for column in columns]).reshape(len(names), len(some)).T
        values = np.full(numbers.shape, None)
        np.copyto(values, numbers, where=np.isfinite(numbers))
        for row, own in zip(some, values.tolist(), strict=True):
            case = table.result(row, for_export)
            case.metrics, case.outcome = dict(zip(names, own, strict=True)), OUTCOMES[table.outcome[row]]
            yield row, case


@dataclass(frozen=True)
class ScoredConfig:
    """One config's table, with the metrics that apply to it."""

    table: Table
    metrics: Sequence[Metric]
    summary: ConfigSummary
    pairing: Pairing | None = None

    @property
    def columns(self) -> list[str]:
        """The names of the per-case values."""
        return columns_of(self.metrics)

    def cases(self, rows: Iterable[int] | None = None, for_export: bool = False) -> Iterator[CaseResult]:
        table, pairing = self.table, self.pairing
        if len(table.details) < table.size:
            raise InputError("this evaluation kept no cases: it was run with formats=['json'] only")
        for row, case in measured_cases(table, self.metrics, range(table.size) if rows is None else rows, for_export):
            if pairing is not None and (unit := pairing.new_unit[row]) >= 0:
                case.change = None if pairing.fairness.left_out[unit] else _CHANGES[int(pairing.change[unit])]
                case.baseline_stage = STAGES[pairing.baseline.stages[pairing.baseline_row[unit]]]
            yield case


@dataclass(frozen=True)
class Evaluation:
    summary: Summary
    """What `summary.json` holds, as typed objects."""
    _configs: Mapping[str, ScoredConfig]
    _baseline: ScoredConfig | None = None
    _most_cases: int | None = None
    """report.html and junit.xml list only so many, the worst."""
    _recall: Recall | None = None
    _baseline_recall: Recall | None = None

    @property
    def decision(self) -> Decision | None:
        """`PASS`, `CONDITIONAL_PASS`, `FAIL`, or None without a gate."""
        return self.summary.decision

    def metrics(self, config_id: str | None = None) -> dict[str, float | None]:
        """Each metric's value for a config, which need not be named when it is the only one."""
        configs = self.summary.configs
        if config_id is None and len(configs) == 1:
            config_id = next(iter(configs))
        if config_id not in configs:
            raise InputError(f"name one of the configs: {', '.join(configs)}")
        return {name: found.value for name, found in configs[config_id].metrics.items()}

    def cases(self) -> Iterator[CaseResult]:
        """What `cases.jsonl` holds, one case at a time."""
        for scored in self._configs.values():
            yield from scored.cases()

    def __repr__(self) -> str:
        return f"Evaluation(decision={self.decision!r}, configs={list(self._configs)!r})"
