"""Targets in another process: an HTTP endpoint, or an AWS Lambda function."""

import http.client
import json
import re
import urllib.error
import urllib.request
from collections.abc import Mapping
from typing import Any

from ragtrace_evaluator.errors import InputError, require
from ragtrace_evaluator.judge.backoff import Transient, retry_after
from ragtrace_evaluator.replay.exchange import Ask, FieldPaths, Unusable
from ragtrace_exporters.contract import Trace
from ragtrace_exporters.readers.replies import StreamedReply

_MAX_RESPONSE_BYTES = 64 * 2**20


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *details: Any) -> None:
        """A redirect would turn the POST into a GET, and take the headers' secrets elsewhere."""


class HttpTarget:
    def __init__(self, url: str, keys: FieldPaths, headers: Mapping[str, str], timeout: float) -> None:
        for name, value in headers.items():
            if not re.fullmatch(r"[\w-]+", name, re.ASCII) or not re.fullmatch(r"[\x20-\x7e]*", value):
                raise InputError(f"--header {name}: a header is one line of ASCII, written as Name=value")
        self._url, self._keys, self._timeout = url, keys, timeout
        self._headers = {"Content-Type": "application/json", "X-Ragtrace-Replay": "1", **headers}
        self._opener = urllib.request.build_opener(_NoRedirects)

    def __call__(self, ask: Ask) -> Trace:
        try:
            request = urllib.request.Request(self._url, json.dumps(self._keys.payload(ask)).encode(), self._headers)
            with self._opener.open(request, timeout=self._timeout) as reply:
                kind, charset = reply.headers.get_content_type(), reply.headers.get_content_charset("utf-8")
                text = reply.read(_MAX_RESPONSE_BYTES).decode(charset, "replace")
                if reply.length:
                    raise http.client.IncompleteRead(b"")
        except urllib.error.HTTPError as error:
            with error:
                message = f"HTTP {error.code}: {error.read(300).decode(errors='replace')}"
            if error.code in (408, 429) or error.code >= 500:
                raise Transient(message, retry_after({"retry-after": error.headers.get("Retry-After", "")})) from None
            raise Unusable(f"{message}; check the URL, --header and --request-key") from None
        except (ValueError, LookupError, http.client.InvalidURL) as error:
            raise Unusable(f"{error}; check the URL") from None
        except (OSError, http.client.HTTPException) as error:
            unreachable = isinstance(error, urllib.error.URLError)
            raise Transient(
                f"{type(error).__name__}: {getattr(error, 'reason', error)}", unreachable=unreachable
            ) from None
        if kind == "text/html":
            raise Unusable("the response is a web page; give the URL of the app's API")
        return self._keys.read(_events(text) if kind == "text/event-stream" else _json_or_text(text))


def _json_or_text(text: str) -> Any:
    try:
        return json.loads(text) if text.lstrip().startswith(("{", "[", '"')) else text
    except ValueError:
        return text


def _events(body: str) -> dict[str, Any]:
    """Server-sent events: pieces of text make the answer, and objects add their keys."""
    reply, fields = StreamedReply(), dict[str, Any]()
    for event in re.split(r"\r?\n\r?\n", body):
        lines = re.findall(r"^data: ?(.*?)\r?$", event, re.MULTILINE)
        piece = _json_or_text("\n".join(lines))
        if isinstance(piece, dict):
            fields |= piece
            piece = piece.get("token", piece.get("delta", piece))
        if lines and piece != "[DONE]":
            reply.add(piece)
    return fields | ({"answer": text} if (text := reply.so_far().text) is not None else {})


class LambdaTarget:
    def __init__(self, name: str, keys: FieldPaths, timeout: float) -> None:
        boto3 = require("boto3", "aws", "a lambda: target")
        self._errors = require("botocore.exceptions", "aws", "a lambda: target")
        config = require("botocore.config", "aws", "a lambda: target").Config(
            retries={"total_max_attempts": 1}, read_timeout=timeout, connect_timeout=10, max_pool_connections=64
        )
        try:
            self._client = boto3.client("lambda", config=config)
        except self._errors.BotoCoreError as error:
            raise InputError(f"lambda:{name}: {error} Set AWS_DEFAULT_REGION and credentials") from None
        self._name, self._keys = name, keys

    def __call__(self, ask: Ask) -> Trace:
        try:
            reply = self._client.invoke(FunctionName=self._name, Payload=json.dumps(self._keys.payload(ask)).encode())
            text = reply["Payload"].read().decode(errors="replace")
        except self._errors.ClientError as error:
            about = error.response["ResponseMetadata"]
            if about["HTTPStatusCode"] == 429 or about["HTTPStatusCode"] >= 500:
                raise Transient(str(error), retry_after(about["HTTPHeaders"])) from None
            raise Unusable(f"{error}; check the function's name, the region and the credentials") from None
        except (self._errors.ConnectionError, self._errors.HTTPClientError) as error:
            raise Transient(str(error), unreachable=isinstance(error, self._errors.ConnectionError)) from None
        except self._errors.BotoCoreError as error:
            raise Unusable(str(error)) from None
        if reply.get("FunctionError"):
            raise RuntimeError(f"the function failed: {text[:300]}")
        return self._keys.read(None if text == "null" else _json_or_text(text))
