"""Distances, the three orders of a selection, and rows as lists of neighbours."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import gcepc_dask as gcepc
from gcepc_dask.cli.entry import main
from gcepc_dask.collectors.top_k import TopK
from gcepc_dask.query import Query
from gcepc_storage.matrices.ranking import Order
from inline import inline_product
from methods import forcing
from reference import assert_answer, selected

POINTS = np.array([[0.0, 0], [3, 4], [0, 0], [0, 1], [30, 40]])


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("scheme", [None, gcepc.Scheme(k_a=2, k_b=2)])
@pytest.mark.parametrize("selection", [{}, {"top_k": 3}, {"threshold": 0}])
@pytest.mark.parametrize(("mean", "spread"), [(1e6, 1), (1, 1e-14), (0, 1e-310), (1e308, 1e300)])
def test_close_vectors_have_their_distances_to_rtol(
    tmp_path, kind, scheme, selection, mean, spread
):
    a = mean + spread * np.random.default_rng(0).normal(size=(20, 12))
    a[:, 5], a[:, 7] = a[:, 2], a[:, 3] * (1 + 1e-9)
    query = {"metric": "euclidean", **selection}
    product, report = inline_product(tmp_path, kind(a), scheme=scheme, **query)
    assert product[2, 5] == 0 and report.bound <= 1e-10
    # Subnormal distances have few digits.
    assert_answer(product, a, a, 1e-3 if spread < 1e-300 else report.bound, **query)
    assert gcepc.verify(kind(a), None, product, **query)


def test_long_integers_keep_their_last_digits():
    times = np.array([[1_700_000_000_000_000_000 + x, 5] for x in (0, 1, 4)])
    values, indices = gcepc.similar(times, metric="euclidean", top_k=1).to_neighbors()
    assert values.tolist() == [[1], [1], [3]] and indices.tolist() == [[1], [0], [1]]


@pytest.mark.parametrize("selection", [{}, {"top_k": 2}, {"threshold": 5}])
def test_verify_catches_a_wrong_distance(selection):
    query = {"metric": "euclidean", **selection}
    right = gcepc.crossprod(POINTS.T, **query)
    wrong = right.to_scipy() if selection else right.to_numpy()
    assert gcepc.verify(POINTS.T, None, wrong, **query)
    wrong[0, 2] = 1e-12
    assert not gcepc.verify(POINTS.T, None, wrong, **query)
    if selection:
        wrong[0, 2] = 0
        wrong.eliminate_zeros()
        assert not gcepc.verify(POINTS.T, None, wrong, **query)


@pytest.mark.parametrize("dtype", [np.float64, np.int64])
@pytest.mark.parametrize(("top_k", "threshold"), [(3, None), (None, 5), (4, 7)])
def test_selecting_by_magnitude_keeps_the_sign(dtype, top_k, threshold):
    values = np.random.default_rng(0).integers(-9, 10, (30, 20)).astype(dtype)
    query = Query(top_k=top_k, threshold=threshold, absolute=True)
    collector = query.collector(values.dtype, 0.0, ())
    halves = (np.where((np.arange(20) < 10) == first, values, 0) for first in (True, False))
    left, right = (next(collector.collect([x], range(30), range(20))) for x in halves)
    kept = collector.merge(left, right)
    assert np.array_equal(kept.toarray(), selected(abs(values), top_k, threshold) * np.sign(values))


@pytest.mark.parametrize(("order", "floor"), [*zip(Order, [-3, -2, 2], strict=True)])
def test_a_full_rows_floor_is_its_worst_merit(order, floor):
    collector = TopK(np.dtype(float), order=order, k=2)
    assert collector.floors(sp.csr_array([[-3.0, 2], [1, 0]])).tolist() == [floor, -np.inf]


def test_similar_compares_rows_and_leaves_out_each_itself():
    x = np.random.default_rng(0).normal(size=(30, 4))
    assert_answer(gcepc.similar(x).to_numpy(), x.T, x.T, 1e-10, "cosine", top_k=10, diagonal=False)
    values, indices = gcepc.similar(x[:3], x, top_k=2).to_neighbors()
    assert indices[:, 0].tolist() == [0, 1, 2] and np.allclose(values[:, 0], 1)
    assert gcepc.similar(x[7], x, top_k=1).to_neighbors()[1].tolist() == [[7]]
    with pytest.raises(gcepc.InputError, match="equally long"):
        gcepc.similar(x, x.T)


@pytest.mark.parametrize(("name", "dtype"), [("c", None), ("c", "float32"), ("c.parquet", None)])
def test_a_stored_answer_lists_the_nearest_first(tmp_path, name, dtype):
    query = {"metric": "euclidean", "top_k": 4, "threshold": 5, "dtype": dtype}
    gcepc.similar(POINTS, out=tmp_path / name, **query)
    stored = gcepc.open_matrix(tmp_path / name)
    values, indices = stored.to_neighbors()
    assert indices[[0, 4]].tolist() == [[2, 3, 1, -1], [-1] * 4]
    np.testing.assert_allclose(values[[0, 4]], [[0, 1, 5, np.nan], [np.nan] * 4])
    gcepc.convert(stored, tmp_path / "near.csv")
    for table in stored.to_pandas(), pd.read_csv(tmp_path / "near.csv"):
        assert table["column"].tolist() == indices[indices >= 0].tolist()


@pytest.mark.parametrize("command", [["similar"], ["crossprod", "--transpose"]])
def test_the_command_shows_the_nearest_first(tmp_path, capsys, command):
    np.save(source := tmp_path / "points.npy", POINTS)
    assert not main([*command, str(source), "--metric", "euclidean", "-o", str(tmp_path / "c")])
    capsys.readouterr()
    assert not main(["show", str(tmp_path / "c"), "--row", "0", "--json"])
    (row,) = json.loads(capsys.readouterr().out)["rows"]
    assert [entry["column"] for entry in row["entries"]][-4:] == [2, 3, 1, 4]


@pytest.mark.parametrize("metric", ["jaccard", "cosine", "dot"])
@pytest.mark.parametrize("on_disk", [False, True])
def test_nearly_zero_vectors_are_searched_as_sparse_ones(tmp_path, metric, on_disk):
    bits = (np.random.default_rng(0).random((300, 1024)) < 0.02).astype(np.uint8)
    np.save(tmp_path / "bits.npy", bits)
    source, query = tmp_path / "bits.npy" if on_disk else bits, {"metric": metric, "top_k": 3}
    with forcing("search"):
        product = gcepc.similar(source, **query)
        assert gcepc.plan(gcepc.open_matrix(source).T, **query).method == "search"
    assert product.report.plan.method == "search"
    expected = gcepc.similar(sp.csr_array(bits), **query).to_neighbors()[0]
    np.testing.assert_allclose(product.to_neighbors()[0], expected)


def test_nan_among_zeros_still_reaches_every_dense_product():
    x = np.eye(600)
    x[0, 1] = np.nan
    x[2, 0] = 1
    with pytest.warns(UserWarning, match="NaN"):
        assert gcepc.similar(x, metric="dot", threshold=0.5).nnz == 0


@pytest.mark.parametrize(
    ("name", "to"), [("a.npz", None), ("a.mtx", None), ("a.h5ad", None), ("a", "csr-zarr")]
)
def test_distances_that_are_opened_anew_are_still_nearest_first(tmp_path, name, to):
    for _ in "written", "replaced":
        job = {"metric": "euclidean", "top_k": 3, "to": to, "overwrite": True}
        gcepc.similar(POINTS, out=tmp_path / name, **job)
    assert gcepc.open_matrix(tmp_path / name).to_neighbors()[1][0].tolist() == [2, 3, 1]


def test_a_dense_format_makes_no_false_neighbours(tmp_path):
    out, near = tmp_path / "a.npy", gcepc.similar(POINTS, metric="euclidean", top_k=1)
    with pytest.raises(gcepc.InputError, match="would get the distance 0"):
        gcepc.similar(POINTS, metric="euclidean", top_k=1, out=out)
    with pytest.raises(gcepc.InputError, match="would get the distance 0"):
        gcepc.convert(near, out)
    x = np.array([[1.0, 0], [-1, 1], [-1, 3]])
    assert gcepc.similar(x, top_k=1, out=out).to_neighbors()[1].tolist() == [[2], [2], [1]]


def test_twins_count_as_kept_pairs():
    near = gcepc.similar(POINTS, metric="euclidean", top_k=1)
    assert near.binarize().sum() == len(POINTS)
    assert gcepc.similar(POINTS, metric="euclidean", mask=near).nnz == len(POINTS)
    assert gcepc.similar(POINTS, metric="euclidean", exclude=near).to_neighbors()[1][0, 0] == 3
    with pytest.warns(UserWarning, match="between twins"):
        near.power(2)
