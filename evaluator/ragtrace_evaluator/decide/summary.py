"""What `summary.json` holds."""

import os
from typing import Literal

from msgspec import Struct

from ragtrace_evaluator.read.stored import read_stored

SUMMARY_VERSION = 1

Decision = Literal["PASS", "CONDITIONAL_PASS", "FAIL"]


class Estimate(Struct):
    value: float | None
    n: int
    ci95: tuple[float, float] | None
    unknown: int = 0
    """Cases that the metric applies to, whose traces lack its inputs."""

    @property
    def coverage(self) -> float:
        return self.n / (self.n + self.unknown) if self.n else 0.0


class MetricSummary(Estimate):
    not_applicable: int = 0
    failed: int = 0
    """Of the unknown cases, those on which the judge failed."""
    std: float | None = None
    median: float | None = None
    min: float | None = None
    max: float | None = None
    at_least: float | None = None
    """The interval's lower end, for a percentile whose cases are too few to give an upper one. `ci95` is then None."""


class SliceSummary(Struct):
    cases: int
    metrics: dict[str, Estimate]
    failed_stages: dict[str, int]


class Delta(Struct):
    """Over the cases that both configs have a value for. `delta` is candidate minus baseline."""

    baseline: float | None = None
    candidate: float | None = None
    delta: float | None = None
    ci95: tuple[float, float] | None = None
    p_value: float | None = None
    p_adjusted: float | None = None
    n: int = 0
    changed: int = 0
    verdict: Literal["better", "worse"] | None = None


class VersionChange(Struct):
    baseline: list[str]
    candidate: list[str]


class Changed(Struct):
    row: int
    id: str
    question: str | None
    what: str


class Outputs(Struct):
    """Mean Jaccard overlaps of the two sides' top ten chunks, citations and answers' words."""

    ranking_overlap: float | None
    citation_overlap: float | None
    answer_overlap: float | None
    behavior_changed: int
    most_changed: list[Changed]


class Culprit(Struct):
    """A part of the pipeline whose change broke cases."""

    part: str
    """As in a case's `blame`."""
    stage: str
    cases: int
    """The regressed cases that are blamed on it."""
    mends: int
    """The regressed cases that undoing it alone would give their evidence back, whichever part they are blamed on."""
    unsure: int
    """Of `cases`, those that allow another explanation."""
    text: str
    """All of that in a sentence."""
    estimated: int = 0
    """The cases in which it is named by an estimate from the expected answer."""


class RecallCurve(Struct):
    kind: Literal["as_is", "without_reranker", "lane_alone", "without_lane"]
    lane: str | None
    label: str
    recall: list[float]
    """Evidence recall with a context of 1, 2, 3 and more chunks."""


class WhatIf(Struct):
    """Evidence recall under other settings, from the recorded lists. It promises nothing about answers."""

    cases: int
    context_size: int | None
    """The usual size of the context now."""
    recall: float | None
    """The evidence recall of the recorded contexts."""
    curves: list[RecallCurve]
    best: str | None
    """The change that would bring the most missing evidence, in a sentence."""


class Comparison(Struct):
    baseline: str
    candidate: str
    paired: int
    unpaired: int
    improved: int
    regressed: int
    unchanged: int
    new_failures: dict[str, int]
    """The regressed cases, by the stage whose change broke them."""
    versions_changed: dict[str, VersionChange]
    metrics: dict[str, Delta]
    slices: dict[str, dict[str, dict[str, Delta]]]
    outputs: Outputs | None = None
    culprits: list[Culprit] = []
    """The one that mends most comes first."""
    newly_flagged: int = 0
    """Cases that are flagged now, and were neither flagged nor failed before."""
    not_comparable: int = 0
    """Paired cases that one side was not measured fairly on. They are neither improved, regressed nor unchanged."""


class RuleResult(Struct):
    rule: str
    passed: bool
    critical: bool
    message: str
    metric: str | None = None
    slice: str | None = None
    value: float | None = None
    min: float | None = None
    max: float | None = None
    inconclusive: bool = False
    """The measured value breaks the rule, but that may be noise. Such a rule is neither `passed` nor `critical`."""


class Review(Struct):
    """An answer for a person to look at. `row` counts the config's cases from 0."""

    row: int
    id: str
    risk: float
    claim: str | None


