"""The manual's and the docstrings' examples run."""

import doctest
import importlib
import re
import runpy
from xml.etree import ElementTree

import numpy as np
import pytest

import gcepc_dask as gcepc
from manual import DOCS, blocks_of, run_blocks
from support import ROOT

PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
TESTED_APART = "recipes", "migrating"


def python_of(page):
    return [block for block in blocks_of(page.read_text()) if block.language == "python"]


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if python_of(page) and page.stem not in TESTED_APART],
    ids=lambda page: page.name,
)
def test_a_pages_code_runs(client, tmp_path, monkeypatch, page):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    with client.as_current():
        assert "gcepc" in run_blocks(python_of(page))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


DOUBTFUL = re.findall(r"^\| `([^`]+ / [^`]+)`", (DOCS / "tables.md").read_text(), re.MULTILINE)


@pytest.mark.parametrize("lines", DOUBTFUL)
def test_a_doubtful_file_is_read_with_a_warning(tmp_path, lines):
    (tmp_path / "table.txt").write_text(lines.replace(" / ", "\n") + "\n")
    with pytest.warns(UserWarning):
        gcepc.open_matrix(tmp_path / "table.txt")


WITH_EXAMPLES = [
    *(f"gcepc_dask.coding.{name}" for name in ("scheme", "gradient", "decoder")),
    *(f"gcepc_dask.{name}" for name in ("api", "decomposition", "operator", "stacking")),
    "gcepc_storage.opening",
]


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_docstrings_examples(client, module):
    assumed = {"gcepc": gcepc, "np": np}
    with client.as_current():
        results = doctest.testmod(importlib.import_module(module), extraglobs=assumed)
    assert results.attempted and not results.failed


def test_the_reference_has_every_public_name():
    assert {*gcepc.__all__} <= {*re.findall(r"\w+", (DOCS / "reference.md").read_text())}


def test_the_chart_shows_the_benchmarks_figures():
    rows = runpy.run_path(str(ROOT / "pipelines" / "chart.py"))["comparisons"]()
    drawn = {*ElementTree.parse(DOCS / "images" / "speeds.svg").getroot().itertext()}
    wanted = {text for row in rows for text in (row.job, f"{row.times_as_fast:.1f}× {row.peer}")}
    assert rows and wanted <= drawn, "Run 'make chart'."
