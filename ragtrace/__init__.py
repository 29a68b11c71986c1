"""Trace each stage of a RAG app as OpenTelemetry spans. Importing this changes nothing until `configure`."""

from ragtrace._configure import configure, flush
from ragtrace._current import bind, current_trace_id, record
from ragtrace._feedback import feedback
from ragtrace._handle import Span
from ragtrace._replay import accept_replay, is_replay
from ragtrace._stages import (
    build_context,
    cite,
    embed,
    fuse,
    generate,
    guardrail,
    request,
    rerank,
    retrieve,
    rewrite,
    stage,
)
from ragtrace_exporters.losses import losses
from ragtrace_exporters.sensitive import mask_pii

__all__ = [
    "Span",
    "accept_replay",
    "bind",
    "build_context",
    "cite",
    "configure",
    "current_trace_id",
    "embed",
    "feedback",
    "flush",
    "fuse",
    "generate",
    "guardrail",
    "is_replay",
    "losses",
    "mask_pii",
    "record",
    "request",
    "rerank",
    "retrieve",
    "rewrite",
    "stage",
]
