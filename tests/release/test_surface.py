"""The public API, flags, metrics and pages. A line of public.txt is a promise: add to it, and never take away."""

import inspect
import os
from pathlib import Path

import click

import ragtrace
import ragtrace_evaluator
import ragtrace_exporters
from ragtrace_evaluator.cli import main
from ragtrace_evaluator.measure.catalog import everything
from ragtrace_evaluator.score.options import Options
from ragtrace_evaluator.ui.app import make_app
from ragtrace_evaluator.ui.workbench import Workbench

PINNED = Path(__file__).with_name("public.txt")


def parameters(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        positional = parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
        required = parameter.default is parameter.empty and not parameter.kind.name.startswith("VAR")
        if parameter.name != "self":
            yield f"{name}({f'{place}: ' * positional}{parameter.name}{'' if required else '=...'})"


def python_names():
    for package in (ragtrace, ragtrace_exporters, ragtrace_evaluator):
        for short in package.__all__:
            name, found = f"{package.__name__}.{short}", getattr(package, short)
            yield name
            if inspect.isclass(found):
                own = vars(found)
                for member in {*own, *own.get("__annotations__", ())}:
                    if member == "__init__" or not member.startswith("_"):
                        yield f"{name}.{member}"
                        if inspect.isfunction(own.get(member)) and short != "Evaluation":
                            yield from parameters(f"{name}.{member}", own[member])
            elif callable(found):
                yield from parameters(name, found)


def flags():
    for name, command in main.commands.items():
        yield f"cli {name}"
        for parameter in command.params:
            for flag in parameter.opts + parameter.secondary_opts:
                yield f"cli {name} {flag}"
                if isinstance(parameter.type, click.Choice):
                    yield from (f"cli {name} {flag}={choice}" for choice in parameter.type.choices)


def pages():
    """What people bookmark. The addresses that only the pages' own scripts and styles use may change."""
    for route in make_app(Workbench(["traces"], Options()))._app.routes:
        if not route.path.startswith(("/static/", "/review/")):
            yield f"page {route.path}"


def test_the_surface_is_the_pinned_one():
    """UPDATE_SURFACE=1 adds new lines to public.txt."""
    metrics = (f"metric {item.name}" for item in everything() if item.layer != "custom")
    current, pinned = {*python_names(), *flags(), *pages(), *metrics}, set(PINNED.read_text().splitlines())
    if os.environ.get("UPDATE_SURFACE"):
        pinned |= current
        PINNED.write_text("".join(f"{line}\n" for line in sorted(pinned)))
    assert pinned - current == set(), "these were promised"
    assert current - pinned == set(), "these are new, and will be promised"


def test_every_command_has_an_example_in_its_help():
    for name, command in main.commands.items():
        assert f"ragtrace {name}" in command.help
