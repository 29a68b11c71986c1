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
        """Fail the test, with the reasons and each failed case's stage, when the decision is FAIL."""
        __tracebackhide__ = True
        evaluation = self.evaluate(gate=gate, **options)
        if evaluation.decision == "FAIL":
            failed = [case for case in evaluation.cases() if case.first_failed_stage != "pass"]
            cases = [f"{case.name} failed at {case.first_failed_stage}: {case.evidence}" for case in failed[:10]]
            raise AssertionError("\n  ".join(["the ragtrace gate failed:", *evaluation.summary.reasons, *cases]))
        return evaluation


@pytest.fixture
def ragtrace_capture() -> Iterator[Capture]:
    """Keeps this test's traces in memory, whatever the app's own `configure` call says about where they go."""
    from ragtrace.redirect import redirected

    capture = Capture()
    with redirected(capture.traces.append):
        yield capture
