"""Targets in another process: an HTTP endpoint, or an AWS Lambda function."""

import base64
import http.client
import json
import re
import urllib.error
import urllib.request
from collections.abc import Mapping
from typing import Any

from ragtrace_evaluator.errors import InputError, require
from ragtrace_evaluator.judge.backoff import Transient, retry_after
from ragtrace_evaluator.replay.exchange import Ask, FieldPaths
from ragtrace_evaluator.replay.responses import Unusable, json_or_text, read_body, status_error
from ragtrace_exporters.contract import REPLAY_HEADER, Trace

_MAX_RESPONSE_BYTES = 64 * 2**20
_CANNOT_START = re.compile(
    r"Runtime\.(ImportModuleError|HandlerNotFound|MalformedHandlerName|UserCodeSyntaxError|BuiltInModuleConflict"
    r"|InvalidEntrypoint)|ImportError|ModuleNotFoundError"
)


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *details: Any) -> None:
        """A redirect would turn the POST into a GET, and take the headers' secrets elsewhere."""


class HttpTarget:
    def __init__(self, url: str, keys: FieldPaths, headers: Mapping[str, str], timeout: float) -> None:
        for name, value in headers.items():
            if not re.fullmatch(r"[\w-]+", name, re.ASCII) or not re.fullmatch(r"[\x20-\x7e]*", value):
                raise InputError(f"--header {name}: a header is one line of ASCII, written as Name=value")
        self._url, self._keys, self._timeout = url, keys, timeout
        self._headers = {"Content-Type": "application/json", REPLAY_HEADER: "1", **headers}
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
                body = error.read(300).decode(errors="replace")
            raise status_error(error.code, body, error.headers.get("Retry-After", "")) from None
        except (ValueError, LookupError, http.client.InvalidURL) as error:
            raise Unusable(f"{error}; check the URL") from None
        except (OSError, http.client.HTTPException) as error:
            unreachable = isinstance(error, urllib.error.URLError)
            raise Transient(
                f"{type(error).__name__}: {getattr(error, 'reason', error)}", unreachable=unreachable
            ) from None
        return self._keys.read(read_body(text, kind))


class LambdaTarget:
    def __init__(self, name: str, keys: FieldPaths, headers: Mapping[str, str], timeout: float) -> None:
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
        # In the client context, so that the event stays as the handler expects it.
        mark = next((value for header, value in headers.items() if header.lower() == REPLAY_HEADER.lower()), "1")
        self._context = base64.b64encode(json.dumps({"custom": {REPLAY_HEADER: mark}}).encode()).decode()

    def __call__(self, ask: Ask) -> Trace:
        try:
            payload = json.dumps(self._keys.payload(ask)).encode()
            reply = self._client.invoke(FunctionName=self._name, Payload=payload, ClientContext=self._context)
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
            raise _function_error(text)
        return self._keys.read(None if text == "null" else json_or_text(text))


def _function_error(text: str) -> Exception:
    told = found if isinstance(found := json_or_text(text), dict) else {}
    if _CANNOT_START.fullmatch(str(told.get("errorType"))) or ", in <module>" in str(told.get("stackTrace")):
        return Unusable(f"the function cannot start: {told.get('errorType')}: {str(told.get('errorMessage'))[:300]}")
    return RuntimeError(f"the function failed: {text[:300]}")
