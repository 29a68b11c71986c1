"""The options of a scoring run, as `evaluate`, the CLI, `shadow` and `monitor` hand them on."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ragtrace_evaluator.judge.base import Judge
from ragtrace_evaluator.measure.refusal import RefusalPhrases
from ragtrace_evaluator.read.inputs import Chunks, Golden, Traces
from ragtrace_evaluator.read.lines import Reading
from ragtrace_evaluator.read.sources import Location


@dataclass(frozen=True, kw_only=True)
class Options:
    """`evaluate` documents each. A flag of the CLI has the name of its field."""

    golden: Golden | None = None
    corpus: Chunks | None = None
    gate: Location | Mapping[str, Any] | None = None
    baseline: Traces | None = None
    baseline_corpus: Chunks | None = None
    metrics: str | Iterable[str] | None = None
    rank_by: str | None = None
    slice_by: Iterable[str] = ()
    tags: str | Iterable[str] = ()
    limit: int | None = None
    min_grade: float = 1
    refusal_phrases: RefusalPhrases = ()
    required_versions: Iterable[str] = ()
    answer_schema: Location | Mapping[str, Any] | None = None
    judge: str | Judge = "local"
    relevance: Location | None = None
    calibration: Location | Iterable[Location] = ()
    columns: Mapping[str, str] | None = None
    encoding: str | None = None
    skip_bad_lines: bool = False
    jobs: int | None = None
    scheduler: str | None = None
    out: Location | None = None
    formats: str | Iterable[str] | None = None
    history: bool = False
    progress: Callable[[int], object] | None = None

    def new_reading(self) -> Reading:
        return Reading(self.encoding, dict(self.columns or {}), self.skip_bad_lines)


def comma_list(value: str | Iterable[str] | None) -> list[str]:
    """The names in "a,b", or in several such texts."""
    items = [value] if isinstance(value, str) else value or ()
    return [part.strip() for item in items for part in item.split(",") if part.strip()]
