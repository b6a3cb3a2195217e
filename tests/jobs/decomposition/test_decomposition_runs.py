"""A decomposition as a job: its plan, memory, faults, resuming, outputs and displays."""

import json
import os
import signal
from pathlib import Path
from unittest import mock
from xml.etree import ElementTree

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.decomposition import PCA

import gcepc_dask as gcepc
from clusters import pids, thaw
from gcepc_dask import Scheme, cli
from gcepc_dask.coding.scheme import mixes
from gcepc_dask.jobs.decomposition import solving
from gcepc_dask.jobs.decomposition.lanczos import Basis, Lanczos
from gcepc_dask.kernels.bases import inner_products, mixed, without_span
from gcepc_dask.planning.decomposition import krylov_plan
from gcepc_dask.planning.operator.gram import GramForm
from gcepc_dask.planning.operator.planner import operator_layout
from gcepc_dask.planning.workload import Requirements, Resources
from support import described, random_matrix

A = random_matrix((400, 300), 0.1)
FULL = PCA(4, svd_solver="full").fit(A.toarray())
LANCZOS = {"scheme": Scheme()}
CELLS = pd.DataFrame(
    random_matrix((30, 6), 1, sparse=False), [f"cell {i}" for i in range(30)], list("abcdef")
)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def before_pass(number, action):
    """Patches the search so that `action` is called once, when so many passes are done."""
    step = Lanczos.step

    def stepping(search):
        if search.basis.passes == number:
            action()
        return step(search)

    return mock.patch.object(Lanczos, "step", stepping)


def interrupted(number, *arguments, **options):
    stop = mock.Mock(side_effect=KeyboardInterrupt)
    with before_pass(number, stop), pytest.raises(KeyboardInterrupt):
        gcepc.pca(*arguments, **options, **LANCZOS)


def test_the_planner_chooses_and_says_why():
    narrow, broad = gcepc.svd(A[:, :20], 2), gcepc.svd(sp.diags_array(1 / np.arange(1, 3001)), 2)
    assert (narrow.report.method, broad.report.method) == ("eigh", "Lanczos")
    assert "columns, 20 × 20" in narrow.report.reason and "3,000 × 3,000" in broad.report.reason
    assert "rows, 20 × 20" in gcepc.svd(A[:20], 2).report.reason
    assert narrow.passes < broad.passes and broad.report.history[-1] <= 1e-8


def test_the_basis_keeps_to_its_room_and_dense_shares_are_coded():
    resources = Resources(workers=8, threads=1, memory=2**32)
    a = described("a", (200_000, 4000), None)
    layout = operator_layout(GramForm(a, resources, Requirements(stragglers=3)))
    assert mixes(layout.scheme) and not layout.streamed
    for room in 10**7, 10**8:
        assert 150 * 8 * 4000 <= 8 * 4000 * krylov_plan(layout, 50, 8, room, 10**9).capacity < room
    with pytest.raises(gcepc.BudgetError, match="basis of 150 vectors"):
        krylov_plan(layout, 50, 8, 10**6, 10**6)


def test_a_cramped_basis_restarts_and_still_converges():
    values = np.r_[2, 2, 2, np.linspace(1.5, 0, 997)]
    search = Lanczos(lambda x: values[:, None] * x, Basis.empty(40, 1000), 5, 1e-10, 0, 0.0)
    search.begin(8)
    while not (pairs := search.step()):
        pass
    assert search.basis.restarts > 10
    np.testing.assert_allclose(pairs.values, values[:5], rtol=1e-13)
    np.testing.assert_allclose(pairs.vectors.T @ pairs.vectors, np.eye(5), atol=1e-13)
    assert abs(values[:, None] * pairs.vectors - pairs.vectors * pairs.values).max() < 2e-10


@pytest.mark.parametrize(("length", "size", "count"), [(0, 9, 8), (7, 5000, 3), (50, 30_001, 19)])
def test_taking_out_a_span(length, size, count):
    rng = np.random.default_rng(0)
    basis, x = rng.normal(size=(length, size)), rng.normal(size=(size, count))
    rest, overlaps = without_span(basis, x.copy())
    np.testing.assert_allclose(overlaps, basis @ x, atol=1e-9)
    np.testing.assert_allclose(rest, x - basis.T @ (basis @ x), atol=1e-8)


@pytest.mark.parametrize(("size", "count"), [(1, 8), (5001, 8), (300, 5)])
def test_products_of_a_few_long_vectors(size, count):
    rng = np.random.default_rng(0)
    (x, y), weights = rng.normal(size=(2, size, count)), rng.normal(size=(count, count))
    np.testing.assert_allclose(inner_products(x, y), x.T @ y, atol=1e-10)
    np.testing.assert_allclose(mixed(x, weights.T), x @ weights.T, atol=1e-13)


