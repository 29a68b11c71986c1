"""promptfoo: tests in a config, a list or a CSV file, and the results of `promptfoo eval -o`."""

import re
from typing import Any

from ragtrace_evaluator.read import cells
from ragtrace_evaluator.read.columns import Columns, key_of
from ragtrace_evaluator.read.formats import promptfoo_asserts
from ragtrace_evaluator.read.formats.base import File, Record, Rows, at, keys_of, objects, without
from ragtrace_evaluator.read.layouts import GOLDEN

_PROVIDER_FAILED = 2
_ANSWERS = ("answer", "response", "output", "text", "result", "content")
_CONTEXTS = ("context", "contexts", "retrieved_contexts", "retrieved_docs", "documents")


def recognises(record: Record, keys: set[str]) -> bool:
    if any(str(key).lower().startswith("__expected") for key in record):
        return True
    if "vars" in keys and isinstance(at(record, "vars"), dict):
        return keys.isdisjoint(("question", "answer"))
    if "tests" in keys:
        return bool(keys & {"prompts", "providers", "default_test"}) or at(record, "tests.vars") is not None
    return "results" in keys and at(record, "results.results.vars") is not None


def rows(records: Rows, file: File) -> Rows:
    found = list(file.each(records, _record))
    if file.role != "golden":
        # A config is a provider with a prompt. The prompt is named only where there are several.
        prompts = {row.get("prompt_label") for _, row in found}
        for _, row in found:
            if len(prompts) > 1:
                row["config_id"] = f"{row['config_id']}, prompt {row['prompt_index']}"
            del row["prompt_label"], row["prompt_index"]
    return iter(found)


def _record(where: str, record: Record, file: File) -> Rows:
    keys = keys_of(record)
    if "results" in keys:
        for number, result in enumerate(objects(at(record, "results"), "results"), 1):
            yield f"result {number}", _result(f"result {number}", result, file)
    elif "vars" in keys and keys & {"test_case", "response", "prompt_idx"}:
        yield where, _result(where, record, file)
    elif file.role != "golden":
        raise ValueError("holds promptfoo's tests; give it as --golden, or score what `promptfoo eval -o` writes")
    elif "tests" in keys:
        yield from _config(record, file)
    else:
        yield where, _labels(where, record if "vars" in keys else _from_table(record), file)


def _config(config: Record, file: File) -> Rows:
    tests, default = at(config, "tests") or [], at(config, "defaultTest") or {}
    tests = tests if isinstance(tests, list) else [tests]
    if elsewhere := [test for test in (*tests, default) if not isinstance(test, dict)]:
        raise ValueError(f"refers to {str(elsewhere[0])!r}, which is not followed; give that file, or copy it in here")
    if at(config, "scenarios"):
        file.leave("scenarios", "promptfoo's scenarios are not read; write them as tests")
    for number, test in enumerate(tests, 1):
        inherited = [] if at(test, "options.disableDefaultAsserts") else objects(default, "assert")
        merged = {"vars": _vars(default) | _vars(test), "assert": inherited + objects(test, "assert")}
        yield f"test {number}", _labels(f"test {number}", test | merged, file)


def _from_table(row: Record) -> Record:
    named = {str(key).lower(): value for key, value in row.items() if value is not None}
    return {
        "vars": {key: value for key, value in row.items() if not str(key).startswith("__")},
        "assert": [promptfoo_asserts.parsed(value) for key, value in named.items() if key.startswith("__expected")],
        "description": named.get("__description"),
        "metadata": {key[11:].removesuffix("[]"): v for key, v in named.items() if key.startswith("__metadata:")},
    }


def _vars(test: Record) -> Record:
    if not isinstance(found := at(test, "vars") or {}, dict):
        raise ValueError("field 'vars': expected names with their values; a file of them is not followed")
    return found


def _labels(where: str, test: Record, file: File) -> Record:
    given = {}
    for key, value in _vars(test).items():
        if isinstance(value, str) and value.startswith("file://"):
            file.leave(where, f"the variable {str(key)!r} is in another file, and is not read")
        else:
            given[key] = value
    names = Columns(GOLDEN, file.source, file.reading.fresh()).recognise(given)
    headers = {name: key for key, name in names.items() if key in given}
    if len(given) == 1 and not names:
        headers["question"] = next(iter(given))
    labels = promptfoo_asserts.as_labels(objects(test, "assert"), given, where, file)
    for name in ("question", *labels):
        if name in headers and name not in file.reading.columns:
            own = given.pop(headers[name])
            labels[name] = labels.get(name) or own
    metadata = at(test, "metadata")
    metadata = {key: v for key, v in metadata.items() if key[:1] != "_"} if isinstance(metadata, dict) else {}
    return metadata | given | labels | {"notes": at(test, "description")}


def _result(where: str, result: Record, file: File) -> Record:
    # Older versions keep the assertions only with their grades.
    test = at(result, "testCase") or {"assert": at(result, "gradingResult.componentResults.assertion")}
    labels = _labels(where, without(test, "vars") | {"vars": at(result, "vars")}, file)
    if file.role == "golden":
        return labels
    response, output = at(result, "response"), at(result, "response.output")
    # `error` also holds the reason for a failed assertion, which is no fault of the request.
    failed = at(result, "failureReason") == _PROVIDER_FAILED or output is None
    error = at(response, "error") or (at(result, "error") or "no output" if failed else None)
    answer = at(output, *_ANSWERS) if isinstance(output, dict) else output
    if not error and not isinstance(answer := cells.text(answer), str) and "answer" not in file.reading.columns:
        raise ValueError("field 'response.output': has no text; name it, as in --column answer=response.output.NAME")
    return (
        without(labels, "context")
        | {
            "answer": answer,
            "contexts": _contexts(where, test, result, labels, file),
            "status": "error" if error else None,
            "error": error,
            "config_id": at(result, "provider.label") or at(result, "provider.id"),
            "prompt_label": at(result, "prompt.label", "promptId"),
            "prompt_index": (at(result, "promptIdx") or 0) + 1,
            "latency_ms": None if at(response, "cached") else at(result, "latencyMs"),
            # promptfoo writes 0 for a provider that it has no price for.
            "cost_usd": at(result, "cost") or None,
        }
        | {key: value for key, value in result.items() if file.is_mapped(key)}
    )


def _contexts(where: str, test: Record, result: Record, labels: Record, file: File) -> Any:
    scope = {"output": at(result, "response.output"), "context": {"metadata": at(result, "response.metadata")}}
    if transforms := at(test, "assert.contextTransform"):
        if re.fullmatch(r"\w+(\.\w+)*", path := str(transforms[0]).strip()) and (found := at(scope, path)) is not None:
            return found
        # promptfoo keeps what the code gave with the grade.
        if graded := at(result, "gradingResult.componentResults"):
            for found in (at(grade, "metadata.context") for grade in graded):
                if found is not None:
                    return found
        file.leave(where, "contextTransform is code, which is not run, so the context is unknown")
        return None
    given = next((value for key, value in labels.items() if key_of(key) == "context"), None)
    return given or at(scope, *(f"{part}.{name}" for part in ("output", "context.metadata") for name in _CONTEXTS))
