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
import psutil
import pytest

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


@pytest.mark.parametrize("flag", ["", "--no-center"])
def test_pca(run, flag):
    counts = abs(random_matrix((50, 6), 0.5))
    cells = anndata.AnnData(counts)
    cells.var_names = list("abcdef")
    cells.write_h5ad("cells.h5ad")
    out = run(f"pca.py cells.h5ad pca.npz --components 2 {flag}")
    mean = 0 if flag else counts.mean(axis=0)
    u, s, vt = np.linalg.svd(counts.toarray() - mean, full_matrices=False)
    with np.load("pca.npz") as found:
        np.testing.assert_allclose(found["singular_values"], s[:2], rtol=1e-8)
        assert list(found["variables"]) == list("abcdef") and len(found["observations"]) == 50
        assert f"mostly of {'abcdef'[np.argmax(abs(vt[0]))]}, " in out
        rebuilt = found["scores"] @ found["components"] + found["mean"]
    np.testing.assert_allclose(rebuilt, u[:, :2] * s[:2] @ vt[:2] + mean, atol=1e-7)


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
