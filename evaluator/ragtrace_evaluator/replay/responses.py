"""What a response says before its fields are read: a status, server-sent events, or Lambda's envelope."""

import base64
import gzip
import json
import re
import zlib
from collections.abc import Mapping
from typing import Any

from ragtrace_evaluator.judge.backoff import Transient, retry_after
from ragtrace_exporters.readers.replies import StreamedReply

_ENVELOPE = {"statusCode", "statusDescription", "headers", "multiValueHeaders", "cookies", "isBase64Encoded"}
_ERROR_EVENTS = ("error", "response.failed")
_IDLE_EVENTS = ("ping", "heartbeat", "keepalive", "keep-alive")


class Unusable(Exception):
    """The target is wrong as a whole, unless it answers other questions."""


class Refused(Unusable):
    """The target said so itself, with a status."""


def status_error(status: int, body: str, wait: str) -> Exception:
    """`wait` is the Retry-After header."""
    message = f"HTTP {status}: {body[:300]}"
    if status in (408, 429) or status >= 500:
        return Transient(message, retry_after({"retry-after": wait}))
    return Refused(f"{message}; check the target, --header and --request-key")


def read_body(text: str, content_type: str) -> Any:
    if content_type == "text/html":
        raise Unusable("the response is a web page; give the URL of the app's API")
    return _events(text) if content_type == "text/event-stream" else json_or_text(text)


def json_or_text(text: str) -> Any:
    try:
        return json.loads(text) if text.lstrip().startswith(("{", "[", '"')) else text
    except ValueError:
        return text


def _events(body: str) -> dict[str, Any]:
    """Pieces of text make the answer, and objects add their keys. An error voids what came before it."""
    reply, fields = StreamedReply(), dict[str, Any]()
    for event in re.sub(r"\r\n?", "\n", body.removeprefix("\ufeff")).split("\n\n"):
        name = "".join(re.findall(r"^event:(.*)$", event, re.MULTILINE)[-1:]).strip().lower()
        lines = re.findall(r"^data: ?(.*)$", event, re.MULTILINE)
        piece = json_or_text(data := "\n".join(lines))
        told = piece if isinstance(piece, dict) else {}
        if told.get("error") or any(kind in _ERROR_EVENTS for kind in (name, told.get("type"), told.get("event"))):
            raise RuntimeError(f"the stream sent an error: {data[:300] or 'no details'}")
        if lines and piece != "[DONE]" and name not in _IDLE_EVENTS:
            fields |= told
            reply.add(told.get("token", told.get("delta", piece)))
    return fields | ({"answer": text} if (text := reply.so_far().text) is not None else {})


def unwrapped(response: Any) -> Any:
    """A Lambda function behind API Gateway, a load balancer or a function URL answers with a status and a body."""
    if not isinstance(response, Mapping) or not str(response.get("statusCode")).isdecimal():
        return response
    status, body = int(response["statusCode"]), response.get("body")
    if "body" not in response and status < 300 and response.keys() - _ENVELOPE:
        return response
    headers = {
        str(name).lower(): str(value[0] if isinstance(value, list) and value else value)
        for key in ("multiValueHeaders", "headers")
        if isinstance(response.get(key), Mapping)
        for name, value in response[key].items()
    }
    if response.get("isBase64Encoded") in (True, "true") and isinstance(body, str):
        try:
            raw = base64.b64decode("".join(body.split()), validate=True)
            body = (gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw).decode()
        except (ValueError, OSError, EOFError, zlib.error):
            if status < 300:
                raise Refused("the response has isBase64Encoded, but its body is not UTF-8 text in base64") from None
    if status >= 300:
        raise status_error(status, str(body or ""), headers.get("retry-after", ""))
    if not isinstance(body, str):
        return body
    content_type = headers.get("content-type", "").partition(";")[0].strip().lower()
    return _events(body) if content_type == "text/event-stream" else json_or_text(body)