@pytest.mark.parametrize("stragglers", [None, 1])
def test_a_matrix_smaller_than_its_vectors_stays_in_this_process(client, stragglers):
    values = 1 / np.arange(1, 3001)
    found = gcepc.svd(sp.diags_array(values), 3, client=client, stragglers=stragglers)
    assert ("in this process" in found.report.reason) == (stragglers is None)
    assert found.report.scheme.stragglers == (stragglers or 0)
    np.testing.assert_allclose(found.singular_values, values[:3], rtol=1e-12)


def test_a_search_that_stands_still_raises(monkeypatch):
    monkeypatch.setattr(solving, "_PATIENCE", 3)
    crowded = sp.diags_array(np.cos(np.linspace(0, 1, 4000)))
    with pytest.raises(gcepc.AccuracyError, match=r"tol=1e-08 was not reached.*0 of the 2"):
        gcepc.svd(crowded, 2, **LANCZOS)


def test_a_frozen_worker_changes_nothing(client):
    process = next(iter(pids(client).values()))
    try:
        with before_pass(3, lambda: os.kill(process, signal.SIGSTOP)):
            found = gcepc.pca(A, 4, client=client, scheme=Scheme(groups=2))
    finally:
        thaw(process)
    np.testing.assert_allclose(found.components, FULL.components_, atol=1e-6)
    np.testing.assert_allclose(found.scores, FULL.transform(A.toarray()), atol=1e-5)


def test_coded_shares():
    coded = Scheme(k_p=2, delta_p=2, groups=4)
    found = gcepc.pca(A.toarray(), 4, scheme=coded, share_workers=True)
    assert found.report.scheme == coded
    np.testing.assert_allclose(found.components, FULL.components_, atol=1e-6)


def test_shares_that_do_not_fit_are_streamed(client):
    a = random_matrix((4000, 800), 0.7, "f4") @ sp.diags_array(0.8 ** np.arange(800) + 0.01)
    found = gcepc.svd(a.astype("f4"), 3, client=client, memory="290MiB", scheme=Scheme(groups=2))
    assert found.report.streamed
    squares = np.linalg.eigvalsh((b := a.astype("f4").toarray().astype(float)).T @ b)
    np.testing.assert_allclose(found.singular_values**2, squares[:-4:-1], rtol=1e-10)


@pytest.mark.parametrize(("out", "stop"), [("pcs.zarr", 5), ("pcs.h5ad", 12)])
def test_it_resumes_from_its_last_pass(out, stop, monkeypatch):
    """The later stop comes after a restart."""
    monkeypatch.setattr("gcepc_dask.planning.decomposition._WIDTHS", (8,))
    monkeypatch.setattr("gcepc_dask.planning.decomposition._AMPLE_BLOCKS", 8)
    whole = gcepc.pca(A, 4, **LANCZOS)
    interrupted(2, A, 4, out=out)
    interrupted(stop, A, 4, out=out)
    found = gcepc.pca(A, 4, out=out, **LANCZOS)
    assert (found.report.passes_resumed, found.passes) == (stop, whole.passes - stop)
    np.testing.assert_allclose(found.scores, whole.scores, atol=1e-9)
    assert os.listdir() == [out] and len(list(Path().glob("*/tiles/*"))) <= 1


def test_a_basis_of_another_matrix_or_a_damaged_one_is_not_used():
    interrupted(3, A * 2, 4, out="pcs.zarr")
    with pytest.raises(gcepc.StoreError, match="other inputs"):
        gcepc.pca(A, 4, out="pcs.zarr", **LANCZOS)
    interrupted(3, A, 4, out="pcs.zarr", overwrite=True)
    next(Path("pcs.zarr/tiles").glob("*/c*")).write_bytes(b"cut")
    found = gcepc.pca(A, 4, out="pcs.zarr", **LANCZOS)
    assert found.report.passes_resumed == 0
    np.testing.assert_allclose(found.components, FULL.components_, atol=1e-6)


@pytest.mark.parametrize("out", ["pcs.zarr", "pcs.parquet", "pcs.csv"])
def test_scores_are_written_with_their_labels(out):
    truth = PCA(2).fit_transform(CELLS)
    for scores in gcepc.pca(CELLS, 2, out=out).scores, gcepc.open_matrix(out):
        np.testing.assert_allclose(scores, truth)
        assert list(scores.row_labels) == list(CELLS.index)
    with pytest.raises(gcepc.StoreError, match="overwrite"):
        gcepc.pca(CELLS, 2, out=out)
    assert gcepc.pca(CELLS, 3, out=out, overwrite=True).scores.shape == (30, 3)


