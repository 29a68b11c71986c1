"""Line several configs up case by case, and choose the metric that they are ranked by."""

from collections.abc import Sequence

import numpy as np

from ragtrace_evaluator.decide.evaluation import ScoredConfig
from ragtrace_evaluator.decide.fairness import unit_means
from ragtrace_evaluator.decide.table import Table
from ragtrace_evaluator.measure import context_size, footing
from ragtrace_evaluator.measure.metric import MIN_COVERAGE, Metric
from ragtrace_evaluator.measure.ranking import Column

_PREFERRED = ("pass_rate", "context_recall", "ndcg@10", "recall@10", "mrr@10", "answer_correctness", "faithfulness")
_CHECKS = ("behavior_score", "context_recall", "citation_correctness", "point_coverage")


class Lineup:
    """A unit is a golden case, or else a question. Repeated runs of it count once, with their mean."""

    def __init__(self, tables: Sequence[Table]) -> None:
        self._tables = tables
        labelled = any((table.cases >= 0).any() for table in tables)
        keys = [
            np.where(table.cases >= 0, table.cases, np.nan) if labelled else table.column(context_size.QUESTION)
            for table in tables
        ]
        known = np.unique(np.concatenate([key[np.isfinite(key)] for key in keys]))
        self.size = len(known)
        self.units = [np.where(np.isfinite(key), np.searchsorted(known, key), -1) for key in keys]

    def values(self, column: str) -> Column:
        """A row for each config and a column for each unit, with NaN where there is no value."""
        pairs = zip(self._tables, self.units, strict=True)
        return np.array([unit_means(table.column(column), unit, self.size) for table, unit in pairs])


def choose_quality(configs: Sequence[ScoredConfig]) -> Metric | None:
    """The most telling metric of those that were measured for most configs, which as a rule is all of them."""
    metrics = {metric.name: metric for config in configs for metric in config.metrics}
    names = [name for name in _PREFERRED if name != "pass_rate" or _checked_alike(configs)]
    counts = {name: sum(_is_measured(config, name) for config in configs) for name in names}
    best = max(names, key=counts.__getitem__)
    return metrics[best] if counts[best] > 1 else None


def labels_had_a_say(table: Table) -> bool:
    """Whether most cases could have failed by a label. Otherwise `pass_rate` counts little but errors."""
    use = table.column(footing.LABEL_USE)
    checked = np.isin(use, (footing.LABEL_CHECKED, footing.REFUSAL_CHECKED))
    return bool(checked.sum() * 2 > np.isfinite(use).sum())


def unlike_checks(config: ScoredConfig, configs: Sequence[ScoredConfig]) -> list[str]:
    """The checks that others faced and this config did not. One that records less passes more easily."""
    return [name for name in _CHECKS if _is_lacking(config, name) and any(_is_measured(c, name) for c in configs)]


def _checked_alike(configs: Sequence[ScoredConfig]) -> bool:
    ran = [config for config in configs if np.isfinite(config.table.column(footing.LABEL_USE)).any()]
    return all(
        labels_had_a_say(config.table) and _is_measured(config, "behavior_score") and not unlike_checks(config, ran)
        for config in ran
    ) and bool(ran)


def _is_measured(config: ScoredConfig, name: str) -> bool:
    found = config.summary.metrics.get(name)
    return found is not None and found.coverage >= MIN_COVERAGE


def _is_lacking(config: ScoredConfig, name: str) -> bool:
    found = config.summary.metrics.get(name)
    return found is not None and found.unknown > 0 and found.coverage < MIN_COVERAGE
