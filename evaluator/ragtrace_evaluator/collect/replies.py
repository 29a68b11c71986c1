"""What the receiver answers, over HTTP and gRPC alike."""

import hmac

import orjson
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceResponse

from ragtrace_evaluator.collect.waiting import Receipt

NEEDS_TOKEN = "send the header 'Authorization: Bearer TOKEN'"
RETRY_AFTER_S = 1


def is_authorized(header: str, token: str | None) -> bool:
    scheme, _, given = header.partition(" ")
    return not token or (
        scheme.lower() == "bearer" and hmac.compare_digest(given.strip().encode("latin-1", "replace"), token.encode())
    )


def protobuf_reply(receipt: Receipt) -> bytes:
    reply = ExportTraceServiceResponse()
    if receipt.message:
        reply.partial_success.rejected_spans = receipt.rejected
        reply.partial_success.error_message = receipt.message
    return reply.SerializeToString()


def json_reply(receipt: Receipt) -> bytes:
    partial = {"rejectedSpans": str(receipt.rejected), "errorMessage": receipt.message}
    return orjson.dumps({"partialSuccess": partial} if receipt.message else {})