def test_an_h5ad_has_scanpys_places_and_is_replaced_only_as_we_wrote_it():
    gcepc.svd(CELLS, 1, out="pcs.h5ad")
    found = gcepc.pca(CELLS, 2, out="pcs.h5ad", overwrite=True)
    cells, full = anndata.read_h5ad("pcs.h5ad"), PCA(2).fit(CELLS)
    assert list(cells.obs_names) == list(CELLS.index) and list(cells.var_names) == list("abcdef")
    for scores in cells.obsm["X_pca"], found.scores:
        np.testing.assert_allclose(scores, full.transform(CELLS))
    np.testing.assert_allclose(cells.varm["PCs"], full.components_.T)
    np.testing.assert_allclose(cells.uns["pca"]["variance"], full.explained_variance_)
    np.testing.assert_allclose(cells.uns["pca"]["variance_ratio"], full.explained_variance_ratio_)
    assert cells.uns["pca"]["params"]["zero_center"]
    cells.obsm["X_umap"] = cells.obsm["X_pca"]
    cells.write_h5ad("pcs.h5ad")
    with pytest.raises(gcepc.StoreError, match="X_umap"):
        gcepc.pca(CELLS, 2, out="pcs.h5ad", overwrite=True)


def test_new_rows_meet_the_components_by_name():
    found = gcepc.pca(CELLS + 50, 2, scale=True)
    scores = found.transform((CELLS + 50).assign(other=7.0).iloc[:4, ::-1])
    np.testing.assert_allclose(scores, found.scores[:4])
    assert list(scores.row_labels) == list(CELLS.index[:4])
    with_gaps = (CELLS + 50).assign(gap=np.nan, far=np.inf).iloc[:4, ::-1]
    np.testing.assert_allclose(found.transform(with_gaps), found.scores[:4])
    np.testing.assert_allclose(found.transform(CELLS.to_numpy()[3] + 50), found.scores[3:4])
    with pytest.raises(gcepc.InputError, match="'f' is missing"):
        found.transform(CELLS.iloc[:, :5])
    with pytest.raises(gcepc.InputError, match="b has 5 columns"):
        found.transform(np.ones((2, 5)))


def test_a_column_that_a_table_does_not_list_is_zero():
    Path("a.csv").write_text("user,item,n\nu,x,100\nv,x,101\nw,x,99\nu,y,1\nv,z,5\nw,y,2\n")
    Path("b.csv").write_text("user,item,n\nt,y,3\nt,new,8\n")
    found = gcepc.pca("a.csv", 2)
    np.testing.assert_allclose(found.transform("b.csv"), found.transform(np.array([[0, 3, 0]])))


def test_a_notebook_shows_the_scree_plot_and_two_components():
    found = gcepc.pca(CELLS, 3)
    scree, scatter = ElementTree.fromstring(found._repr_html_()).findall(".//{*}svg")
    heights = np.array([float(bar.get("height")) for bar in scree.findall(".//{*}rect")])
    variances = found.explained_variance
    np.testing.assert_allclose(heights / heights[0], variances / variances[0], atol=1e-3)
    across = [float(dot.get("cx")) for dot in scatter.findall(".//{*}circle")]
    assert np.corrcoef(across, found.scores[:, 0])[0, 1] > 0.999
    assert "3 components of 30 × 6" in repr(found) and "residuals" in repr(found.report)


def test_progress_shows_passes_and_residuals():
    stages = []
    with mock.patch("gcepc_dask.cluster.record.Record.show", lambda x: stages.append(x.stage)):
        found = gcepc.pca(A, 4, **LANCZOS)
    assert f"pass 3, 0 of 4 converged, residual {found.report.history[1]:.0e}" in stages


def test_the_commands_stack_their_inputs_and_apply_steps(capsys):
    counts = abs(A[:60, :20])
    sp.save_npz("a.npz", counts[:25])
    sp.save_npz("b.npz", counts[25:])
    line = "pca a.npz b.npz -k 2 --scale --apply log1p -o pcs.h5ad --json"
    assert cli.main(line.split()) == 0
    logs = np.log1p(counts.toarray())
    full = PCA(2).fit(logs / logs.std(axis=0, ddof=1))
    said = json.loads(capsys.readouterr().out)
    np.testing.assert_allclose(said["singular_values"], full.singular_values_)
    np.testing.assert_allclose(anndata.read_h5ad("pcs.h5ad").varm["PCs"], full.components_.T)
    assert cli.main(["svd", "a.npz", "-k", "3", "--transpose", "-o", "scores.csv"]) == 0
    assert "3 components of 20 × 25" in capsys.readouterr().out
    assert pd.read_csv("scores.csv", index_col=0).shape == (20, 3)
    assert cli.main(["svd", "a.npz", "-k", "30", "-o", "more.csv"]) == 2
