"""The jobs in pipelines/, at small sizes."""

import os
import re
import runpy
import shutil
import subprocess
import sys

import anndata
import nbclient
import nbformat
import numpy as np
import pandas as pd
import psutil
import pytest
import scipy.sparse as sp
from scipy.spatial.distance import cdist
from sklearn.decomposition import PCA

from support import ROOT, random_matrix

PIPELINES = ROOT / "pipelines"


@pytest.fixture
def run(client, capsys, monkeypatch, tmp_path):
    """Runs a script in this process, on the shared cluster, and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        monkeypatch.setattr(sys, "argv", [*line.split(), "--scheduler", client.scheduler.address])
        runpy.run_path(str(PIPELINES / sys.argv[0]), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_pca(run):
    counts = abs(random_matrix((50, 12), 0.5, sparse=False))
    names = np.array([f"cell {i}" for i in range(50)])
    for path, rows in ("a.h5ad", slice(20)), ("b.h5ad", slice(20, 50)):
        cells = anndata.AnnData(sp.csr_array(counts[rows]))
        cells.obs_names, cells.var_names = names[rows], list("abcdefghijkl")
        cells.write_h5ad(path)
    run("pca.py a.h5ad b.h5ad --out out --min-genes 5 --genes 8 --components 3 --neighbours 1")
    kept = np.count_nonzero(counts, axis=1) >= 5
    logs = np.log1p(counts[kept] * 1e4 / counts[kept].sum(axis=1, keepdims=True))
    logs = logs[:, np.sort(np.argsort(logs.var(axis=0))[-8:])]
    scores = PCA(3).fit_transform(logs / logs.std(axis=0, ddof=1))
    np.testing.assert_allclose(anndata.read_h5ad("out/pcs.h5ad").obsm["X_pca"], scores, atol=1e-8)
    nearest = np.argsort(cdist(scores, scores), axis=1)[:, 1]
    graph = pd.read_parquet("out/neighbours.parquet")
    assert [*graph["row"]] == [*names[kept]] and [*graph["column"]] == [*names[kept][nearest]]


def test_ridge(run):
    a = random_matrix((60, 8), 1.0, sparse=False) + 100
    y = a @ np.arange(8) + random_matrix((60, 1), 1.0, sparse=False, seed=1)[:, 0]
    np.save("a.npy", a)
    np.save("y.npy", y)
    run("ridge.py a.npy y.npy model.npz --alpha 5 --rtol 1e-12")
    centred = a - a.mean(axis=0)
    truth = np.linalg.solve(centred.T @ centred + 5 * np.eye(8), centred.T @ y)
    with np.load("model.npz") as found:
        np.testing.assert_allclose(found["coefficients"], truth, atol=1e-8)
        np.testing.assert_allclose(found["intercept"], (y - a @ truth).mean())


def test_the_tour(tmp_path):
    notebook = nbformat.read(PIPELINES / "tour.ipynb", as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    notebook.cells.append(nbformat.v4.new_code_cell("assert len(decodes) > 4, 'nobody froze'"))
    named = "[[*run.report.stragglers] for run in (similar, healthy, product)]"
    notebook.cells.append(
        nbformat.v4.new_code_cell(f"assert {named} == [[], [], [victim]], {named}")
    )
    nbclient.execute(notebook, cwd=str(tmp_path))
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    printed = "".join(output.get("text", "") for output in outputs)
    shown = [output.get("data", {}) for output in outputs]
    markup = "".join(data.get("text/html", "") for data in shown)
    assert "Verified: True" in printed and "from SciPy: 0\n" in printed
    assert len(re.findall(r"<td>western 7</td>\s*<td>western \d+</td>", markup)) == 10
    for part in "<b>Matrix", "<b>Plan", "<b>Product", "<b>Report", "<b>Done", "group 3":
        assert part in markup
    assert any("image/png" in data for data in shown)


def can_make_namespaces():
    tools = os.geteuid() == 0 and shutil.which("ip") and shutil.which("unshare")
    return tools and subprocess.run(["unshare", "--net", "--mount", "true"]).returncode == 0


@pytest.mark.skipif(not can_make_namespaces(), reason="needs root, iproute2 and namespaces")
def test_a_host_is_cut_off():
    command = [sys.executable, PIPELINES / "hosts.py", "--hosts", "3", "--rows", "20000"]
    with psutil.Popen(command, stdout=subprocess.PIPE, text=True) as script:
        assert script.stdout.readline().startswith("Cut off")
        children = script.children(recursive=True)
        out = script.stdout.read()
    assert script.returncode == 0
    assert "equals SciPy's in every entry" in out
    assert not any(child.is_running() for child in children)
    assert f"gcepc-{script.pid}-" not in subprocess.check_output(["ip", "netns"], text=True)
