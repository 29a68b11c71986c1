"""`OTEL_*` variables. The specification asks that a bad value be warned about and ignored."""

import contextlib
import logging
import math
import os
import re
from collections.abc import Iterator

from ragtrace_exporters.sampling import Sampling

_log = logging.getLogger("ragtrace")
_RULES = (
    (r"OTEL_EXPORTER_OTLP_(TRACES_)?PROTOCOL", r"grpc|http/protobuf|http/json", "grpc or http/protobuf"),
    (r"OTEL_EXPORTER_OTLP_(TRACES_)?COMPRESSION", r"gzip|deflate|none", "gzip or none"),
    (r"OTEL_EXPORTER_OTLP_(TRACES_)?TIMEOUT", r"\d{1,9}(\.\d+)?", "a number, 0 or more"),
    (r"OTEL_BSP_MAX_(QUEUE|EXPORT_BATCH)_SIZE", r"0*[1-9]\d{0,9}", "a whole number, 1 or more"),
    (r"OTEL_BSP_(SCHEDULE_DELAY|EXPORT_TIMEOUT)", r"\d{1,10}", "a whole number, 0 or more"),
    (r"OTEL_(SPAN_|EVENT_|LINK_|ATTRIBUTE_)\w*LIMIT", r"\d{0,10}", "a whole number, 0 or more"),
)


@contextlib.contextmanager
def without_bad_values(warn: bool = True) -> Iterator[None]:
    """Hide bad values for a moment: OpenTelemetry's SDK raises on several, one of them as it is imported."""
    hidden = {}
    for name in [name for name in os.environ if name.startswith("OTEL_")]:
        value = os.environ.get(name, "")
        for names, values, wanted in _RULES:
            if re.fullmatch(names, name) and not re.fullmatch(values, value.strip().lower(), re.ASCII):
                hidden[name] = os.environ.pop(name, value)
                if warn and value.strip():
                    _warn_ignored(name, value, wanted)
    try:
        yield
    finally:
        os.environ.update(hidden)


def exporter_setting(name: str) -> str | None:
    return os.environ.get(f"OTEL_EXPORTER_OTLP_TRACES_{name}") or os.environ.get(f"OTEL_EXPORTER_OTLP_{name}")


def endpoint_in_environment() -> bool:
    if "otlp" not in (os.environ.get("OTEL_TRACES_EXPORTER") or "otlp").lower():
        return False
    return bool(exporter_setting("ENDPOINT") or os.environ.get("OTEL_TRACES_EXPORTER"))


def protocol_in_environment() -> str:
    protocol = (exporter_setting("PROTOCOL") or "http/protobuf").strip().lower()
    if protocol == "http/json":
        _log.warning("ragtrace: the OTLP protocol http/json is not supported, so spans are sent as http/protobuf")
        return "http/protobuf"
    return protocol


def sampling_in_environment() -> Sampling:
    given = os.environ.get("OTEL_TRACES_SAMPLER", "").strip()
    name = given.lower().removeprefix("parentbased_")
    follows_parent = name != given.lower()
    if name == "always_off":
        return Sampling(0.0, False, follows_parent)
    if name == "traceidratio":
        return Sampling(_ratio(), True, follows_parent)
    if given and name != "always_on":
        _warn_ignored("OTEL_TRACES_SAMPLER", given, "always_on, always_off, traceidratio or their parentbased_ forms")
    return Sampling()


def _ratio() -> float:
    given = os.environ.get("OTEL_TRACES_SAMPLER_ARG", "").strip()
    try:
        rate = float(given or 1)
    except ValueError:
        rate = math.nan
    if 0 <= rate <= 1:
        return rate
    _warn_ignored("OTEL_TRACES_SAMPLER_ARG", given, "a number from 0 to 1")
    return 1.0


def _warn_ignored(name: str, value: str, wanted: str) -> None:
    _log.warning("ragtrace: %s=%r is ignored: it must be %s", name, value, wanted)
