"""Turn tracing on. Arguments win over `RAGTRACE_*` variables, and those over `OTEL_*`."""

import json
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from ragtrace import _state
from ragtrace_exporters.contract import REPLAY_VARIABLE
from ragtrace_exporters.losses import count_loss
from ragtrace_exporters.otlp.environment import without_bad_values

if TYPE_CHECKING:
    from opentelemetry.trace import TracerProvider

    from ragtrace._spans.runtime import Runtime, Settings
    from ragtrace_exporters import Trace

_UNSET: Any = object()


def configure(
    *,
    traces: "str | os.PathLike[str] | Callable[[Trace], object] | None" = _UNSET,
    otlp_endpoint: str | None = None,
    otlp_protocol: Literal["http/protobuf", "grpc"] | None = None,
    config_id: str | None = None,
    versions: Mapping[str, Any] | None = None,
    capture: Literal["ids", "answer", "context", "all"] | None = None,
    sample_rate: float | None = None,
    mask: Callable[[str], str] | None = None,
    prices: Mapping[str, Mapping[str, float]] | None = None,
    tracer_provider: "TracerProvider | None" = None,
    flush_each_request: bool | None = None,
    instrument: str | Sequence[str] | None = None,
) -> None:
    """Start tracing, or replace the settings of an earlier call. Call it once, as the app starts.

    Args:
        traces: A folder, a `.jsonl` file, a function that takes each `Trace`, or None for no trace lines.
            By default `traces/`, unless spans are sent over OTLP.
        otlp_endpoint: A collector's base URL, as in `OTEL_EXPORTER_OTLP_ENDPOINT`.
        otlp_protocol: `http/protobuf` (the default) or `grpc`.
        config_id: The name of this variant of the app. Reports are per config.
        versions: What the app is made of, such as `{"index": "2026-05-10", "prompt": "v7"}`.
        capture: `ids` keeps no user text, `answer` (the default) the question and answer, `context` also
            the text that the generator saw, and `all` the text of every retrieved chunk.
        sample_rate: The share of requests to record, from 0 to 1.
        mask: Applied to every text before it is recorded. `ragtrace.mask_pii` is ready to use.
        prices: Model to US dollars per million tokens, as `{"input": 0.15, "output": 0.60}`.
        tracer_provider: Where spans are made. By default the global provider if one is set, else a private one.
        flush_each_request: Send a request's spans before it returns. On by default in AWS Lambda.
        instrument: `auto` turns on every installed OpenInference instrumentor, and pydantic-ai's own spans. A list,
            such as `["langchain", "openai"]`, turns on just those.
    """
    with without_bad_values(warn=False):
        from ragtrace._spans.runtime import Settings

    if traces is _UNSET and (from_variable := _variable("RAGTRACE_TRACES")):
        traces = None if from_variable.lower() == "none" else from_variable
    if flush_each_request is None:
        flush_each_request = _flag("RAGTRACE_FLUSH_EACH_REQUEST", "AWS_LAMBDA_FUNCTION_NAME" in os.environ)
    settings = Settings(
        traces=None if traces is _UNSET else traces,
        traces_by_default=traces is _UNSET,
        otlp_endpoint=otlp_endpoint or _variable("RAGTRACE_OTLP_ENDPOINT"),
        otlp_protocol=otlp_protocol or _variable("RAGTRACE_OTLP_PROTOCOL"),
        config_id=config_id if config_id is not None else _variable("RAGTRACE_CONFIG_ID"),
        versions={**_versions_variable(), **(versions or {})},
        capture=capture or _variable("RAGTRACE_CAPTURE") or "answer",
        sample_rate=_sample_rate_variable() if sample_rate is None else sample_rate,
        mask=mask,
        prices=prices,
        tracer_provider=tracer_provider,
        flush_each_request=flush_each_request,
        instrument=_instrumentors(_variable("RAGTRACE_INSTRUMENT") if instrument is None else instrument),
    )
    apply_settings(settings)


def apply_settings(settings: "Settings") -> None:
    from ragtrace._spans.runtime import start_runtime

    with _state.lock, without_bad_values():
        if _state.receiver is not None:
            runtime = start_runtime(settings.redirected_to(_state.receiver))
        else:
            disabled = any(_flag(name, False) for name in ("RAGTRACE_DISABLED", "OTEL_SDK_DISABLED", REPLAY_VARIABLE))
            runtime = None if disabled else start_runtime(settings)
        previous, _state.runtime, _state.decided, _state.settings = _state.runtime, runtime, True, settings
    if previous is not None:
        previous.retire()
    update_instrumentors()


def update_instrumentors() -> None:
    """Have on the instrumentors that the settings name, and no others."""
    # Loaded only once some are named: finding them is slow.
    if (module := sys.modules.get("ragtrace._instrument")) is not None:
        with _state.lock:
            module.switch_to(_state.settings.instrument if _state.runtime and _state.settings else ())


def _instrumentors(value: str | Sequence[str] | None) -> tuple[str, ...]:
    if not value:
        return ()
    from ragtrace._instrument import read_names

    return read_names(value)


def flush(timeout: float = 5.0) -> bool:
    """Wait until the spans of finished requests are sent. False when `timeout` seconds were not enough.

    Trace lines need no flush: each is written before its request returns.
    """
    runtime = _state.runtime
    return runtime is None or runtime.flush(timeout)


def from_environment() -> "Runtime | None":
    """For an app that never calls `configure`: trace if a `RAGTRACE_*` variable says where to."""
    with _state.lock:
        if not _state.decided and (_variable("RAGTRACE_TRACES") or _variable("RAGTRACE_OTLP_ENDPOINT")):
            try:
                configure()
            except Exception as error:
                count_loss("bad_settings", f"tracing is off: {error}")
        _state.decided = True
    return _state.runtime


def _variable(name: str) -> str | None:
    return os.environ.get(name, "").strip() or None


def _flag(name: str, default: bool) -> bool:
    value = _variable(name)
    return default if value is None else value.lower() in ("1", "true", "yes", "on")


def _versions_variable() -> dict[str, Any]:
    text = _variable("RAGTRACE_VERSIONS") or "{}"
    try:
        if text.startswith("{"):
            return dict(json.loads(text))
        return {key.strip(): value.strip() for key, value in (pair.split("=", 1) for pair in text.split(","))}
    except ValueError:
        raise ValueError(f"RAGTRACE_VERSIONS={text!r}: write it as index=v3,prompt=v7 or as a JSON object") from None


def _sample_rate_variable() -> float | None:
    name = "RAGTRACE_SAMPLE_RATE"
    try:
        return None if (text := _variable(name)) is None else float(text)
    except ValueError:
        raise ValueError(f"{name}={_variable(name)!r} must be a number from 0 to 1") from None
