"""The workbench's routes, behind its guard."""

import contextlib
from collections.abc import AsyncIterator, Callable
from importlib.resources import files
from pathlib import PurePosixPath

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp

from ragtrace_evaluator.collect.listening import listen
from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.ui import listing, one_request, runs
from ragtrace_evaluator.ui.guard import Guard, is_loopback
from ragtrace_evaluator.ui.review import pages as review
from ragtrace_evaluator.ui.workbench import Workbench, workbench_of

_TYPES = {".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}


def serve(bench: Workbench, host: str, port: int, token: str | None, ready: Callable[[str], None]) -> None:
    if not token and not is_loopback(host):
        raise InputError(f"--host {host} lets others read the traces and write labels; give --token too")
    listen(make_app(bench, host, token), host, port, ready)


def make_app(bench: Workbench, host: str = "127.0.0.1", token: str | None = None) -> ASGIApp:
    @contextlib.asynccontextmanager
    async def lifespan(_: Starlette) -> AsyncIterator[None]:
        bench.start()
        yield
        bench.stop()

    routes = [
        *runs.ROUTES,
        *_assets(),
        *review.ROUTES,
        *listing.ROUTES,
        *one_request.ROUTES,
    ]
    app = Starlette(routes=routes, lifespan=lifespan, exception_handlers={HTTPException: _fault, InputError: _fault})
    app.state.workbench = bench
    return Guard(app, host, token)


def _assets() -> list[Route]:
    """A route for each of our own files, so that no address is ever turned into a path."""
    folders = (files("ragtrace_evaluator.report") / "templates", files("ragtrace_evaluator.ui") / "static")
    return [
        Route(f"/static/{file.name}", Response(file.read_bytes(), media_type=kind), methods=["GET"])
        for folder in folders
        for file in folder.iterdir()
        if (kind := _TYPES.get(PurePosixPath(file.name).suffix))
    ]


def _fault(request: Request, error: Exception) -> Response:
    status, message = (error.status_code, error.detail) if isinstance(error, HTTPException) else (400, str(error))
    if request.method != "GET":
        return JSONResponse({"error": message}, status)
    return workbench_of(request).page("fault.html", status, message=message)
