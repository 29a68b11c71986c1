"""Write a finished step to its span: priced, masked, and as attributes where anyone will read them."""

from collections.abc import Callable
from dataclasses import dataclass

from opentelemetry.trace import Span as OtelSpan
from opentelemetry.trace import Status, StatusCode

from ragtrace._spans.tracer import LeanSpan, SpanMaker
from ragtrace._values.lengths import cut_texts
from ragtrace_exporters import attributes as names
from ragtrace_exporters.dialects import native
from ragtrace_exporters.jsontext import valid_text
from ragtrace_exporters.losses import count_fault
from ragtrace_exporters.otlp.scrub import scrub_app_attributes
from ragtrace_exporters.prices import Prices
from ragtrace_exporters.privacy import Privacy
from ragtrace_exporters.step import Step, Unmasked

ending: dict[int, Unmasked] = {}
"""By span id, for our exporter while a span ends: it needs the texts to find the answering call and its context."""


@dataclass(frozen=True, slots=True)
class Recorder:
    tracer: SpanMaker
    privacy: Privacy
    prices: Prices
    config_id: str | None
    versions: dict[str, str]
    after_request: Callable[[], object] | None
    sends: bool
    writes_lines: bool
    instrumented: bool = False
    """Whether instrumentors' spans join ours, though the provider is private."""

    def end_span(self, step: Step, otel: OtelSpan, error: BaseException | None, end: int) -> None:
        try:
            if step.tokens is not None and step.cost_usd is None:
                step.cost_usd = self.prices.cost(step)
            if step.status == "error":
                step.error = _describe(error)
            if type(otel) is not LeanSpan or self.privacy.hides_text or self.instrumented:
                step.before_privacy = Unmasked(step.chunks, step.query, step.answer)
            self.privacy.apply(step)
            cut_texts(step)
            if self.privacy.hides_text and getattr(otel, "touched", True):
                otel.set_attributes(scrub_app_attributes(getattr(otel, "attributes", {}), self.privacy))
            if step.status == "error":
                otel.set_attribute(names.ERROR_TYPE, type(error).__name__)
                otel.set_status(Status(StatusCode.ERROR, valid_text(step.error or type(error).__name__)))
            if type(otel) is not LeanSpan:
                max_length = getattr(getattr(otel, "_limits", None), "max_span_attribute_length", None)
                otel.set_attributes(native.write(step, max_length))
            else:
                if self.sends or otel.touched:
                    otel.values.update(native.write(step))
                if self.writes_lines and not otel.touched:
                    own, parent = otel.context, otel.parent
                    step.trace_id, step.span_id, step.end = own.trace_id, own.span_id, end
                    step.parent_id, otel.step = parent.span_id if parent else None, step
        except Exception as fault:
            count_fault(fault)
        if step.before_privacy is None:
            otel.end(end)
            return
        span_id = otel.get_span_context().span_id
        ending[span_id] = step.before_privacy
        try:
            otel.end(end)
        finally:
            ending.pop(span_id, None)


def _describe(error: BaseException | None) -> str:
    try:
        message = str(error)
    except Exception:
        message = ""
    return f"{type(error).__name__}: {message}" if message else type(error).__name__
