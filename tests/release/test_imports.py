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


# The evaluator, from the bottom up. A part imports only from the rows before its own.
ROWS = [
    {"errors"},
    {"read"},
    {"measure"},
    {"judge", "diagnose"},
    {"decide"},
    {"report"},
    {"score"},
    {"golden", "collect", "index"},
    {"replay", "monitor", "sweep", "demo"},
    {"ui"},
    {"__init__"},  # the public API, which the entry points may use as any program does
    {"cli", "pytest_plugin"},
    {"__main__"},
]


def imports(node, for_types=False):
    """Those inside functions too. Those that only a type checker makes count with `for_types`."""
    if isinstance(node, ast.ImportFrom):
        assert node.level == 0, "these rules read absolute imports"
        for alias in node.names:
            module = tuple(node.module.split("."))
            yield (*module, alias.name) if (*module, alias.name) in MODULES else module
    elif isinstance(node, ast.Import):
        yield from (tuple(alias.name.split(".")) for alias in node.names)
    elif for_types or not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports(child, for_types)


def graph(depth, for_types=False):
    found = defaultdict(set)
    for module, path in MODULES.items():
        for name in imports(ast.parse(path.read_text("utf-8")), for_types):
            name = name if name in MODULES else (*name, "__init__")
            if name in MODULES and name[:depth] != module[:depth]:
                found[".".join(module[:depth])].add(".".join(name[:depth]))
    return found


def test_the_packages_stand_in_order():
    assert graph(1) == {"ragtrace": {"ragtrace_exporters"}, "ragtrace_evaluator": {"ragtrace", "ragtrace_exporters"}}


@pytest.mark.parametrize("depth", [2, 9], ids=["parts", "files"])
def test_there_is_no_cycle(depth):
    assert len(list(TopologicalSorter(graph(depth)).static_order())) > 40


@pytest.mark.parametrize("depth", [2, 9], ids=["parts", "files"])
def test_the_sdk_has_no_cycle_even_for_types(depth):
    sdk = {name: used for name, used in graph(depth, for_types=True).items() if name.startswith("ragtrace.")}
    assert "ragtrace._state" in TopologicalSorter(sdk).static_order()


def test_the_evaluator_imports_no_private_module_of_the_sdk():
    private = {
        (name, other)
        for name, used in graph(2, for_types=True).items()
        for other in used
        if name.startswith("ragtrace_evaluator.") and other.startswith("ragtrace._") and other != "ragtrace.__init__"
    }
    assert private == set()


def test_each_part_of_the_evaluator_imports_only_from_rows_below_it():
    row = {f"ragtrace_evaluator.{part}": number for number, parts in enumerate(ROWS) for part in parts}
    parts = {".".join(module[:2]) for module in MODULES if module[0] == "ragtrace_evaluator"}
    assert parts - row.keys() == set(), "give these a row"
    edges = {(name, other) for name, used in graph(2, for_types=True).items() if name in row for other in used & parts}
    assert {(name, other) for name, other in edges if row[other] >= row[name]} == set()


def test_at_most_five_modules_of_the_evaluator_are_loose():
    loose = [module[1] for module in MODULES if module[0] == "ragtrace_evaluator" and len(module) == 2]
    assert "errors" in loose
    assert len(loose) <= 5, loose


@pytest.mark.parametrize("module", ["ragtrace", "ragtrace_evaluator.cli"])
def test_an_import_loads_nothing_heavy(module):
    loaded = run_python(f"import sys, {module}; print(*sys.modules)").stdout.split()
    assert module in loaded
    assert not {"numpy", "pydantic", "genai_prices", "grpc", "rich", "opentelemetry.sdk"} & set(loaded)
