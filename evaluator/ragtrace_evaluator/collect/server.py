"""An OTLP/HTTP receiver that writes trace lines."""

import asyncio
import contextlib
import hmac
import time
import zlib
from collections.abc import AsyncIterator, Callable

import orjson
from google.rpc.status_pb2 import Status  # type: ignore[import-untyped]
from starlette.applications import Starlette
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route

from ragtrace_evaluator.collect.listening import listen
from ragtrace_evaluator.collect.waiting import WaitingRoom
from ragtrace_exporters.otlp.decode import BadOtlp, from_json, from_protobuf

_PROTOBUF, _JSON = "application/x-protobuf", "application/json"
_TICK_S = 0.1


class _Refused(Exception):
    def __init__(self, status: int, message: str, **headers: str) -> None:
        self.status, self.message = status, message
        self.headers = {name.replace("_", "-"): value for name, value in headers.items()}


def serve(
    room: WaitingRoom, host: str, port: int, token: str | None, max_body: int, ready: Callable[[str], None]
) -> None:
    """Run until SIGTERM or Ctrl-C, then write out everything that is waiting."""
    try:
        listen(_app(room, token, max_body), host, port, ready)
    finally:
        room.release(time.monotonic(), everything=True)


def _app(room: WaitingRoom, token: str | None, max_body: int) -> Starlette:
    async def receive(request: Request) -> Response:
        kind = request.headers.get("content-type", "").partition(";")[0].strip().lower()
        try:
            _admit(request, kind, token, room)
            body = await _body(request, max_body)
            try:
                spans = from_protobuf(body) if kind == _PROTOBUF else from_json(orjson.loads(body))
            except (BadOtlp, orjson.JSONDecodeError) as error:
                raise _Refused(400, str(error)) from None
        except _Refused as refusal:
            is_json = kind == _JSON
            content = (
                orjson.dumps({"message": refusal.message})
                if is_json
                else Status(message=refusal.message).SerializeToString()
            )
            return Response(content, refusal.status, refusal.headers, _JSON if is_json else _PROTOBUF)
        room.add(spans, len(body), time.monotonic())
        return Response(b"{}" if kind == _JSON else b"", media_type=kind)

    async def health(request: Request) -> Response:
        return Response(orjson.dumps(room.counts), 503 if room.unwritten else 200, media_type=_JSON)

    async def tick() -> None:
        while True:
            await asyncio.sleep(_TICK_S)
            room.release(time.monotonic())

    @contextlib.asynccontextmanager
    async def lifespan(app: Starlette) -> AsyncIterator[None]:
        ticking = asyncio.create_task(tick())
        yield
        ticking.cancel()

    return Starlette(
        routes=[Route("/v1/traces", receive, methods=["POST"]), Route("/healthz", health)], lifespan=lifespan
    )


def _admit(request: Request, kind: str, token: str | None, room: WaitingRoom) -> None:
    scheme, _, given = request.headers.get("authorization", "").partition(" ")
    if token and not (
        scheme.lower() == "bearer" and hmac.compare_digest(given.strip().encode("latin-1"), token.encode())
    ):
        raise _Refused(401, "send the header 'Authorization: Bearer TOKEN'", WWW_Authenticate="Bearer")
    if kind not in (_PROTOBUF, _JSON):
        raise _Refused(415, f"Content-Type must be {_PROTOBUF} or {_JSON}")
    if room.full:
        # 503 rather than 429: the specification allows both, and every SDK retries this one.
        raise _Refused(503, "too many spans are waiting; send again shortly", Retry_After="1")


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
