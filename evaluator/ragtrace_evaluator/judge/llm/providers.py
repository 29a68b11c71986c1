"""One model call, with each provider's errors sorted by what to do about them."""

import os
import re
from typing import Any, NamedTuple

from ragtrace_evaluator.errors import InputError, require
from ragtrace_evaluator.judge.backoff import Transient, retry_after
from ragtrace_evaluator.read.text import shortened
from ragtrace_exporters.contract import Tokens
from ragtrace_exporters.readers.replies import read_reply


class Completion(NamedTuple):
    text: str | None
    tokens: Tokens | None
    cut_off: bool
    refused: bool
    tier: str | None


class Rejected(Exception):
    """The provider will not take this request as it is."""

    def __init__(self, message: str, parameter: str | None = None) -> None:
        super().__init__(shortened(message, 300))
        self.parameter = parameter


def _rejected(message: str, named: object, sent: list[str]) -> Rejected:
    """Learn from the error which parameter is at fault: a list of models would go stale."""
    if named in sent:
        return Rejected(message, str(named))
    about_support = re.search(
        r"support|deprecat|not (?:allowed|permitted)|unrecogni|unknown|extraneous", message, re.IGNORECASE
    )
    return Rejected(message, next((name for name in sent if about_support and name.lower() in message.lower()), None))


class OpenAI:
    name = "openai"

    def __init__(
        self,
        model: str,
        params: dict[str, Any],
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
        self._model, self._own = model, params
        self._defaults: dict[str, Any] = {"temperature": 0}
        if json_only:
            self._defaults["response_format"] = {"type": "json_object"}
        self._limit = "max_tokens"

    def adapt(self, parameter: str) -> bool:
        """Do without one of our own defaults. What the user asked for is never dropped."""
        if parameter == "max_tokens":
            self._limit = "max_completion_tokens"
        self._defaults = {name: value for name, value in self._defaults.items() if name != parameter}
        return parameter not in self._own and parameter != "max_completion_tokens"

    def complete(self, instructions: str, message: str, max_tokens: int) -> Completion:
        openai, body = self._openai, {**self._defaults, self._limit: max_tokens, **self._own}
        messages = [{"role": "system", "content": instructions}, {"role": "user", "content": message}]
        try:
            reply = self._client.chat.completions.create(model=self._model, messages=messages, extra_body=body)
        except openai.APIConnectionError as error:
            raise Transient(
                f"{self._client.base_url}: {error}", unreachable=not isinstance(error, openai.APITimeoutError)
            ) from None
        except openai.APIStatusError as error:
            status, text = (
                error.status_code,
                str(error.body.get("message") if isinstance(error.body, dict) else error.body),
            )
            if status in (401, 403, 404) or error.code == "insufficient_quota":
                advice = (
                    "check the model's name and the base URL" if status == 404 else "check the API key and its quota"
                )
                raise InputError(f"the judge's provider answered {status}: {shortened(text, 200)}; {advice}") from None
            if status in (408, 409, 429) or status >= 500:
                raise Transient(f"HTTP {status}: {text}", retry_after(error.response.headers)) from None
            raise _rejected(text, error.param, list(body)) from None
        except ValueError:
            raise Transient("the provider's reply is not JSON") from None
        choice = next(iter(getattr(reply, "choices", None) or ()), None)
        reason, found = getattr(choice, "finish_reason", None), read_reply(reply)
        refused = reason == "content_filter" or bool(getattr(getattr(choice, "message", None), "refusal", None))
        return Completion(found.text, found.tokens, reason == "length", refused, found.tier)


class Bedrock:
    name = "aws.bedrock"
    _INFERENCE = ("temperature", "topP", "stopSequences")
    _RETRIED = ("Throttling", "ModelTimeout", "ModelNotReady", "ServiceUnavailable", "InternalServer", "ModelError")

    def __init__(
        self, model: str, params: dict[str, Any], base_url: str | None, region: str | None, timeout: float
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
        self._model, self._own = model, {spelled.get(name, name): value for name, value in params.items()}
        self._without: set[str] = set()

    def adapt(self, parameter: str) -> bool:
        self._without.add(parameter)
        return parameter not in self._own and parameter != "maxTokens"

    def complete(self, instructions: str, message: str, max_tokens: int) -> Completion:
        params = {**({} if "temperature" in self._without else {"temperature": 0}), **self._own}
        known = self._client.meta.service_model.operation_model("Converse").input_shape.members
        request: dict[str, Any] = {name: value for name, value in params.items() if name in known}
        request["inferenceConfig"] = {
            "maxTokens": max_tokens,
            **{k: v for k, v in params.items() if k in self._INFERENCE},
        }
        if extra := {name: value for name, value in params.items() if name not in (*known, *self._INFERENCE)}:
            request["additionalModelRequestFields"] = extra
        content = [{"text": instructions}, {"text": message}]
        if "system" not in self._without:
            request["system"] = [content.pop(0)]
        try:
            reply = self._client.converse(
                modelId=self._model, messages=[{"role": "user", "content": content}], **request
            )
        except self._errors.ClientError as error:
            code, text = error.response["Error"].get("Code", ""), error.response["Error"].get("Message", "")
            about = error.response["ResponseMetadata"]
            if code.startswith(self._RETRIED) or about["HTTPStatusCode"] >= 500:
                raise Transient(f"{code}: {text}", retry_after(about["HTTPHeaders"])) from None
            if code != "ValidationException" or "model identifier" in text:
                raise InputError(
                    f"Bedrock answered {code}: {text}; check the credentials, region and model id"
                ) from None
            raise _rejected(text, None, [*params, *(["system"] if "system" in request else [])]) from None
        except (self._errors.ConnectionError, self._errors.HTTPClientError) as error:
            raise Transient(str(error), unreachable=isinstance(error, self._errors.ConnectionError)) from None
        except self._errors.BotoCoreError as error:
            raise InputError(f"--judge bedrock: {error}") from None
        found, reason = read_reply(reply), reply.get("stopReason")
        refused = reason in ("guardrail_intervened", "content_filtered")
        return Completion(found.text, found.tokens, reason == "max_tokens", refused, found.tier)
