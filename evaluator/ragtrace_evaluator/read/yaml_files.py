"""Files that people write by hand: YAML or JSON, checked with pydantic."""

import json
from itertools import chain
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError

from ragtrace_evaluator.errors import InputError, nearest
from ragtrace_evaluator.read.cells import Cell
from ragtrace_evaluator.read.lines import Reading, as_utf8
from ragtrace_evaluator.read.sources import Location, Source, expand

M = TypeVar("M", bound=BaseModel)

_MOST_VALUES = 2_000_000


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

    def get_single_node(self) -> yaml.Node | None:
        """Aliases can unfold a small file into billions of values, so those are counted before any is built."""
        root = super().get_single_node()
        pending, left = [root], _MOST_VALUES
        while pending:
            node, left = pending.pop(), left - 1
            if left < 0 or len(pending) > _MOST_VALUES:
                raise yaml.MarkedYAMLError(None, None, f"it unfolds to more than {_MOST_VALUES:,} values")
            if isinstance(node, yaml.CollectionNode):
                pending += chain.from_iterable(node.value) if isinstance(node, yaml.MappingNode) else node.value
        return root


class _AsTyped(_Loader):
    """For data, where YAML's guesses do harm: the id 007 would be 7, and the answer No would be false."""


def _as_typed(loader: yaml.SafeLoader, node: yaml.ScalarNode) -> object:
    try:
        value = json.loads(node.value)
    except ValueError:
        return node.value
    return value if json.dumps(value) == node.value or not isinstance(value, float) else Cell(node.value)


for _kind in ("int", "float", "bool", "timestamp"):
    _AsTyped.add_constructor(f"tag:yaml.org,2002:{_kind}", _as_typed)


def read_yaml(location: Source | Location, reading: Reading | None = None, as_typed: bool = False) -> Any:
    source = location if isinstance(location, Source) else expand([location], "file")[0]
    with as_utf8(source, reading or Reading()) as file:
        content = file.read()
    try:
        # JSON is YAML, except that it may be indented with tabs.
        return yaml.load(
            content.replace(b"\t", b" ") if source.suffix == ".json" else content, _AsTyped if as_typed else _Loader
        )
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{source}{line}: broken YAML: {error.problem}") from None
    except (yaml.YAMLError, ValueError, RecursionError):
        raise InputError(f"{source}: cannot be read as YAML or JSON: it is not text, or is nested too deeply") from None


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
