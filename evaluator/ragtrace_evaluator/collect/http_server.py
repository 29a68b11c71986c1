"""The OTLP/HTTP side of the receiver."""

import zlib
from functools import partial

import orjson
from google.rpc.status_pb2 import Status  # type: ignore[import-untyped]
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route

from ragtrace_evaluator.collect.replies import NEEDS_TOKEN, RETRY_AFTER_S, is_authorized, json_reply, protobuf_reply
from ragtrace_evaluator.collect.waiting import Receipt, Unavailable, WaitingRoom
from ragtrace_exporters.otlp.decode import BadOtlp, NoSpans, from_json, from_protobuf

_PROTOBUF, _JSON = "application/x-protobuf", "application/json"


class _Refused(Exception):
    def __init__(self, status: int, message: str, **headers: str) -> None:
        self.status, self.message = status, message
        self.headers = {name.replace("_", "-"): value for name, value in headers.items()}


def http_app(room: WaitingRoom, token: str | None, max_body: int) -> Starlette:
    async def receive(request: Request) -> Response:
        kind = request.headers.get("content-type", "").partition(";")[0].strip().lower()
        try:
            if not is_authorized(request.headers.get("authorization", ""), token):
                raise _Refused(401, NEEDS_TOKEN, WWW_Authenticate="Bearer")
            if kind not in (_PROTOBUF, _JSON):
                raise _Refused(415, f"Content-Type must be {_PROTOBUF} or {_JSON}")
            receipt = await run_in_threadpool(_take, room, kind, await _body(request, max_body))
        except _Refused as refusal:
            is_json = kind == _JSON
            content = (
                orjson.dumps({"message": refusal.message})
                if is_json
                else Status(message=refusal.message).SerializeToString()
            )
            return Response(content, refusal.status, refusal.headers, _JSON if is_json else _PROTOBUF)
        return Response(json_reply(receipt) if kind == _JSON else protobuf_reply(receipt), media_type=kind)

    async def health(request: Request) -> Response:
        return Response(orjson.dumps(room.counts), 503 if room.fault else 200, media_type=_JSON)

    return Starlette(routes=[Route("/v1/traces", receive, methods=["POST"]), Route("/healthz", health)])


def _take(room: WaitingRoom, kind: str, body: bytes) -> Receipt:
    try:
        if kind == _PROTOBUF:
            return room.take(partial(from_protobuf, body))
        return room.take(lambda reject: from_json(orjson.loads(body), reject))
    except NoSpans as error:
        return Receipt(0, str(error))  # a receiver must ignore unknown fields, but may warn
    except (BadOtlp, orjson.JSONDecodeError) as error:
        raise _Refused(400, str(error)) from None
    except Unavailable as error:
        # 503 rather than 429: the specification allows both, and every SDK retries this one.
        raise _Refused(503, str(error), Retry_After=str(RETRY_AFTER_S)) from None


async def _body(request: Request, limit: int) -> bytes:
    """The body, unpacked a piece at a time so that a small one cannot unfold past the limit."""
    encoding = request.headers.get("content-encoding", "identity").strip().lower()
    if encoding not in ("identity", "gzip", "deflate"):
        raise _Refused(415, "Content-Encoding must be gzip, deflate or identity")
    gzip_or_zlib = zlib.MAX_WBITS | 32
    unpacker = None if encoding == "identity" else zlib.decompressobj(gzip_or_zlib)
    body, received = bytearray(), 0
    try:
        async for piece in request.stream():
            received += len(piece)
            while unpacker is not None and piece and len(body) <= limit:
                unpacker = zlib.decompressobj(gzip_or_zlib) if unpacker.eof else unpacker
                body += unpacker.decompress(piece, limit + 1 - len(body))
                piece = unpacker.unused_data
            if unpacker is None:
                body += piece
            if max(len(body), received) > limit:
                raise _Refused(413, f"the body is over {limit} bytes when unpacked; send smaller batches")
    except (zlib.error, ClientDisconnect):
        raise _Refused(400, "the body is damaged or cut short") from None
    if unpacker is not None and not unpacker.eof:
        raise _Refused(400, "the compressed body is cut short")
    return bytes(body)
