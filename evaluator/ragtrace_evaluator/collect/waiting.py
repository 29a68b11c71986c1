"""Hold received spans until their request is whole."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from ragtrace_exporters.contract import Feedback, Trace
from ragtrace_exporters.dialects import read_step
from ragtrace_exporters.flatten import Flattener
from ragtrace_exporters.losses import count_fault
from ragtrace_exporters.step import SpanData, Step

_REMEMBERED_SPANS = 500_000


@dataclass(slots=True)
class _Pending:
    first_seen: float
    last_seen: float
    steps: dict[int, Step] = field(default_factory=dict)
    size: int = 0


@dataclass
class Counts:
    lines: int = 0
    resent_spans: int = 0
    unused_spans: int = 0
    """Spans that belonged to no RAG request, or came after their request's line."""


class WaitingRoom:
    """A trace is flattened `settle` seconds after its last span, once its root is in, or else after `expire_after`."""

    def __init__(
        self,
        flattener: Flattener,
        write: Callable[[Trace | Feedback], bool],
        settle: float,
        expire_after: float,
        max_bytes: int,
    ) -> None:
        self.counts = Counts()
        self.unwritten: list[Trace | Feedback] = []
        self._flattener, self._write = flattener, write
        self._settle, self._expire_after, self._max_bytes = settle, expire_after, max_bytes
        self._pending: dict[int, _Pending] = {}
        self._size = 0
        self._done: OrderedDict[tuple[int, int], bool] = OrderedDict()
        """Spans that were flattened, and whether they went into a line."""

    @property
    def full(self) -> bool:
        return self._size >= self._max_bytes or bool(self.unwritten)

    def add(self, spans: Sequence[SpanData], size: int, now: float) -> None:
        share = size // max(len(spans), 1) + 500
        for span in spans:
            pending = self._pending.get(span.trace_id)
            if (span.trace_id, span.span_id) in self._done or (pending and span.span_id in pending.steps):
                self.counts.resent_spans += 1
                continue
            pending = pending or self._pending.setdefault(span.trace_id, _Pending(now, now))
            pending.steps[span.span_id], pending.last_seen = read_step(span), now
            pending.size += share
            self._size += share

    def release(self, now: float, everything: bool = False) -> None:
        for trace_id, pending in list(self._pending.items()):
            quiet = now - pending.last_seen
            if (
                everything
                or now - pending.first_seen >= self._expire_after
                or (quiet >= self._settle and self._whole(pending))
            ):
                self._flatten(trace_id)
        # Traces without a root must not keep the room full for good.
        while self._size >= self._max_bytes and now - next(iter(self._pending.values())).first_seen >= 4 * self._settle:
            self._flatten(next(iter(self._pending)))
        while self.unwritten and self._write(self.unwritten[0]):
            self.counts.lines += isinstance(self.unwritten[0], Trace)
            del self.unwritten[0]

    def _whole(self, pending: _Pending) -> bool:
        # The caller may never send its own spans here, so a `request` need not wait for its parent.
        return any(step.parent_id is None or step.stage == "request" for step in pending.steps.values())

    def _flatten(self, trace_id: int) -> None:
        pending = self._pending.pop(trace_id)
        self._size -= pending.size
        steps = self._without_stragglers(trace_id, pending.steps)
        try:
            traces = list(self._flattener.traces(steps))
        except Exception as error:
            count_fault(error)
            traces = []
        rated = [step.feedback for step in steps if step.feedback is not None]
        for item in rated:
            self._flattener.privacy.apply_to_feedback(item)
        self.unwritten += [*traces, *rated]
        self.counts.unused_spans += len(pending.steps) - (len(steps) if traces else len(rated))
        for span_id in pending.steps:
            self._done[trace_id, span_id] = bool(traces)
        while len(self._done) > _REMEMBERED_SPANS:
            self._done.popitem(last=False)

    def _without_stragglers(self, trace_id: int, steps: dict[int, Step]) -> list[Step]:
        """A span below one that is in a line already must not make a second line."""

        def straggles(step: Step) -> bool:
            for _ in steps:
                if step.stage == "request":
                    return False
                if step.parent_id is None or step.parent_id not in steps:
                    break
                step = steps[step.parent_id]
            return self._done.get((trace_id, step.parent_id or 0), False)

        return [step for step in steps.values() if not straggles(step)]
