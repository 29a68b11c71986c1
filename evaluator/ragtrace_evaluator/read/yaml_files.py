"""Files that people write by hand: YAML or JSON, checked with pydantic."""

import json
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeVar

import yaml
from pydantic import BaseModel, ValidationError

from ragtrace_evaluator.errors import InputError, nearest
from ragtrace_evaluator.read.cells import Cell
from ragtrace_evaluator.read.limits import MAX_DEPTH, MAX_LINE_BYTES, TOO_DEEP, TOO_LONG, read_whole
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


class _Size(NamedTuple):
    values: int
    text: int
    depth: int


def _check_size(events: Iterable[Any], source: Source, length: int) -> None:
    """Aliases can unfold a small file into billions of values, so all is measured before anything is built."""
    anchors: dict[str, _Size] = {}
    opened: list[tuple[str | None, int, int]] = []
    deepest, values, text = [0], 0, 0
    for event in events:
        fault = None
        if isinstance(event, yaml.ScalarEvent):
            values, text = values + 1, text + len(event.value)
            fault = TOO_LONG if len(event.value) > MAX_LINE_BYTES else None
            if event.anchor:
                anchors[event.anchor] = _Size(1, len(event.value), 0)
        elif isinstance(event, yaml.AliasEvent):
            size = anchors.get(event.anchor or "", _Size(1, 0, 0))
            values, text = values + size.values, text + size.text
            deepest[-1] = max(deepest[-1], size.depth)
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, values, text))
            deepest.append(0)
            values += 1
            if event.anchor:  # an alias inside it would never end
                anchors[event.anchor] = _Size(_MOST_VALUES, 0, 0)
        elif isinstance(event, yaml.CollectionEndEvent):
            (anchor, values_before, text_before), depth = opened.pop(), deepest.pop() + 1
            deepest[-1] = max(deepest[-1], depth)
            if anchor:
                anchors[anchor] = _Size(values - values_before, text - text_before, depth)
        if values > _MOST_VALUES:
            fault = f"it unfolds to more than {_MOST_VALUES:,} values; use fewer aliases, or save it as JSONL"
        elif text > length + MAX_LINE_BYTES:
            fault = f"its aliases unfold to more than {MAX_LINE_BYTES >> 20} MB of text; use fewer"
        elif len(opened) + deepest[-1] > MAX_DEPTH + 1:
            fault = TOO_DEEP
        if fault:
            raise InputError(f"{source}, line {event.start_mark.line + 1}: {fault}")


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
        content = read_whole(file, source)
    # JSON is YAML, except that it may be indented with tabs.
    content = content.replace(b"\t", b" ") if source.suffix == ".json" else content
    try:
        try:
            _check_size(yaml.parse(content, getattr(yaml, "CSafeLoader", _Loader)), source, len(content))
        except yaml.YAMLError:  # libyaml is much faster, but refuses some of what PyYAML reads
            _check_size(yaml.parse(content, _Loader), source, len(content))
        return yaml.load(content, _AsTyped if as_typed else _Loader)
    except InputError:
        raise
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
