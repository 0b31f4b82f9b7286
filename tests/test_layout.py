"""Imports point down, and adapters enter the engine by one door."""

import ast
from pathlib import Path

import pytest

import crossbag

SOURCE = Path(crossbag.__file__).parent
LAYERS = [
    {"doubleml", "econml"},
    {"studies", "estimators"},
    {"engine"},
    {"checkpoints"},
    {"stability"},
    {"bags"},
    {"learners"},
    {"fast"},
    {"reporting"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in sorted(names)}


def imports_of(package):
    nodes = (
        n
        for path in (SOURCE / package).rglob("*.py")
        for n in ast.walk(ast.parse(path.read_text()))
    )
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    found = {tuple(name.split(".")[1:]) for name in modules if name.startswith("crossbag.")}
    return {parts for parts in found if parts[0] in DEPTH and parts[0] != package}


@pytest.mark.parametrize("package", DEPTH)
def test_imports_point_down(package):
    assert [parts for parts in imports_of(package) if DEPTH[parts[0]] <= DEPTH[package]] == []


@pytest.mark.parametrize("adapter", sorted(LAYERS[0]))
def test_an_adapter_has_one_door(adapter):
    behind = {parts for parts in imports_of(adapter) if parts[0] not in ("learners", "fast")}
    assert behind == {("engine", "_door")}
