"""The exporter that `configure` makes. It takes our steps as they are, with no decoding."""

from opentelemetry.sdk.trace import ReadableSpan

from ragtrace._spans.recorder import ending
from ragtrace._spans.tracer import LeanSpan
from ragtrace_exporters.contract import Trace
from ragtrace_exporters.exporter import TraceExporter
from ragtrace_exporters.losses import say_once
from ragtrace_exporters.privacy import Privacy
from ragtrace_exporters.sampling import Sampling
from ragtrace_exporters.step import Step

_NO_USAGE = (
    "a generate stage reported no token usage, so tokens and cost are unknown. Return the provider's reply from the "
    'stage, call ragtrace.record(usage=reply.usage), or use configure(instrument="auto"). OpenAI streams have usage '
    'only with stream_options={"include_usage": True}'
)


class PairedExporter(TraceExporter):
    advises = True

    def sample_by(self, sampling: Sampling) -> None:
        self._sampling = sampling

    def _read(self, span: ReadableSpan) -> Step:
        if type(span) is LeanSpan and (step := span.step) is not None:
            span.step = None  # the span may wait in the sender's queue
            return step
        step = super()._read(span)
        step.before_privacy = ending.get(step.span_id)
        return step

    def _flattened(self, trace: Trace, steps: list[Step]) -> None:
        if trace.tokens is None and trace.cost_usd is None and self.advises:
            for step in steps:
                if step.stage == "generate" and step.status == "ok":
                    say_once(_NO_USAGE)

    def _for_own_spans(self, privacy: Privacy) -> None:
        """Our spans were masked as they were made, and a mask need not bear being applied twice."""
