"""Call a target for many questions: bounded, paced, timed out and retried. Every question gets a trace."""

import contextlib
import secrets
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import islice
from typing import Any

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.judge.backoff import Transient
from ragtrace_evaluator.read.history import as_messages
from ragtrace_evaluator.read.text import shortened
from ragtrace_evaluator.replay.exchange import Ask, FieldPaths
from ragtrace_evaluator.replay.responses import Unusable
from ragtrace_exporters.contract import SCHEMA_VERSION, Trace

_LONGEST_WAIT_S = 120
BARE_FOLLOW_UP = "asked without the earlier turns of its session, which were not recorded"


@dataclass(frozen=True)
class CallOptions:
    target: str
    config_id: str | None = None
    keys: FieldPaths = field(default_factory=FieldPaths)
    headers: Mapping[str, str] = field(default_factory=dict)
    concurrency: int = 4
    rate: float | None = None
    """Calls per second, at most."""
    timeout: float = 60
    retries: int = 2


@contextlib.contextmanager
def connected(calling: CallOptions, source: str) -> Iterator["Caller"]:
    target, config_id = calling.target, calling.config_id
    call: Callable[[Ask], Trace]
    no_history = calling.keys.no_history
    with contextlib.ExitStack() as stack:
        if target.startswith(("http://", "https://", "lambda:")):
            from ragtrace_evaluator.replay.remote import HttpTarget, LambdaTarget

            is_lambda, keys = target.startswith("lambda:"), calling.keys
            call = (
                LambdaTarget(target[7:], keys, calling.headers, calling.timeout)
                if is_lambda
                else HttpTarget(target, keys, calling.headers, calling.timeout)
            )
        elif ":" in target and "://" not in target:
            from ragtrace_evaluator.replay.function import FunctionTarget

            call = function = FunctionTarget(target, calling.keys, calling.timeout, stack)
            config_id, no_history = config_id or function.config_id, function.no_history
        else:
            raise InputError(f"{target}: a target is module:function, an http(s) URL or lambda:NAME")
        yield Caller(call, calling, config_id or "candidate", source, no_history)


class Caller:
    def __init__(
        self, call: Callable[[Ask], Trace], calling: CallOptions, config_id: str, source: str, no_history: str | None
    ) -> None:
        self.config_id = config_id
        self.no_history = no_history
        """Why the target cannot be asked a follow-up, if it cannot."""
        self._call, self._calling, self._source = call, calling, source
        self._proven = False
        self._next_start = 0.0
        self._lock = threading.Lock()

    def run(
        self, asks: Iterable[Ask], answered: Callable[[], Ask | None] = lambda: None, tries: int = 1
    ) -> Iterator[Trace]:
        """Traces as their calls end. Calls go alone until one is taken; InputError says that the target is wrong.

        After `tries` refusals, a question that the target has `answered` before tells whose fault they are.
        """
        asks = iter(asks)
        if not self._proven:
            yield from self._prove(islice(asks, tries), answered)
        running: set[Future[Trace]] = set()
        for ask in asks:
            running.add(_in_thread(self._trace, ask))
            done, running = wait(running, None if len(running) >= self._calling.concurrency else 0, FIRST_COMPLETED)
            yield from (future.result() for future in done)
        while running:
            done, running = wait(running, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in done)

    def _prove(self, asks: Iterable[Ask], answered: Callable[[], Ask | None]) -> list[Trace]:
        traces, refusals = [], list[Unusable]()
        for ask in asks:
            traces.append(self._trace(ask, refusals))
            if len(refusals) < len(traces):
                self._proven = True
                return traces
        if traces:
            known = answered()
            if known is None or self._trace(known).status != "ok":
                raise InputError(f"{self._calling.target}: {refusals[0]}")
            self._proven = True
        return traces

    def _trace(self, ask: Ask, refusals: list[Unusable] | None = None) -> Trace:
        calling, attempt = self._calling, 0
        while True:
            attempt += 1
            self._wait_for_turn()
            started, clock = datetime.now(UTC), time.perf_counter()
            try:
                trace = _in_thread(self._call, ask).result(calling.timeout)
                break
            except Exception as error:
                fault = error
            if isinstance(fault, TimeoutError | ConnectionError):
                fault = Transient(f"{type(fault).__name__}: {str(fault) or f'no answer within {calling.timeout:g} s'}")
            if not self._proven and getattr(fault, "unreachable", False):
                raise InputError(f"{calling.target}: cannot be reached: {fault}")
            if refusals is not None and isinstance(fault, Unusable):
                refusals.append(fault)
            if not isinstance(fault, Transient) or attempt > calling.retries or fault.pause(attempt) > _LONGEST_WAIT_S:
                kind = "" if isinstance(fault, Transient | Unusable) else f"{type(fault).__name__}: "
                trace = Trace(status="error", error=shortened(f"{kind}{fault}", 500))
                break
            time.sleep(fault.pause(attempt))

        elapsed = round((time.perf_counter() - clock) * 1000, 3)
        trace.schema_version, trace.trace_id = SCHEMA_VERSION, trace.trace_id or secrets.token_hex(16)
        trace.timestamp = started.isoformat().replace("+00:00", "Z")
        trace.config_id, trace.source, trace.status = self.config_id, self._source, trace.status or "ok"
        trace.query_id, trace.replay_of = ask.query_id, ask.replay_of
        trace.question, trace.user_context = trace.question or ask.question, trace.user_context or ask.user_context
        if ask.history and "history" not in (trace.altered or ()):
            trace.history = as_messages(ask.history)
        if ask.lacks_history:
            trace.warnings = [*(trace.warnings or ()), BARE_FOLLOW_UP]
        trace.tags = list(dict.fromkeys([*ask.tags, *(trace.tags or ())])) or None
        trace.latency_ms = {"end_to_end": elapsed, **(trace.latency_ms or {})}
        counts = {"replay_repeat": ask.repeat, "replay_retries": attempt - 1}
        trace.attributes = {
            **(trace.attributes or {}),
            **{name: count for name, count in counts.items() if count},
        } or None
        return trace

    def _wait_for_turn(self) -> None:
        if self._calling.rate:
            with self._lock:
                start = max(self._next_start, time.monotonic())
                self._next_start = start + 1 / self._calling.rate
            time.sleep(max(start - time.monotonic(), 0))


def _in_thread(work: Callable[[Ask], Trace], ask: Ask) -> "Future[Trace]":
    """A daemon thread, since a call that hangs cannot be stopped and must not keep the process alive."""
    future: Future[Any] = Future()

    def run() -> None:
        try:
            future.set_result(work(ask))
        except Exception as error:
            future.set_exception(error)
        except BaseException as error:
            future.set_exception(RuntimeError(f"the call was ended by {type(error).__name__}"))

    threading.Thread(target=run, daemon=True).start()
    return future
