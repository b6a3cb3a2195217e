"""The manual's and the docstrings' examples run."""

import doctest
import importlib
import re

import pytest

from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?<!<!-- not run -->\n)```python\n(.*?)```", re.DOTALL)
# The recipes need files, and have a test of their own.
RUNNABLE = [page for page in PAGES if BLOCK.search(page.read_text()) and page.stem != "recipes"]


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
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
