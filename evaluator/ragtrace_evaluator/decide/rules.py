"""A gate's rules."""

from dataclasses import dataclass, field

from ragtrace_evaluator.measure.metric import Metric

EVERY = "*"

PRESETS: dict[str, dict[str, object]] = {
    "hr_legal_finance": {"recall@10": 0.90, "citation_correctness": 0.97, "faithfulness": 0.93, "acl_leak_count": 0},
    "customer_support": {"recall@10": 0.85, "answer_relevance": 0.88, "no_answer_accuracy": 0.90},
    "developer_docs": {
        "mrr@10": 0.75,
        "ndcg@10": 0.80,
        "slices": [{"tag": ["code", "error-code", "exact-code"], "pass_rate": 1.0}],
    },
    "internal_search": {"hit@10": 0.90, "p95_latency_ms": 6000},
    "capstone": {"recall@10": 0.80, "mrr@10": 0.65, "critical_hallucination_count": 0},
}


@dataclass(frozen=True)
class Rule:
    metric: Metric
    min: float | None = None
    max: float | None = None
    max_regression: float | None = None
    critical: bool = True
    min_coverage: float | None = None
    confidence: float | None = None
    """With it, a breach fails the rule only when an interval of this confidence shows it."""


@dataclass(frozen=True)
class SliceRules:
    dimension: str
    values: tuple[str, ...]
    """Cases with any of these values form the slice. `*` makes a slice of each value."""
    rules: tuple[Rule, ...]
    min_cases: int = 1


@dataclass
class Gate:
    rules: list[Rule] = field(default_factory=list)
    slices: list[SliceRules] = field(default_factory=list)
    must_pass: list[str] = field(default_factory=list)
    required_versions: list[str] = field(default_factory=list)

    @property
    def metrics(self) -> list[Metric]:
        return [rule.metric for rule in (*self.rules, *(rule for group in self.slices for rule in group.rules))]
