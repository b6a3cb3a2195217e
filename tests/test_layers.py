"""Imports point one way. Those inside functions, or only for types, count as any other."""

import ast
import graphlib
import importlib.util

import pytest

from support import ROOT

# From the bottom up. A part may import those on earlier lines, and others on its own.
LAYERS = {
    "gcepc_storage": [
        "errors messages",
        "compiled places",
        "memory",
        "matrices",
        "views",
        "transforms",
        "store",
        "formats",
        "opening",
        "export",
        "convert",
    ],
    "gcepc_dask": [
        "version settings",
        "coding",
        "kernels",
        "metrics collectors targets",
        "query",
        "planning",
        "worker",
        "stages",
        "methods",
        "cluster",
        "jobs",
        "display",
        "report product operator decomposition conversion stacking",
        "api",
        "transformer cli engine",
        "__main__",
    ],
}
FORBIDDEN = {
    "gcepc_storage": ["gcepc_dask", "distributed"],
    "gcepc_dask.coding": ["dask", "distributed", "zarr", "gcepc_storage.store"],
    "gcepc_dask.kernels": ["dask", "distributed", "zarr", "gcepc_storage.store"],
    "gcepc_dask.planning": ["distributed", "numba", "gcepc_storage.store"],
}


def modules():
    found = {}
    for base, package in (ROOT, "gcepc_dask"), (ROOT / "storage", "gcepc_storage"):
        for path in (base / package).rglob("*.py"):
            parts = path.relative_to(base).with_suffix("").parts
            found[".".join(parts).removesuffix(".__init__")] = path
    return found


def imports(name, path):
    package = name if path.name == "__init__.py" else name.rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            whole = (f"{base}.{alias.name}" for alias in node.names)
            yield from (module if module in MODULES else base for module in whole)


MODULES = modules()
GRAPH = {name: set(imports(name, path)) for name, path in MODULES.items()}


def within(name, outer):
    return f"{name}.".startswith(f"{outer}.")


def test_there_is_no_circle():
    graphlib.TopologicalSorter(GRAPH).prepare()


@pytest.mark.parametrize("package", LAYERS)
def test_no_layer_imports_a_higher_one(package):
    height = {part: i for i, line in enumerate(LAYERS[package]) for part in line.split()}
    inside = {
        name: height[name.split(".")[1]] for name in MODULES if name.startswith(f"{package}.")
    }
    upwards = [(a, b) for a in inside for b in GRAPH[a] if inside.get(b, -1) > inside[a]]
    assert inside and not upwards


@pytest.mark.parametrize("layer", FORBIDDEN)
def test_a_layer_leaves_alone_what_it_may_not_touch(layer):
    used = {other for name in MODULES if within(name, layer) for other in GRAPH[name]}
    assert used and not {x for x in used for outer in FORBIDDEN[layer] if within(x, outer)}
