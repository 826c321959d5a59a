"""Imports run one way, and only `_backend` names an array library."""

import ast
import graphlib
import importlib.util
import re
import sys
from pathlib import Path

import pytest

import lsq_xp

PACKAGE = Path(lsq_xp.__file__).parent
#: From the bottom up. A part may import only those before it.
LAYERS = [
    "_backend",
    "_warnings",
    "_checks",
    "_arrays",
    "_doubled",
    "_compile",
    "_data",
    "_distributed",
    "fft",
    "_linalg",
    "_losses",
    "_basis",
    "_result",
    "_linear",
    "_approximate",
    "_spectral",
    "_nonlinear",
    "_models",
    "models",
    "_accessor",
    "xarray",
    "__init__",
]
#: All that may be imported from outside the standard library, beyond `_backend`.
OUTSIDERS = {
    "_compile": {"llvmlite"},
    "_result": {"matplotlib"},
    "_nonlinear": {"tqdm"},
    "_accessor": {"xarray"},
    "xarray": {"xarray"},
}
LIBRARIES = {"numpy", "np", "jax", "jnp", "torch", "cupy", "dask", "pandas", "scipy"}


def name_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)


TREES = {name_of(path): ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}


def part_of(module):
    return module.split(".")[1]


def imports_of(module):
    """The full name of everything imported, also inside functions."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            relative = "." * node.level + (node.module or "")
            source = importlib.util.resolve_name(relative, module.rpartition(".")[0])
            yield from (f"{source}.{alias.name}" for alias in node.names)


def own_imports_of(module):
    for name in imports_of(module):
        if name.startswith("lsq_xp"):
            homes = (name, name.rpartition(".")[0])
            yield next(m for home in homes for m in (home, f"{home}.__init__") if m in TREES)


@pytest.mark.parametrize("part", LAYERS)
def test_a_part_imports_only_those_below(part):
    modules = [module for module in TREES if part_of(module) == part]
    used = {part_of(other) for module in modules for other in own_imports_of(module)}
    assert modules
    assert used <= set(LAYERS[: LAYERS.index(part) + 1])


def test_every_part_has_its_layer():
    assert set(map(part_of, TREES)) == set(LAYERS)


def test_no_modules_import_each_other():
    graph = {module: set(own_imports_of(module)) - {module} for module in TREES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(TREES)


def test_only_the_backend_imports_an_array_library():
    for module in TREES:
        used = {name.split(".")[0] for name in imports_of(module)}
        outside = used - sys.stdlib_module_names - {"lsq_xp"}
        assert "scipy" not in outside, module
        if part_of(module) != "_backend":
            assert outside <= OUTSIDERS.get(part_of(module), set()), module


def test_only_the_backend_asks_which_library_it_has():
    for module in (module for module in TREES if part_of(module) != "_backend"):
        words = {word for name in imports_of(module) for word in name.split(".")}
        for node in ast.walk(TREES[module]):
            if isinstance(node, ast.Compare):
                words |= {str(n.value) for n in ast.walk(node) if isinstance(n, ast.Constant)}
            words |= {getattr(node, "id", ""), getattr(node, "attr", "")}
        assert not {word.lower() for word in words} & LIBRARIES, module


def test_no_algorithm_reads_the_private_traits_of_a_backend():
    is_backend = re.compile(r"(backend|backend_of\([^()]*\))$")
    for module in (module for module in TREES if part_of(module) != "_backend"):
        for node in ast.walk(TREES[module]):
            if isinstance(node, ast.Attribute) and is_backend.search(ast.unparse(node.value)):
                assert not node.attr.startswith("_"), f"{module}: {ast.unparse(node)}"
