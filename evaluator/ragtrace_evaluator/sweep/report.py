"""A sweep's files: sweep.csv, per_intent.csv, joint.csv, summary.json and pr_curve.png."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

from ragtrace_evaluator.errors import InputError, require
from ragtrace_evaluator.read.stored import stored_text
from ragtrace_evaluator.report.escape import spreadsheet
from ragtrace_evaluator.report.files import replacing
from ragtrace_evaluator.sweep.run import MOST_OUT_OF_SCOPE, Point, Request, Sweep, point

COLUMNS = ("threshold", "precision", "recall", "f1", "oos_fp_rate")


def write_sweep(result: Sweep, requests: Sequence[Request], joint: Sequence[Point], out: Path) -> None:
    _table(out / "sweep.csv", COLUMNS, ([getattr(found, name) for name in COLUMNS] for found in result.points))
    if joint:
        names = ("min_chunk_score", *COLUMNS)
        _table(out / "joint.csv", names, ([getattr(found, name) for name in names] for found in joint))
    intents: dict[str, list[Request]] = {}
    for request in requests:
        intents.setdefault(request.intent or "(none)", []).append(request)
    # An intent with no answerable case has no F1, and one with only such cases has no out-of-scope rate.
    wanted = [
        (intent, name)
        for intent in sorted(intents)
        for name in ("f1", "oos_fp_rate")
        if getattr(point(intents[intent], 0), name) is not None
    ]
    rows = (
        [found.threshold, *(getattr(point(intents[i], found.threshold), name) for i, name in wanted)]
        for found in result.points
    )
    _table(out / "per_intent.csv", ["threshold", *(spreadsheet(f"{intent} {name}") for intent, name in wanted)], rows)
    try:
        _plot(result, out / "pr_curve.png")
    except InputError as error:
        result.warnings.append(str(error))
    with replacing(out / "summary.json") as file:
        file.write(stored_text(result))


def _table(path: Path, header: Sequence[str], rows: Iterable[list[float | None]]) -> None:
    with replacing(path) as file:
        csv.writer(file).writerows(
            [header, *([None if value is None else round(value, 6) for value in row] for row in rows)]
        )


def _plot(result: Sweep, path: Path) -> None:
    figure = require("matplotlib.figure", "plot", "pr_curve.png").Figure(figsize=(11, 4.4), layout="constrained")
    curve, by_threshold = figure.subplots(1, 2)
    points = [found for found in result.points if found.precision is not None]
    curve.plot([found.recall for found in points], [found.precision for found in points], "o-", color="#3358d4", ms=4)
    top = sorted(points, key=lambda found: -(found.f1 or 0))[:3]
    curve.plot(
        [found.recall for found in top],
        [found.precision for found in top],
        "o",
        color="#f08c00",
        ms=9,
        label="top three by F1",
    )
    labelled = {(found.recall, found.precision): found.threshold for found in reversed(points)}
    for place, threshold in list(labelled.items())[:: max(len(labelled) // 10, 1)]:
        curve.annotate(f"{threshold:g}", place, xytext=(4, 5), textcoords="offset points", fontsize=8)
    curve.set(xlabel="recall", ylabel="precision", title="Precision against recall")

    thresholds = [found.threshold for found in result.points]
    by_threshold.plot(thresholds, [found.f1 for found in result.points], color="#3358d4", label="F1")
    by_threshold.plot(
        thresholds,
        [found.oos_fp_rate for found in result.points],
        color="#c62a2f",
        label="out-of-scope requests answered",
    )
    by_threshold.axhline(MOST_OUT_OF_SCOPE, color="#c62a2f", ls=":", lw=1)
    by_threshold.axvspan(
        result.plateau.low, result.plateau.high, color="#f08c00", alpha=0.3, lw=3, label="best plateau"
    )
    if result.present is not None:
        by_threshold.axvline(result.present.point.threshold, color="black", ls="--", lw=1, label="present threshold")
    by_threshold.set(xlabel="threshold", ylim=(-0.02, 1.02), title="By threshold")
    for axes in (curve, by_threshold):
        axes.legend(framealpha=0.9)
        axes.spines[["top", "right"]].set_visible(False)
    with replacing(path) as file:
        figure.savefig(file.buffer, format="png", dpi=120)
