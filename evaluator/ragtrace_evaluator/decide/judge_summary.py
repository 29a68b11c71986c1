"""What the summary says of the judge."""

from collections.abc import Sequence

import numpy as np

from ragtrace_evaluator.decide.summary import ConfigSummary, Estimate, JudgeSummary, Review
from ragtrace_evaluator.decide.table import Table
from ragtrace_evaluator.judge.calibration import Calibration
from ragtrace_evaluator.judge.judging import Judging
from ragtrace_evaluator.measure.metric import DECLARED

_MOST_TO_REVIEW = 25
_RATE_OF = {"hallucination_risk": "hallucination_rate", "answer_correctness": "correct_rate"}


def describe_judging(
    table: Table, summary: ConfigSummary, judging: Judging, calibrations: Sequence[Calibration]
) -> None:
    tallies = table.tallies
    for name, found in summary.metrics.items():
        if name in DECLARED and DECLARED[name].is_judged:
            found.failed = min(tallies["judge_failed"], found.unknown)
    corrected = {}
    for calibration in calibrations:
        values = table.column(calibration.metric)
        # Only the judge's own verdicts have its bias: not a failed request's 0, nor the ledger's.
        values = values[np.isfinite(values) & (table.column(f"{calibration.metric}.judged") == 1)]
        if not len(values):
            continue
        if estimate := calibration.corrected(int((values >= calibration.default.threshold).sum()), len(values)):
            corrected[_RATE_OF[calibration.metric]] = Estimate(estimate[0], len(values), estimate[1])
        else:
            summary.skipped_checks.append(f"no corrected {_RATE_OF[calibration.metric]}: no label was drawn at random")
    summary.judge = JudgeSummary(
        name=judging.judge.name,
        scored=tallies["judge_scored"],
        failed=tallies["judge_failed"],
        not_applicable=tallies["judge_not_applicable"],
        not_evaluable={
            key.partition(":")[2]: count for key, count in sorted(tallies.items()) if key.startswith("not_evaluable:")
        },
        binding=dict(judging.binding),
        corrected=corrected,
        review=_review(table, judging.binding.get("faithfulness", 0.5)),
    )
    summary.skipped_checks += [
        f"not judged against the context ({count:,}): {why}" for why, count in summary.judge.not_evaluable.items()
    ]


def _review(table: Table, threshold: float) -> list[Review]:
    risk = table.column("hallucination_risk")
    flagged = np.flatnonzero(np.isfinite(risk) & (risk >= threshold)) if len(table.details) else np.zeros(0, dtype=int)
    found = []
    for row in flagged[np.argsort(-risk[flagged], kind="stable")[:_MOST_TO_REVIEW]].tolist():
        case = table.details[row]
        doubted = [claim for claim in case.claims or () if claim.verdict != "supported"]
        claim = max(doubted, key=lambda claim: claim.risk or 0).text if doubted else None
        found.append(Review(row, case.name, float(risk[row]), claim))
    return found
