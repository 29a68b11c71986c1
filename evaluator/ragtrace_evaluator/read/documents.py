"""Files that people write by hand: YAML or JSON, checked with pydantic."""

from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError

from ragtrace_evaluator.errors import InputError, nearest
from ragtrace_evaluator.read.sources import opened

M = TypeVar("M", bound=BaseModel)


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        """PyYAML lets a repeated key replace the first without a word, which would drop a rule."""
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(None, None, f"the key {key.value!r} is repeated", key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def read_document(path: Path) -> Any:
    with opened(path) as file:
        content = file.read()
    try:
        # JSON is YAML, except that it may be indented with tabs.
        return yaml.load(content.replace(b"\t", b" ") if path.suffix == ".json" else content, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{path}{line}: broken YAML: {error.problem}") from None
    except (yaml.YAMLError, ValueError, RecursionError):
        raise InputError(f"{path}: cannot be read as YAML or JSON; save it as UTF-8 text") from None


def validated(model: type[M], data: object, place: str) -> M:
    try:
        return model.model_validate(data)
    except ValidationError as error:
        first = error.errors()[0]
        field = next((part for part in first["loc"] if isinstance(part, str)), "")
        if first["type"] == "extra_forbidden":
            key = str(first["loc"][-1])
            raise InputError(f"{place}: unknown key {key!r}{nearest(key, model.model_fields)}") from None
        message = first["msg"].removeprefix("Value error, ")
        where = f"{place}: field {field!r}" if field else place
        raise InputError(f"{where}: {message[0].lower()}{message[1:]}") from None
