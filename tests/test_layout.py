"""Imports point down, and fast paths and old formats are each known in one place."""

import ast
import re
from pathlib import Path

import pytest

import crossbag

SOURCE = Path(crossbag.__file__).parent
LAYERS = [
    {"doubleml", "econml"},
    {"studies", "estimators", "handwritten"},
    {"engine"},
    {"checkpoints", "validity"},
    {"stability"},
    {"adjustments"},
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


@pytest.mark.parametrize("package", sorted(DEPTH.keys() - {"fast"}))
def test_fast_paths_are_reached_through_their_package_alone(package):
    assert {parts for parts in imports_of(package) if parts[0] == "fast"} <= {("fast",)}


def test_only_the_upgrades_know_of_earlier_formats():
    texts = {path.name: path.read_text() for path in SOURCE.rglob("*.py")}
    knowing = [name for name, text in texts.items() if re.search(r"version.[12]\b|old_bags", text)]
    assert knowing == ["_upgrades.py"]
