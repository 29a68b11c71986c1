"""The trace contract, and the exporter that turns OpenTelemetry spans into it."""

from typing import TYPE_CHECKING

from ragtrace_exporters.contract import Chunk, Claim, Feedback, Lane, Tokens, Trace

if TYPE_CHECKING:
    from ragtrace_exporters.exporter import TraceExporter

__all__ = ["Chunk", "Claim", "Feedback", "Lane", "Tokens", "Trace", "TraceExporter"]


def __getattr__(name: str) -> object:
    # The exporter pulls in the OpenTelemetry SDK, which readers of trace files never need.
    if name == "TraceExporter":
        from ragtrace_exporters.exporter import TraceExporter

        return TraceExporter
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
