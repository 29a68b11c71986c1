"""Put what a framework's result object holds into a step."""

from typing import Any

from ragtrace._values.fields import record_fields, set_reply
from ragtrace._values.seen import SeenSoFar
from ragtrace_exporters.readers.results.outcome import Outcome
from ragtrace_exporters.step import Step


def set_outcome(step: Step, outcome: Outcome, seen: SeenSoFar) -> None:
    set_reply(step, outcome.reply)
    set_sources(step, outcome.sources, seen)
    if outcome.doubt is not None:
        step.warn(f"{step.name}: {outcome.doubt}")


def set_sources(step: Step, sources: Any, seen: SeenSoFar) -> None:
    """The chunks that a result names as its sources, unless a stage has said better."""
    if not sources or step.chunks is not None or seen.has_context:
        return
    record_fields(step, {"chunks": sources})
    if step.stage == "request" and step.chunks is not None:
        step.chunks_are_context = True
    seen.note_chunks(step, sources)
