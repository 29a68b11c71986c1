"""File a run's summary in the history that the workbench shows."""

from pathlib import Path

from ragtrace_evaluator.decide.summary import Summary
from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read.stored import stored_text
from ragtrace_evaluator.report.files import replacing

FOLDER = Path(".ragtrace", "runs")


def file_run(summary: Summary) -> None:
    """A history that cannot be written is a warning: it must not change what CI makes of the run."""
    try:
        with replacing(FOLDER / f"{summary.run.id}.json") as file:
            file.write(stored_text(summary))
    except InputError as error:
        why = getattr(error.__context__, "strerror", error)
        summary.warnings.insert(0, f"this run is not filed in {FOLDER} ({why}); make it writable, or give --no-history")
