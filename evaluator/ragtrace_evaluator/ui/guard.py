"""Keep other sites and other people out, and keep the pages from loading or running anything foreign."""

import hmac
import ipaddress
import re
import socket

from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.responses import PlainTextResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}
_MOST_BODY_BYTES = 2**20
_HOST = re.compile(r"(?P<name>[\w.-]+|\[[0-9a-f:.]+\])(?::(?P<port>[0-9]{1,5}))?")


def is_loopback(host: str) -> bool:
    return host == "localhost" or ((address := _address(host)) is not None and address.is_loopback)


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


class Guard:
    def __init__(self, app: ASGIApp, host: str, token: str | None) -> None:
        self._app, self._token, self._is_open = app, token, not is_loopback(host)
        self._names = {host.lower(), socket.gethostname().lower()} if self._is_open else set()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        if scope["type"] == "http":
            request = Request(scope)
            app = self._refusal(request) or self._sign_in(request) or self._app
            await app(scope, receive, send_with_headers)
        elif scope["type"] == "lifespan":
            await self._app(scope, receive, send)

    def _refusal(self, request: Request) -> Response | None:
        headers = request.headers
        host = headers.get("host", "")
        # A site can point its own name at this machine, and would then count as the same origin.
        if not self._is_ours(host):
            return PlainTextResponse("Unknown Host. Open the address that `ragtrace ui` printed.", 403)
        is_link = request.method == "GET" and headers.get("sec-fetch-dest") == "document"
        from_elsewhere = headers.get("sec-fetch-site", "none") not in ("none", "same-origin") and not is_link
        if from_elsewhere or headers.get("origin", f"http://{host}") not in (f"http://{host}", f"https://{host}"):
            return PlainTextResponse("Requests from other sites are refused.", 403)
        if request.method in ("GET", "HEAD"):
            return None
        if headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
            return PlainTextResponse("Send JSON.", 415)
        # A chunked body is as long as it likes, whatever Content-Length says.
        length = "" if "transfer-encoding" in headers else headers.get("content-length", "")
        if not length.isdecimal() or int(length) > _MOST_BODY_BYTES:
            return PlainTextResponse("Send at most 1 MB, with its Content-Length.", 413)
        return None

    def _is_ours(self, host: str) -> bool:
        if (found := _HOST.fullmatch(host.lower())) is None or int(found["port"] or 0) > 65535:
            return False
        name = found["name"].strip("[]")
        return is_loopback(name) or name in self._names or (self._is_open and _address(name) is not None)

    def _sign_in(self, request: Request) -> Response | None:
        """A token in the address is traded for a cookie, so that it stays out of links and the history."""
        if not self._token:
            return None
        cookie = f"ragtrace_{request.url.port}"
        # A token may hold characters that a cookie cannot.
        proof = hmac.new(self._token.encode(errors="replace"), cookie.encode(), "sha256").hexdigest()
        if _is_same(request.query_params.get("token"), self._token):
            query = request.url.remove_query_params("token").query
            response = RedirectResponse("/" + request.url.path.lstrip("/\\") + (query and f"?{query}"), 303)
            response.set_cookie(cookie, proof, httponly=True)
            return response
        bearer = request.headers.get("authorization", "").removeprefix("Bearer ")
        if _is_same(request.cookies.get(cookie), proof) or _is_same(bearer, self._token):
            return None
        return PlainTextResponse("Add ?token=YOUR_TOKEN to the address.", 401, {"WWW-Authenticate": "Bearer"})


def _is_same(given: str | None, secret: str) -> bool:
    return given is not None and hmac.compare_digest(given.encode(errors="replace"), secret.encode(errors="replace"))
