"""Read a gate: flat thresholds, sections of `min` and `max`, slices, must-pass cases and presets."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Annotated, Any, NamedTuple

from pydantic import BaseModel, ConfigDict, Field

from ragtrace_evaluator.decide.rules import PRESETS, Gate, Rule, SliceRules
from ragtrace_evaluator.errors import InputError, nearest, public_name
from ragtrace_evaluator.measure import catalog
from ragtrace_evaluator.read.sources import is_url
from ragtrace_evaluator.read.yaml_files import read_yaml, validated

_Number = Annotated[float, Field(allow_inf_nan=False)]
_Share = Annotated[float, Field(ge=0, le=1)]


class _Inherited(NamedTuple):
    """What a file, slice or section sets for the rules within it."""

    critical: bool = True
    coverage: float | None = None
    confidence: float | None = None


class _Limit(BaseModel):
    model_config = ConfigDict(extra="forbid")

    min: _Number | None = None
    max: _Number | None = None
    max_regression: Annotated[_Number, Field(ge=0)] | None = None
    min_coverage: _Share | None = None
    confidence: object = None
    warn: bool = False


class _Slice(BaseModel):
    """Its other keys are rules."""

    model_config = ConfigDict(extra="allow", coerce_numbers_to_str=True)

    tag: str | list[str] | None = None
    difficulty: str | list[str] | None = None
    intent: str | list[str] | None = None
    turn: str | None = None
    attribute: str | None = None
    value: bool | str | list[str] = "*"
    min_cases: Annotated[int, Field(ge=1)] = 1
    critical: bool = True


class _GateFile(BaseModel):
    """Its other keys are rules, or sections of rules."""

    model_config = ConfigDict(extra="allow", coerce_numbers_to_str=True)

    preset: str | None = None
    slices: list[dict[str, Any]] = []
    must_pass: list[str] = []
    required_versions: list[str] = []
    min_coverage: _Share | None = None


def read_gate(source: str | os.PathLike[str] | Mapping[str, Any]) -> Gate:
    if isinstance(source, Mapping):
        return _gate(source, "gate")
    path = os.fspath(source)
    if not os.path.exists(path) and not is_url(path):
        if (preset := str(source).replace("-", "_")) in PRESETS:
            return _gate(PRESETS[preset], f"preset {preset}")
        raise InputError(f"{path}: no such gate file or preset{nearest(str(source), PRESETS)}")
    return _gate(read_yaml(path), public_name(path))


def _gate(content: object, place: str, confidence: float | None = None) -> Gate:
    if not isinstance(content, Mapping) or not content:
        raise InputError(f"{place}: a gate needs at least one rule, such as `recall@10: 0.85`")
    file = validated(_GateFile, content, place)
    entries, outer = _settings(file.model_extra or {}, place, _Inherited(True, file.min_coverage, confidence))
    gate = Gate()
    if file.preset is not None:
        if file.preset not in PRESETS:
            raise InputError(f"{place}: field 'preset': {file.preset!r} is none of {', '.join(PRESETS)}")
        gate = _gate(PRESETS[file.preset], place, outer.confidence)
    own = list(_rules(entries, place, outer))
    overridden = {rule.metric.name for rule in own if rule.critical and (rule.min, rule.max) != (None, None)}
    gate.rules = [rule for rule in gate.rules if rule.metric.name not in overridden] + own
    gate.slices += [_slice(entry, f"{place}: slice {n}", outer) for n, entry in enumerate(file.slices, 1)]
    gate.must_pass, gate.required_versions = file.must_pass, file.required_versions
    if gate.required_versions and not any(rule.metric.name == "admissible_rate" for rule in gate.rules):
        gate.rules.append(Rule(catalog.resolve("admissible_rate", place), min=1.0))
    if not (gate.rules or gate.slices or gate.must_pass):
        raise InputError(f"{place}: a gate needs at least one rule, such as `recall@10: 0.85`")
    return gate


def _slice(entry: Mapping[str, Any], place: str, outer: _Inherited) -> SliceRules:
    found = validated(_Slice, entry, place)
    selectors = {"tag": found.tag, "difficulty": found.difficulty, "intent": found.intent, "turn": found.turn}
    chosen = [
        (name, value)
        for name, value in (*selectors.items(), (found.attribute, found.value))
        if name and value is not None
    ]
    if len(chosen) != 1:
        raise InputError(f"{place}: name one of tag, difficulty, intent, turn or attribute, as in `tag: acl`")
    dimension, value = chosen[0]
    values = value if isinstance(value, list) else [str(value).lower() if isinstance(value, bool) else value]
    rules = tuple(_rules(found.model_extra or {}, place, outer._replace(critical=found.critical)))
    if not rules:
        raise InputError(f"{place}: has no rule; add one, such as `pass_rate: 1.0`")
    return SliceRules(dimension, tuple(values), rules, found.min_cases)


def _settings(entries: Mapping[Any, Any], place: str, outer: _Inherited) -> tuple[Mapping[Any, Any], _Inherited]:
    """Take `confidence` out from among the rules, unless it is the name of a section or of a user's own metric."""
    if "confidence" not in entries or isinstance(entries["confidence"], Mapping) or catalog.find("confidence"):
        return entries, outer
    rest = {key: value for key, value in entries.items() if key != "confidence"}
    return rest, outer._replace(confidence=_confidence(entries["confidence"], place))


