"""One model call, with each provider's errors sorted by what to do about them."""

import json
import os
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

from ragtrace_evaluator.errors import InputError, require
from ragtrace_evaluator.judge.backoff import Transient, retry_after
from ragtrace_evaluator.judge.llm.patience import Throttled, TimedOut
from ragtrace_evaluator.judge.llm.rejections import Settings
from ragtrace_evaluator.read.text import shortened
from ragtrace_exporters.contract import Tokens
from ragtrace_exporters.readers.replies import read_reply
from ragtrace_exporters.readers.values import get


class Completion(NamedTuple):
    text: str | None
    tokens: Tokens | None
    cut_off: bool
    refused: bool
    tier: str | None


class OpenAI:
    name = "openai"

    def __init__(
        self,
        model: str,
        settings: Settings,
        base_url: str | None,
        api_key_env: str,
        timeout: float,
        json_only: bool,
    ) -> None:
        self._openai = require("openai", "openai", "--judge openai")
        key = os.environ.get(api_key_env)
        if not key and not base_url:
            raise InputError(f"--judge openai needs {api_key_env} to be set, or --judge-base-url for a local server")
        self._client = self._openai.OpenAI(api_key=key or "unused", base_url=base_url, timeout=timeout, max_retries=0)
        self._model, self._settings, self._timeout = model, settings, timeout
        self._defaults: dict[str, Any] = {"temperature": 0}
        if json_only:
            self._defaults["response_format"] = {"type": "json_object"}

    def complete(self, instructions: str, message: str, max_tokens: int) -> Completion:
        openai, settings, limit = self._openai, self._settings, self._settings.limit(max_tokens)
        body = {name: value for name, value in self._defaults.items() if name not in settings.dropped}
        body |= {"max_completion_tokens" if "max_tokens" in settings.dropped else "max_tokens": limit, **settings.own}
        messages = [{"role": "system", "content": instructions}, {"role": "user", "content": message}]
        if "system" in settings.dropped:
            messages = [{"role": "user", "content": f"{instructions}\n\n{message}"}]
        sent = [*body, messages[0]["role"]]
        try:
            reply = self._post(messages, body)
        except openai.APITimeoutError:
            raise TimedOut(self._timeout) from None
        except openai.APIConnectionError as error:
            raise Transient(f"{self._client.base_url}: {error}", unreachable=True) from None
        except openai.APIStatusError as error:
            raise self._sorted(error.status_code, error.body, error.response.headers, sent, limit) from None
        if (fault := get(reply, "error")) and not get(reply, "choices"):
            # LM Studio and OpenRouter give some errors with the status 200.
            status = code if isinstance(code := get(fault, "code"), int) else 400
            raise self._sorted(status, fault, {}, sent, limit)
        choice = next(iter(get(reply, "choices") or ()), None)
        reason, found = get(choice, "finish_reason"), read_reply(reply)
        refused = reason == "content_filter" or bool(get(get(choice, "message"), "refusal"))
        return Completion(found.text, found.tokens, reason == "length", refused, found.tier)

    def _post(self, messages: list[dict[str, str]], body: dict[str, Any]) -> Any:
        """Hangs up on a reply that is late, so that the server can stop working on it."""
        deadline, content = time.monotonic() + self._timeout, bytearray()
        create = self._client.chat.completions.with_streaming_response.create
        with create(model=self._model, messages=messages, extra_body=body) as response:
            try:
                for piece in response.iter_bytes():
                    content += piece
                    if time.monotonic() > deadline:
                        break
            except Exception as error:  # of whichever HTTP library this version of the client uses
                if time.monotonic() < deadline:
                    raise Transient(f"the reply broke off: {error}") from None
        if time.monotonic() >= deadline:
            raise TimedOut(self._timeout)
        try:
            return json.loads(content)
        except (ValueError, RecursionError):
            raise Transient("the provider's reply is not JSON") from None

    def _sorted(self, status: int, fault: object, headers: Mapping[str, str], sent: list[str], limit: int) -> Exception:
        text = str(get(fault, "message") or fault)
        if status in (401, 402, 403, 404) or get(fault, "code") == "insufficient_quota":
            advice = "check the model's name and the base URL" if status == 404 else "check the API key and its quota"
            return InputError(f"the model's provider answered {status}: {shortened(text, 200)}; {advice}")
        if status == 429 and "request too large" not in text.lower():  # such a one never fits the quota
            return Throttled(f"HTTP 429: {shortened(text, 300)}", retry_after(headers))
        if status in (408, 409) or status >= 500:
            return Transient(f"HTTP {status}: {shortened(text, 300)}", retry_after(headers))
        return self._settings.rejected(text, get(fault, "param"), sent, limit)


