"""Imports point one way: each layer of the package uses only those before it."""

import ast
from pathlib import Path

import jaxcd

PACKAGE = Path(jaxcd.__file__).parent
LAYERS = [
    "_core",
    "_linalg",
    "_sets",
    "_objectives",
    "_kernels",
    "_derivatives",
    "_methods",
    "_solve",
    "_rates",
    "_tuning",
    "_stochastic",
    "_optax",
    "_stored",
    "stochastic",
    "plot",
    "__init__",
]


def imports():
    """Each file's path within the package, with the parts of each name that it takes from there."""
    for file in PACKAGE.rglob("*.py"):
        place = file.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text())):
            names = []
            if isinstance(node, ast.Import):
                names = [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{file} has a relative import"
                names = [f"{node.module}.{alias.name}" for alias in node.names]
            for top, *rest in (name.split(".") for name in names):
                if top == "jaxcd":
                    yield place, rest or ["__init__"]


def test_each_layer_imports_only_from_those_before_it():
    found = list(imports())
    assert {place[0] for place, _ in found} >= set(LAYERS[1:])
    assert [(a, b) for a, b in found if LAYERS.index(b[0]) > LAYERS.index(a[0])] == []


def test_only_the_operations_reach_into_the_native_back_end():
    inside = [place for place, name in imports() if name[:2] == ["_kernels", "native"]]
    assert {place[0] for place in inside} == {"_kernels"}
