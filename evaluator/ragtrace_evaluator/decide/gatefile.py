"""Read a gate: flat thresholds, sections of `min` and `max`, slices, must-pass cases and presets."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

from ragtrace_evaluator.decide.rules import PRESETS, Gate, Rule, SliceRules
from ragtrace_evaluator.errors import InputError, nearest
from ragtrace_evaluator.measure import catalog
from ragtrace_evaluator.read.sources import is_url
from ragtrace_evaluator.read.yaml_files import read_yaml, validated

_Number = Annotated[float, Field(allow_inf_nan=False)]
_Share = Annotated[float, Field(ge=0, le=1)]


class _Limit(BaseModel):
    model_config = ConfigDict(extra="forbid")

    min: _Number | None = None
    max: _Number | None = None
    max_regression: Annotated[_Number, Field(ge=0)] | None = None
    min_coverage: _Share | None = None
    warn: bool = False


class _Slice(BaseModel):
    """Its other keys are rules."""

    model_config = ConfigDict(extra="allow", coerce_numbers_to_str=True)

    tag: str | list[str] | None = None
    difficulty: str | list[str] | None = None
    intent: str | list[str] | None = None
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
    return _gate(read_yaml(path), str(path))


def _gate(content: object, place: str) -> Gate:
    if not isinstance(content, Mapping) or not content:
        raise InputError(f"{place}: a gate needs at least one rule, such as `recall@10: 0.85`")
    file = validated(_GateFile, content, place)
    gate = Gate()
    if file.preset is not None:
        if file.preset not in PRESETS:
            raise InputError(f"{place}: field 'preset': {file.preset!r} is none of {', '.join(PRESETS)}")
        gate = _gate(PRESETS[file.preset], place)
    own = list(_rules(file.model_extra or {}, place, True, file.min_coverage))
    overridden = {rule.metric.name for rule in own if rule.critical and (rule.min, rule.max) != (None, None)}
    gate.rules = [rule for rule in gate.rules if rule.metric.name not in overridden] + own
    gate.slices += [_slice(entry, f"{place}: slice {n}", file.min_coverage) for n, entry in enumerate(file.slices, 1)]
    gate.must_pass, gate.required_versions = file.must_pass, file.required_versions
    if gate.required_versions and not any(rule.metric.name == "admissible_rate" for rule in gate.rules):
        gate.rules.append(Rule(catalog.resolve("admissible_rate", place), min=1.0))
    if not (gate.rules or gate.slices or gate.must_pass):
        raise InputError(f"{place}: a gate needs at least one rule, such as `recall@10: 0.85`")
    return gate


def _slice(entry: Mapping[str, Any], place: str, coverage: float | None) -> SliceRules:
    found = validated(_Slice, entry, place)
    selectors = {"tag": found.tag, "difficulty": found.difficulty, "intent": found.intent, found.attribute: found.value}
    chosen = [(name, value) for name, value in selectors.items() if name is not None and value is not None]
    if len(chosen) != 1:
        raise InputError(f"{place}: name one of tag, difficulty, intent or attribute, as in `tag: acl`")
    dimension, value = chosen[0]
    values = value if isinstance(value, list) else [str(value).lower() if isinstance(value, bool) else value]
    rules = tuple(_rules(found.model_extra or {}, place, found.critical, coverage))
    if not rules:
        raise InputError(f"{place}: has no rule; add one, such as `pass_rate: 1.0`")
    return SliceRules(dimension, tuple(values), rules, found.min_cases)


def _rules(entries: Mapping[Any, Any], place: str, critical: bool, coverage: float | None) -> Iterator[Rule]:
    for key, value in entries.items():
        name = str(key)
        is_section = isinstance(value, Mapping) and catalog.find(name) is None
        if name == "max_regression" and is_section:
            limits = {metric: {"max_regression": allowed} for metric, allowed in value.items()}
            yield from _rules(limits, place, critical, coverage)
        elif is_section and value and (name == "warn" or not {"min", "max", "warn"} & value.keys()):
            yield from _rules(value, place, critical and name != "warn", coverage)
        else:
            rule = _rule(name, value, place)
            floor = coverage if rule.min_coverage is None else rule.min_coverage
            yield replace(rule, critical=critical and rule.critical, min_coverage=floor)


def _rule(name: str, value: object, place: str) -> Rule:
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
    return Rule(metric, limit.min, limit.max, limit.max_regression, not limit.warn, limit.min_coverage)