def _confidence(value: object, place: str) -> float | None:
    if value is False:
        return None
    with suppress(ValueError):
        if isinstance(value, str | float) and 0.5 <= float(value) < 1:
            return float(value)
    raise InputError(
        f"{place}: confidence is {value!r}; give a number from 0.5 to below 1, such as 0.95, or false for an exact rule"
    )


def _rules(entries: Mapping[Any, Any], place: str, outer: _Inherited) -> Iterator[Rule]:
    entries, outer = _settings(entries, place, outer)
    for key, value in entries.items():
        name = str(key)
        is_section = isinstance(value, Mapping) and catalog.find(name) is None
        if is_section and value and not _settings(value, f"{place}: {name}", outer)[0]:
            raise InputError(f"{place}: {name}: has a confidence and no rule")
        if name == "max_regression" and is_section:
            yield from _regression_rules(value, place, outer)
        elif is_section and value and (name == "warn" or not {"min", "max", "warn"} & value.keys()):
            yield from _rules(value, place, outer._replace(critical=outer.critical and name != "warn"))
        else:
            yield _rule(name, value, place, outer)


def _regression_rules(entries: Mapping[Any, Any], place: str, outer: _Inherited) -> Iterator[Rule]:
    entries, outer = _settings(entries, place, outer)
    for key, value in entries.items():
        name = str(key)
        if not isinstance(value, Mapping):
            yield _rule(name, {"max_regression": value}, place, outer)
        elif "max_regression" in value:
            yield _rule(name, value, place, outer)
        elif catalog.find(name):
            raise InputError(f"{place}: {name}: give a number, or {{max_regression: 0.02, confidence: 0.95}}")
        else:
            yield from _regression_rules(value, place, outer._replace(critical=outer.critical and name != "warn"))


def _rule(name: str, value: object, place: str, outer: _Inherited) -> Rule:
    if catalog.find(name) is None and (hint := nearest(name, ["confidence"])) and name.lower().startswith("conf"):
        raise InputError(f"{place}: unknown key {name!r}{hint}")
    if catalog.find(name) is None and (hint := nearest(name, _GateFile.model_fields)) and isinstance(value, list):
        raise InputError(f"{place}: unknown key {name!r}{hint}")
    metric = catalog.resolve(name, place)
    if value is None or isinstance(value, bool):
        raise InputError(f"{place}: {name}: give a number, or min and max")
    if not isinstance(value, Mapping):
        value = {"min" if metric.direction == "higher" else "max": value}
    limit = validated(_Limit, value, f"{place}: {name}")
    bounds = [bound for bound in (limit.min, limit.max, limit.max_regression) if bound is not None]
    if not bounds:
        raise InputError(f"{place}: {name}: give min, max or max_regression")
    if metric.unit == "share" and metric.layer != "custom" and not all(0 <= bound <= 1 for bound in bounds):
        raise InputError(f"{place}: {name} runs from 0 to 1; write 85% as 0.85")
    coverage = outer.coverage if limit.min_coverage is None else limit.min_coverage
    confidence = _confidence(limit.confidence, f"{place}: {name}") if "confidence" in value else outer.confidence
    critical = outer.critical and not limit.warn
    return Rule(metric, limit.min, limit.max, limit.max_regression, critical, coverage, confidence)