class Bedrock:
    name = "aws.bedrock"
    _INFERENCE = ("temperature", "topP", "stopSequences")
    _RETRIED = ("ModelTimeout", "ModelNotReady", "ServiceUnavailable", "InternalServer", "ModelError")

    def __init__(
        self, model: str, settings: Settings, base_url: str | None, region: str | None, timeout: float
    ) -> None:
        boto3 = require("boto3", "aws", "--judge bedrock")
        self._errors = require("botocore.exceptions", "aws", "--judge bedrock")
        config = require("botocore.config", "aws", "--judge bedrock").Config(
            retries={"total_max_attempts": 1}, read_timeout=timeout, connect_timeout=10, max_pool_connections=64
        )
        try:
            self._client = boto3.client("bedrock-runtime", region_name=region, endpoint_url=base_url, config=config)
        except (self._errors.BotoCoreError, ValueError) as error:
            raise InputError(f"--judge bedrock: {error} Set --judge-region, or AWS_DEFAULT_REGION") from None
        spelled = {"top_p": "topP", "stop": "stopSequences", "stop_sequences": "stopSequences"}
        settings.own = {spelled.get(name, name): value for name, value in settings.own.items()}
        self._model, self._settings, self._timeout = model, settings, timeout

    def complete(self, instructions: str, message: str, max_tokens: int) -> Completion:
        settings, limit = self._settings, self._settings.limit(max_tokens)
        params = {**({} if "temperature" in settings.dropped else {"temperature": 0}), **settings.own}
        known = self._client.meta.service_model.operation_model("Converse").input_shape.members
        request: dict[str, Any] = {name: value for name, value in params.items() if name in known}
        request["inferenceConfig"] = {
            "maxTokens": limit,
            **{k: v for k, v in params.items() if k in self._INFERENCE},
        }
        if extra := {name: value for name, value in params.items() if name not in (*known, *self._INFERENCE)}:
            request["additionalModelRequestFields"] = extra
        content = [{"text": instructions}, {"text": message}]
        if "system" not in settings.dropped:
            request["system"] = [content.pop(0)]
        try:
            reply = self._client.converse(
                modelId=self._model, messages=[{"role": "user", "content": content}], **request
            )
        except self._errors.ClientError as error:
            code, text = error.response["Error"].get("Code", ""), error.response["Error"].get("Message", "")
            about = error.response["ResponseMetadata"]
            if code.startswith("Throttling"):
                if "per day" in text:
                    raise InputError(f"Bedrock answered {code}: {text}; the replies so far are cached") from None
                raise Throttled(f"{code}: {text}", retry_after(about["HTTPHeaders"])) from None
            if code.startswith(self._RETRIED) or about["HTTPStatusCode"] >= 500:
                raise Transient(f"{code}: {text}", retry_after(about["HTTPHeaders"])) from None
            if code != "ValidationException" or "model identifier" in text or "on-demand throughput" in text:
                raise InputError(
                    f"Bedrock answered {code}: {text}; check the credentials, region and model id"
                ) from None
            raise settings.rejected(text, None, [*params, *request], limit) from None
        except self._errors.ReadTimeoutError:
            raise TimedOut(self._timeout) from None
        except (self._errors.ConnectionError, self._errors.HTTPClientError) as error:
            raise Transient(str(error), unreachable=isinstance(error, self._errors.ConnectionError)) from None
        except self._errors.BotoCoreError as error:
            raise InputError(f"--judge bedrock: {error}") from None
        found, reason = read_reply(reply), reply.get("stopReason")
        refused = reason in ("guardrail_intervened", "content_filtered")
        return Completion(found.text, found.tokens, reason == "max_tokens", refused, found.tier)


Provider = OpenAI | Bedrock
