"""The manual's and the docstrings' examples run, and the layers keep their order."""

import ast
import doctest
import importlib
import re

import pytest

from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?<!<!-- not run -->\n)```python\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_a_pages_code_runs(client, tmp_path, monkeypatch, page):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {}
    with client.as_current():
        for block in BLOCK.findall(page.read_text()):
            exec(compile(block, page.name, "exec"), names)
    assert "gcepc" in names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("name", ["scheme", "gradient", "decoder"])
def test_the_mathematics_examples(name):
    results = doctest.testmod(importlib.import_module(f"gcepc_dask.coding.{name}"))
    assert results.attempted and not results.failed


FORBIDDEN = {
    "storage/gcepc_storage": ["gcepc_dask"],
    "gcepc_dask/coding": ["kernels", "planning", "runtime", "dask", "distributed", "zarr"],
    "gcepc_dask/kernels": ["planning", "runtime", "dask", "distributed", "zarr"],
    "gcepc_dask/planning": ["runtime", "api", "distributed", "numba"],
    "gcepc_dask/runtime": ["api", "display", "product", "report"],
}


@pytest.mark.parametrize("layer", FORBIDDEN)
def test_imports_point_one_way(layer):
    for path in (ROOT / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [getattr(node, "module", None) or alias.name for alias in node.names]
                assert not {name.split(".")[0] for name in names} & set(FORBIDDEN[layer]), path
