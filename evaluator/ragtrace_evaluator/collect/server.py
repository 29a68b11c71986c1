"""Run the receiver: both protocols in front of one waiting room."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

from ragtrace_evaluator.collect.http_server import http_app
from ragtrace_evaluator.collect.listening import listen
from ragtrace_evaluator.collect.waiting import WaitingRoom
from ragtrace_evaluator.errors import InputError

_HTTP_PORT, _GRPC_PORT = 4318, 4317


@dataclass(frozen=True)
class Endpoint:
    host: str
    port: int
    grpc: bool
    grpc_port: int | None
    token: str | None
    max_body: int


def serve(room: WaitingRoom, at: Endpoint, ready: Callable[[str, str | None, list[str]], None]) -> None:
    """Run until SIGTERM or Ctrl-C. `ready` is given the HTTP address, gRPC's, and warnings."""
    # Whoever moves HTTP off its standard port may have left gRPC's to another program too.
    grpc_port = {_HTTP_PORT: _GRPC_PORT, 0: 0}.get(at.port) if at.grpc_port is None else at.grpc_port

    with ExitStack() as writing, ExitStack() as serving:

        def start(url: str) -> None:
            address, warnings = None, []
            if at.grpc and grpc_port is not None:
                from ragtrace_evaluator.collect.grpc_server import serving_grpc

                try:
                    address = serving.enter_context(serving_grpc(room, at.host, grpc_port, at.token, at.max_body))
                except (OSError, OverflowError) as error:
                    problem = f"cannot listen on {at.host}:{grpc_port}: {error}; choose another --grpc-port"
                    if at.grpc_port is not None:
                        raise InputError(problem) from None
                    warnings.append(f"gRPC is off: {problem}")
            ready(url, address, warnings)
            writing.enter_context(room.writing())

        listen(http_app(room, at.token, at.max_body), at.host, at.port, start)
