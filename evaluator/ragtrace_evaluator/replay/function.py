"""A Python function as the target: sync, async or streaming, decorated or not."""

import asyncio
import contextlib
import inspect
import os
import threading
from collections.abc import AsyncIterable, Callable, Iterator
from typing import Any

import msgspec

import ragtrace
from ragtrace.redirect import configured_id, redirected
from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.read.user_code import load_attribute
from ragtrace_evaluator.replay.arguments import arguments_for, takes_history
from ragtrace_evaluator.replay.exchange import Ask, FieldPaths
from ragtrace_evaluator.replay.responses import Refused, Unusable
from ragtrace_exporters.contract import REPLAY_VARIABLE, Trace
from ragtrace_exporters.jsontext import as_builtin
from ragtrace_exporters.readers.replies import StreamedReply, read_reply

_FROM_RESPONSE = """answer retrieved_chunks reranked_chunks context_chunks citations claims confidence behavior
expected_behavior_observed tokens cost_usd attributes"""


class FunctionTarget:
    """While it is open, this process is a replay: the app's traces come here, whatever it configures."""

    def __init__(self, path: str, keys: FieldPaths, timeout: float, stack: contextlib.ExitStack) -> None:
        self._keys, self._timeout = keys, timeout
        self._waiting: dict[str | None, list[Trace]] = {}
        before = os.environ.get(REPLAY_VARIABLE)
        os.environ[REPLAY_VARIABLE] = "1"
        stack.callback(
            lambda: os.environ.update({REPLAY_VARIABLE: before}) if before else os.environ.pop(REPLAY_VARIABLE, None)
        )
        stack.enter_context(redirected(lambda trace: self._waiting.get(str(trace.trace_id), []).append(trace)))
        function = load_attribute(path)
        if not callable(function):
            raise InputError(f"{path}: is {type(function).__name__}, not a function")
        self._function: Callable[..., Any] = function
        self._takes_payload = bool(keys.request or keys.constants)
        self._signature = _signature(function)
        try:
            arguments, keywords = self._arguments(Ask(""))
            self._signature.bind(*arguments, **keywords)
        except TypeError as error:
            raise InputError(
                f"{path}: cannot be called with just a question ({error}); wrap it in a function that can"
            ) from None
        # One loop for all calls, since an app's async clients stay bound to the loop that first used them.
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._run_loop, daemon=True).start()
        stack.callback(self._loop.call_soon_threadsafe, self._loop.stop)

    @property
    def config_id(self) -> str | None:
        return configured_id()

    @property
    def no_history(self) -> str | None:
        if self._takes_payload:
            return self._keys.no_history
        if takes_history(self._signature):
            return None
        return "it is a follow-up; give the function a parameter named history or messages"

    def __call__(self, ask: Ask) -> Trace:
        arguments, keywords = self._arguments(ask)
        written: list[Trace] = []
        response, failure, trace_id = None, None, None
        try:
            with ragtrace.request(
                question=ask.question, user_context=ask.user_context, history=ask.history or None
            ) as span:
                self._waiting[trace_id := span.trace_id] = written
                response = self._whole(self._function(*arguments, **keywords))
        except (Exception, SystemExit) as error:
            failure = error
        self._waiting.pop(trace_id, None)
        trace = written[-1] if written else Trace()
        if isinstance(failure, ImportError):
            raise Unusable(f"{type(failure).__name__}: {failure}")
        if failure is not None:
            if isinstance(failure, ConnectionError | TimeoutError) or not written:
                raise failure if isinstance(failure, Exception) else RuntimeError("the app called exit")
            trace.status, trace.error = "error", trace.error or type(failure).__name__
            return trace
        traced = trace.answer is not None or trace.retrieved_chunks is not None
        try:
            told = self._keys.read(response)
        except Unusable as error:
            if traced and not self._keys.response and not isinstance(error, Refused):
                return trace
            raise
        if trace.retrieved_chunks is not None:
            told.context_chunks = None  # the traced chunks have real ids, which a response's bare passages lack
        for name in _FROM_RESPONSE.split():
            if (value := getattr(told, name)) is not None and (
                getattr(trace, name) is None or name in self._keys.response
            ):
                setattr(trace, name, value)
        return trace

    def _arguments(self, ask: Ask) -> tuple[tuple[Any, ...], dict[str, Any]]:
        parameters = self._signature.parameters
        if self._takes_payload:
            return (self._keys.payload(ask),), {"context": None} if "context" in parameters else {}
        return arguments_for(self._signature, ask)

    def _run_loop(self) -> None:
        with contextlib.closing(self._loop):
            self._loop.run_forever()

    def _whole(self, result: Any) -> Any:
        """Await the result and drain its stream, and make plain data of it."""
        if inspect.isawaitable(result):
            result = self._on_loop(_awaited(result))
        result = getattr(result, "body_iterator", result)
        if isinstance(result, dict) and isinstance(result.get("answer"), Iterator | AsyncIterable):
            return {**result, "answer": self._whole(result["answer"])}
        if isinstance(result, Iterator | AsyncIterable):
            reply = StreamedReply()
            for piece in result if isinstance(result, Iterator) else self._on_loop(_listed(result)):
                reply.add(piece)
            return reply.so_far().text or ""
        if isinstance(result, str | None) or (not self._keys.response and (reply_read := read_reply(result)).provider):
            return (
                result
                if isinstance(result, str | None)
                else {"answer": reply_read.text, "tokens": msgspec.to_builtins(reply_read.tokens)}
            )
        return msgspec.to_builtins(result, enc_hook=_plain, str_keys=True)

    def _on_loop(self, work: Any) -> Any:
        return asyncio.run_coroutine_threadsafe(asyncio.wait_for(work, self._timeout), self._loop).result()


def _signature(function: Callable[..., Any]) -> inspect.Signature:
    try:
        return inspect.signature(function)
    except (TypeError, ValueError):
        return inspect.Signature([inspect.Parameter("question", inspect.Parameter.POSITIONAL_ONLY)])


async def _awaited(result: Any) -> Any:
    return await result


async def _listed(stream: AsyncIterable[Any]) -> list[Any]:
    return [piece async for piece in stream]


def _plain(value: Any) -> Any:
    if isinstance(value, str | int | float):
        return as_builtin(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    if hasattr(value, "model_dump"):
        return value.model_dump()
    fields = getattr(value, "__dict__", None) or {}
    return {
        name: item
        for name, item in fields.items()
        if isinstance(item, str | int | float | list | dict) and name[0] != "_"
    }
