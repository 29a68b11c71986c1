"""Checks on the answer's text: its format, forbidden phrases, personal data and secrets."""

import re
from collections.abc import Mapping
from typing import Any

import msgspec

from ragtrace_evaluator.errors import InputError
from ragtrace_evaluator.measure.case import Case
from ragtrace_evaluator.read.text import normalised, shortened
from ragtrace_exporters.sensitive import find_sensitive


class Guardrails:
    def __init__(self, answer_schema: Mapping[str, Any] | None) -> None:
        self._validator = None if answer_schema is None else _validator(answer_schema)

    def check(self, case: Case, answer: str) -> None:
        if not answer.strip():
            case.format_error = None if case.refused and self._validator is None else "the answer is empty"
            return
        if self._validator is not None:
            case.format_error = self._schema_error(answer)
        if case.golden is not None and case.golden.must_not_contain:
            said = normalised(answer)
            banned = (text for text in case.golden.must_not_contain if text.strip() and normalised(text) in said)
            case.forbidden_text = next(banned, None)
        if findings := list(find_sensitive(answer)):
            expected = case.golden.expected_answer if case.golden else None
            typed = [turn.content for turn in case.history if turn.role == "user"]
            given = " ".join([f"{case.trace.question} {expected}", *typed])
            published = " ".join([given, *filter(None, case.context_texts().values())])
            # A contact address in a document is there to be quoted. A key in a document is not.
            kinds = [k for k, i, j in findings if answer[i:j] not in (given if k in ("secret", "card") else published)]
            case.exposed = tuple(dict.fromkeys(kinds))
        if case.trace.altered and case.trace.altered.get("answer") == "masked":
            masked = (kind.lower() for kind in re.findall(r"\[(SECRET|CARD)\]", answer))
            case.exposed += tuple(kind for kind in masked if f"[{kind.upper()}]" not in (case.trace.question or ""))

    def _schema_error(self, answer: str) -> str | None:
        from jsonschema.exceptions import best_match
        from referencing.exceptions import Unresolvable

        assert self._validator is not None
        try:
            value = msgspec.json.decode(answer)
        except (ValueError, RecursionError):
            if self._validator.schema.get("type") != "string":
                return "the answer is not JSON"
            value = answer
        try:
            error = best_match(self._validator.iter_errors(value))
        except Unresolvable as unresolved:
            raise InputError(f"the answer schema refers to {unresolved.ref!r}; put that under its own $defs") from None
        return (
            None
            if error is None
            else f"the answer breaks its schema at {error.json_path}: {shortened(error.message, 160)}"
        )


def _validator(schema: Mapping[str, Any]) -> Any:
    from jsonschema import SchemaError, validators
    from referencing import Registry

    if not isinstance(schema, Mapping):
        raise InputError("the answer schema must be a JSON Schema object")
    kind = validators.validator_for(schema)
    try:
        kind.check_schema(dict(schema))
    except SchemaError as error:
        raise InputError(f"the answer schema is not valid at {error.json_path}: {error.message}") from None
    # An empty registry: by default the library would fetch a `$ref` over the network.
    return kind(schema, registry=Registry())
