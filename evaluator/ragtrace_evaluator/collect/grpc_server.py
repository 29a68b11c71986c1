"""The OTLP/gRPC side of the receiver."""

import socket
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import grpc  # type: ignore[import-untyped]
from google.rpc.error_details_pb2 import RetryInfo  # type: ignore[import-untyped]
from google.rpc.status_pb2 import Status  # type: ignore[import-untyped]

from ragtrace_evaluator.collect.replies import NEEDS_TOKEN, RETRY_AFTER_S, is_authorized, protobuf_reply
from ragtrace_evaluator.collect.waiting import Unavailable, WaitingRoom
from ragtrace_exporters.otlp.decode import BadOtlp, from_protobuf

_EXPORT = "/opentelemetry.proto.collector.trace.v1.TraceService/Export"


@contextmanager
def serving_grpc(room: WaitingRoom, host: str, port: int, token: str | None, max_body: int) -> Iterator[str]:
    """Gives the address. Raises OSError if it cannot be had."""
    # gRPC would log a failure to bind by itself, and raise without the reason.
    with socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET) as probe:
        bound = probe.getsockname()[0]
    # By default gRPC shares a port with whoever else listens there, and gets only part of the calls.
    options = [("grpc.so_reuseport", 0), ("grpc.max_receive_message_length", min(max_body, 2**31 - 1))]
    with ThreadPoolExecutor(8) as workers:
        server = grpc.server(workers, [_Calls(partial(_export, room), token)], options=options)
        try:
            port = server.add_insecure_port(_address(bound, port))
        except RuntimeError:
            raise OSError("gRPC could not bind to it") from None
        server.start()
        try:
            yield _address(host, port)
        finally:
            server.stop(grace=5).wait()


def _address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


class _Calls(grpc.GenericRpcHandler):  # type: ignore[misc]
    def __init__(self, export: Callable[[bytes, Any], bytes], token: str | None) -> None:
        self._export, self._token = export, token

    def service(self, call: Any) -> Any:
        if call.method != _EXPORT:
            return None
        if is_authorized(dict(call.invocation_metadata).get("authorization", ""), self._token):
            return grpc.unary_unary_rpc_method_handler(self._export)
        # Taken as a stream, the call is refused before its message is read.
        return grpc.stream_unary_rpc_method_handler(
            lambda _, context: context.abort(grpc.StatusCode.UNAUTHENTICATED, NEEDS_TOKEN)
        )


def _export(room: WaitingRoom, body: bytes, context: Any) -> bytes:
    try:
        return protobuf_reply(room.take(partial(from_protobuf, body)))
    except BadOtlp as error:
        code, message = grpc.StatusCode.INVALID_ARGUMENT, str(error)
    except Unavailable as error:
        code, message = grpc.StatusCode.UNAVAILABLE, str(error)
        status = Status(code=code.value[0], message=message)
        status.details.add().Pack(RetryInfo(retry_delay={"seconds": RETRY_AFTER_S}))
        context.set_trailing_metadata([("grpc-status-details-bin", status.SerializeToString())])
    context.set_code(code)
    context.set_details(message)
    return b""
