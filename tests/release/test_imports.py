"""Imports run one way: between the packages, between the parts of each, and between files."""

import ast
from collections import defaultdict
from graphlib import TopologicalSorter

import pytest

from support import ROOT, run_python

FOLDERS = [ROOT / "exporters/ragtrace_exporters", ROOT / "ragtrace", ROOT / "evaluator/ragtrace_evaluator"]
MODULES = {
    path.relative_to(folder.parent).with_suffix("").parts: path for folder in FOLDERS for path in folder.rglob("*.py")
}


def imports(node):
    """Those inside functions too, and not those that only a type checker makes."""
    if isinstance(node, ast.ImportFrom):
        for alias in node.names:
            module = tuple(node.module.split("."))
            yield (*module, alias.name) if (*module, alias.name) in MODULES else module
    elif isinstance(node, ast.Import):
        yield from (tuple(alias.name.split(".")) for alias in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports(child)


def graph(depth):
    found = defaultdict(set)
    for module, path in MODULES.items():
        for name in imports(ast.parse(path.read_text("utf-8"))):
            name = name if name in MODULES else (*name, "__init__")
            if name in MODULES and name[:depth] != module[:depth]:
                found[".".join(module[:depth])].add(".".join(name[:depth]))
    return found


def test_the_packages_stand_in_order():
    assert graph(1) == {"ragtrace": {"ragtrace_exporters"}, "ragtrace_evaluator": {"ragtrace", "ragtrace_exporters"}}


@pytest.mark.parametrize("depth", [2, 9], ids=["parts", "files"])
def test_there_is_no_cycle(depth):
    assert len(list(TopologicalSorter(graph(depth)).static_order())) > 40


@pytest.mark.parametrize("module", ["ragtrace", "ragtrace_evaluator.cli"])
def test_an_import_loads_nothing_heavy(module):
    loaded = run_python(f"import sys, {module}; print(*sys.modules)").stdout.split()
    assert module in loaded
    assert not {"numpy", "pydantic", "genai_prices", "grpc", "rich", "opentelemetry.sdk"} & set(loaded)
