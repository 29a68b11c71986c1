"""Defaults for flags from `ragtrace.yaml`: top-level keys for every command that has the flag, sections for one."""

import json
from pathlib import Path
from typing import Any

import click
from pydantic import RootModel

from ragtrace_evaluator.errors import InputError, nearest
from ragtrace_evaluator.read.yaml_files import read_yaml, validated

# These mean something else to each command.
_SCORE_ONLY = ("out", "formats", "gate", "baseline", "baseline_corpus", "control", "metrics")


class _File(RootModel[dict[str, Any]]):
    pass


def defaults_for(ctx: click.Context, path: Path) -> dict[str, Any]:
    content = validated(_File, read_yaml(path) or {}, str(path)).root
    group = ctx.find_root().command
    commands = group.commands if isinstance(group, click.Group) else {}
    known = {key for command in commands.values() for key in _parameters(command)}
    own = _parameters(ctx.command)
    chosen: dict[click.Parameter, Any] = {}
    for key, value in content.items():
        if key not in commands or not isinstance(value, dict):
            parameter = own.get(key.replace("-", "_"))
            if key.replace("-", "_") not in known:
                raise InputError(f"{path}: unknown key {key!r}{nearest(key, [*known, *commands])}")
            if (ctx.command.name, key) == ("monitor", "golden"):
                continue  # labels would narrow a canary's pass_rate to the few requests that have them
            if parameter is not None and (parameter.name not in _SCORE_ONLY or ctx.command.name == "score"):
                chosen[parameter] = value
    section = content.get(ctx.command.name or "")
    for key, value in section.items() if isinstance(section, dict) else ():
        if (parameter := own.get(str(key).replace("-", "_"))) is None:
            raise InputError(f"{path}: {ctx.command.name} has no flag {key!r}{nearest(str(key), own)}")
        chosen[parameter] = value
    return {str(p.name): _as_default(p, value, path) for p, value in chosen.items() if value is not None}


def _parameters(command: click.Command) -> dict[str, click.Parameter]:
    """By flag, and by the name of the argument of `evaluate`."""
    return {
        str(name).lstrip("-").replace("-", "_"): parameter
        for parameter in command.params
        for name in (parameter.name, *parameter.opts)
    }


def _as_default(parameter: click.Parameter, value: Any, path: Path) -> Any:
    folder = path.parent
    many = parameter.multiple or parameter.nargs == -1
    items = value if many and isinstance(value, list) else [value]
    if isinstance(value, dict) and many:
        spread = parameter.name == "refusal_phrases"
        entries = [
            (key, item)
            for key, found in value.items()
            for item in (found if spread and isinstance(found, list) else [found])
        ]
        items = [f"{key}={item if isinstance(item, str) else json.dumps(item)}" for key, item in entries]
    is_path = isinstance(parameter.type, click.Path)
    may_be_path = is_path or parameter.type is click.UNPROCESSED
    for place, item in enumerate(items):
        # A gate may be a preset and a baseline a config id, so those become paths only when the file is there.
        if isinstance(item, str) and may_be_path and "://" not in item:
            if is_path or (folder / item).exists():
                items[place] = str(folder / item)
        elif isinstance(item, dict | list) and parameter.type is not click.UNPROCESSED:
            raise InputError(f"{path}: {parameter.name} takes a single value")
        elif not isinstance(item, dict | list | bool):
            items[place] = str(item)
    return items if many else items[0]
