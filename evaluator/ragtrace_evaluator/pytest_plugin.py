"""The `ragtrace_capture` fixture: trace an app in memory, and assert a gate. pytest finds it by itself."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from ragtrace_evaluator import Evaluation
    from ragtrace_evaluator.read.sources import Location
    from ragtrace_exporters import Trace


class Capture:
    def __init__(self) -> None:
        self.traces: list[Trace] = []
        """The traces of the requests that have finished in this test."""

    def evaluate(self, **options: Any) -> "Evaluation":
        """Score the captured traces. Takes the options of `ragtrace_evaluator.evaluate`."""
        from ragtrace_evaluator import evaluate

        return evaluate(self.traces, **options)

    def assert_gate(self, gate: "Location | Mapping[str, Any]", **options: Any) -> "Evaluation":
        """Fail the test, with the reasons, the cause and the worst cases, when the decision is FAIL."""
        __tracebackhide__ = True
        evaluation = self.evaluate(gate=gate, **options)
        if evaluation.decision == "FAIL":
            raise AssertionError("\n  ".join(["the ragtrace gate failed:", *_explanation(evaluation)]))
        return evaluation


def _explanation(evaluation: "Evaluation") -> Iterator[str]:
    from ragtrace_evaluator.report import findings, views

    yield from evaluation.summary.reasons
    yield from (f"warning: {text}" for text in evaluation.summary.warnings)
    for scored in evaluation._configs.values():
        yield from findings.causes(scored.summary)
        if (found := scored.summary.what_if) and found.best:
            yield found.best
        for case in scored.cases(rows) if (rows := views.worst_rows(scored, 10)) else ():
            yield f"{case.name} {findings.outcome_of(case)}: {findings.evidence_on(case)}"


@pytest.fixture
def ragtrace_capture() -> Iterator[Capture]:
    """Keeps this test's traces in memory, whatever the app's own `configure` call says about where they go."""
    from ragtrace.redirect import redirected

    capture = Capture()
    with redirected(capture.traces.append):
        yield capture