class JudgeSummary(Struct):
    name: str
    scored: int
    failed: int
    not_applicable: int
    not_evaluable: dict[str, int]
    """By reason: the cases that could not be judged against their context."""
    binding: dict[str, float]
    """The stages that the judge may fail, each with its threshold. Elsewhere it advises."""
    corrected: dict[str, Estimate]
    """Rates corrected for the bias that a calibration found."""
    review: list[Review]


class JudgeCost(Struct):
    """Apart from the app's cost."""

    calls: int
    cached: int
    cost_usd: float | None


class Topic(Struct):
    name: str
    requests: int
    examples: list[str]


class EvidenceGroups(Struct):
    """Requests by whether their evidence arrived, and by what the app then did."""

    is_estimate: bool
    model: str
    threshold: float
    counts: dict[str, int]
    basis: dict[str, int]
    """The requests whose evidence was told by `labels`, by the `reference` answer, and by the `model`."""
    topics: list[Topic]
    """Of the questions with missing evidence, the most asked first."""
    in_other_topics: int
    topics_are_sampled: bool


class ConfigSummary(Struct):
    cases: int
    decision: Decision | None
    metrics: dict[str, MetricSummary]
    slices: dict[str, dict[str, SliceSummary]]
    failed_stages: dict[str, int]
    traces: int
    missing_traces: int
    unlabelled_traces: int
    versions: dict[str, list[str]]
    skipped_checks: list[str]
    flaky_cases: int = 0
    """Golden cases that passed in some of their runs and failed in others."""
    estimated_stages: int = 0
    """Of `failed_stages`, the cases whose stage is estimated from the expected answer."""
    judge: JudgeSummary | None = None
    gate: list[RuleResult] = []
    comparison: Comparison | None = None
    outcomes: dict[str, int] = {}
    what_if: WhatIf | None = None
    evidence_groups: EvidenceGroups | None = None


class Standing(Struct):
    """One config's row in the ranked table. What is unknown is None."""

    config: str
    is_baseline: bool
    decision: Decision | None
    quality: Estimate
    """Over the common cases if it is ranked, else over its own."""
    p95_latency_ms: Estimate | None
    cost_per_request_usd: Estimate | None
    context_chunks: float | None
    context_characters: float | None
    prompt_tokens: float | None
    rank: int | None = None
    tied_with_best: bool | None = None
    """Its quality cannot be told from the best, or it is the best."""
    against_best: Delta | None = None
    not_ranked: str | None = None
    """Why its quality cannot be set beside the others'."""
    caveat: str | None = None
    """Why it cannot win by being cheaper or faster."""
    latency_range: tuple[float, float] | None = None
    """Where the cases are too few for an interval of the p95: from its lower end to the slowest request."""


class Ranking(Struct):
    metric: str | None
    """None when quality is unknown."""
    is_estimate: bool
    cases: int
    """Those that every ranked config has a value for."""
    winner: str | None
    verdict: str
    configs: list[Standing]
    """The best first, with the baseline among them."""


class Input(Struct):
    role: str
    path: str
    sha256: str | None
    etag: str | None = None
    """An object store's own checksum."""

    @property
    def checksum(self) -> str:
        return f"sha256:{self.sha256}" if self.sha256 else f"etag:{self.etag}" if self.etag else "not hashed"


class Run(Struct):
    id: str
    time: str
    git_commit: str | None
    ragtrace_version: str
    inputs: list[Input]
    duration_s: float | None = None
    selection: str | None = None
    """The flags that chose a part of the golden set, such as `--tag smoke`."""


class Summary(Struct):
    schema_version: int
    decision: Decision | None
    reasons: list[str]
    configs: dict[str, ConfigSummary]
    baseline: ConfigSummary | None
    comparison: Comparison | None
    """That of the first config. Each config has its own as well."""
    warnings: list[str]
    run: Run
    judge_cost: JudgeCost | None = None
    skipped_lines: int = 0
    columns: dict[str, dict[str, str]] = {}
    """Per input file, the columns that were read under another name."""
    ranking: Ranking | None = None
    """Only for several configs."""
    columns_used: dict[str, dict[str, str]] = {}
    """Per input file, each column that was read, and as which field."""
    columns_unused: dict[str, list[str]] = {}
    """Per input file, the columns that no metric or slice read."""
    unreviewed_cases: int = 0
    """Golden cases with `reviewed: false`. They are scored like the others."""


def read_summary(path: str | os.PathLike[str]) -> Summary:
    """Open a `summary.json` of this release or an earlier one."""
    return read_stored(path, Summary, SUMMARY_VERSION, "`ragtrace score` writes one")
