import shutil

import dask
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from distributed import get_task_stream
from hypothesis import given
from hypothesis import strategies as st

import gcepc_dask as gcepc
from gcepc_dask.jobs.verify import freivalds
from gcepc_dask.planning.budget import budget_for
from gcepc_dask.planning.workload import Resources
from gcepc_dask.stages import workers
from inline import inline_product
from reference import metric_of
from support import dense, random_matrix


@given(st.sampled_from("dDfl"), st.booleans(), st.integers(0, 999), st.sampled_from([0, 40, 450]))
def test_one_wrong_entry_is_caught_at_any_scale(dtype, sparse, seed, spread):
    rng = np.random.default_rng(seed)
    a, b = (random_matrix((50, n), 0.3, dtype, sparse=False, seed=seed + n) for n in (20, 30))
    i, j = rng.integers(20), rng.integers(30)
    step = np.linalg.norm(a[:, i]) * np.linalg.norm(b[:, j]) * (1e-3 if dtype == "f" else 1e-7)
    if dtype in "dD":
        left, right = (2.0 ** rng.integers(-spread, spread + 1, n) for n in (20, 30))
        a, b, step = a * left, b * right, step * left[i] * right[j]
    wide = np.result_type(dtype, "d") if dtype == "f" else dtype
    c = (a.astype(wide).T @ b.astype(wide)).astype(dtype)
    form = sp.csr_array if sparse else np.asarray
    assert gcepc.verify(form(a), form(b), form(c))
    c[i, j] += 2 ** (seed % 62) if dtype == "l" else step
    assert not gcepc.verify(form(a), form(b), form(c))


def test_entries_that_must_be_zero_or_finite_and_wrong_shapes():
    a = np.array([[1.0, 0], [2, 0]])
    for wrong in [[5, 1e-30], [0, 0]], [[5, 0], [1e-30, 0]], [[np.nan, 0], [0, 0]], [[5.0]]:
        assert not gcepc.verify(a, None, np.array(wrong))
    assert gcepc.verify(a, None, np.array([[5, 0], [0, 0]]))


@pytest.mark.parametrize("sparse", [True, False])
def test_an_honest_tiled_product_takes_one_pass_and_a_stray_entry_shows(
    tmp_path, monkeypatch, sparse
):
    a = random_matrix((200, 45), 0.3, sparse=False) * (np.arange(45) != 37)
    c = inline_product(tmp_path, sp.csr_array(a) if sparse else a, tiles=(4, 4))[0]
    stray = c.to_numpy()
    stray[2, 37] = 1e-30
    assert not gcepc.verify(a, None, sp.csc_array(stray) if sparse else stray)
    monkeypatch.delattr(freivalds, "gathered_statistics")
    assert gcepc.verify(a, None, c)


@pytest.mark.parametrize("parts", [2, 3, 7])
def test_the_parts_of_a_mirrored_product_cover_it_once(tmp_path, monkeypatch, parts):
    monkeypatch.setattr(workers, "_LEAST_TASK_ROWS", 1)
    c = inline_product(tmp_path, random_matrix((200, 45), 0.3), tiles=(4, 4))[0]
    c, seen = gcepc.open_matrix(c), np.zeros(c.shape)
    found = list(freivalds._as_stored(c, parts))
    for part, windows in found:
        for rows, cols in windows:
            seen[np.ix_(rows, cols)] += part.read(rows, cols).toarray()
    assert c.column_major and len(found) == parts and np.array_equal(seen, c.to_numpy())


@pytest.mark.parametrize(("shape", "vectors"), [((4000, 10), 8), ((20, 2000), 1)])
def test_few_long_vectors_come_back_from_many_lanes(tmp_path, monkeypatch, shape, vectors):
    monkeypatch.setattr(workers, "LEAST_TASK_BYTES", 1)
    monkeypatch.delattr(freivalds, "gathered_statistics")
    a, results = random_matrix(shape, 0.1), []
    a, c = (gcepc.convert(x, tmp_path / name) for x, name in ((a, "a"), (a.T @ a, "c")))

    def run(stage, tasks, take):
        for found in (task() for task in tasks):
            results.extend(found)
            take(found)

    lanes = workers.Workers(run, 8, budget_for(Resources(8, 1, 2**31)))
    assert freivalds.holds(lanes, a, a, c, 1e-9, np.dtype(float))
    assert sum("down" in result for result in results) == vectors


@pytest.mark.parametrize("remote", [False, True])
def test_a_stored_product_and_a_missing_tile(client, tmp_path, remote):
    a, c = random_matrix((700, 40)), tmp_path / "c.zarr"
    gcepc.convert(a, tmp_path / "a.mtx")
    product = gcepc.crossprod(a, out=c, client=client, tiles=(3, 3))
    where = {"client": client} if remote else {}
    assert gcepc.verify(tmp_path / "a.mtx", None, c, **where)
    assert gcepc.verify(a.T.tocsr(), a, c, matmul=True, **where)
    assert not gcepc.verify(a * 1.001, None, product, **where)
    holed = dense(product.to_scipy())
    holed[:13, 13:26] = 0
    assert not gcepc.verify(a, None, holed, **where)
    shutil.rmtree(next(path for path in (c / "tiles").iterdir() if path.is_dir()))
    assert not gcepc.verify(a, None, c, **where)


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize("metric", ["dot", "cosine", "correlation"])
@pytest.mark.parametrize("flaw", ["wrong", "missing", "surplus", "second best", "diagonal"])
def test_a_flawed_selection_is_caught(form, metric, flaw):
    a = abs(random_matrix((40, 12), 0.7, sparse=False))
    job, whole = {"top_k": 3, "diagonal": False}, metric_of(a, a, metric)[0].astype(float)
    order = np.argsort(-np.where(np.eye(12), -np.inf, whole), axis=1)
    c = np.zeros_like(whole)
    np.put_along_axis(c, order[:, :3], np.take_along_axis(whole, order[:, :3], 1), 1)
    assert gcepc.verify(form(a), None, sp.csr_array(c), metric=metric, **job)
    third, fourth = order[7, 2:4]
    changes = {
        "wrong": {third: whole[7, third] * (1 + 1e-6)},
        "missing": {third: 0},
        "surplus": {fourth: whole[7, fourth]},
        "second best": {third: 0, fourth: whole[7, fourth]},
        "diagonal": {third: 0, 7: whole[7, 7]},
    }[flaw]
    c[7, list(changes)] = list(changes.values())
    assert not gcepc.verify(form(a), None, sp.csr_array(c), metric=metric, **job)


def test_a_constant_column_has_no_neighbours_and_exact_ties_go_to_the_lowest():
    a, job = np.array([[1.0, 5, 2], [2, 5, 1], [4, 5, 7]]), {"metric": "correlation", "top_k": 3}
    c = np.nan_to_num(metric_of(a, a, "correlation")[0].astype(float))
    assert gcepc.verify(a, None, c, **job)
    for place in (1, 0), (0, 1):
        wrong = c.copy()
        wrong[place] = 0.5
        assert not gcepc.verify(a, None, wrong, **job)
    ones = np.ones((2, 3), int)
    for column, right in enumerate([True, False, False]):
        c = np.outer([2, 2, 2], np.arange(3) == column)
        assert gcepc.verify(ones, None, c, top_k=1) == right


def test_vectors_too_long_for_the_workers_stay_on_the_client(client, tmp_path):
    a = gcepc.convert(sp.csr_array(([2.0], ([0], [5])), shape=(1, 10**6)), tmp_path / "a.zarr")
    c = gcepc.crossprod(a, client=client)
    for memory, remote in ("310MB", False), ("1GB", True):
        with dask.config.set({"gcepc.memory": memory}), get_task_stream(client) as stream:
            assert gcepc.verify(a, None, c, client=client)
        assert any("verify" in str(task["key"]) for task in stream.data) == remote


@pytest.mark.parametrize("name", ["c.parquet", "c.csv"])
@pytest.mark.parametrize("asked", [{"metric": "euclidean", "top_k": 1}, {"metric": "cosine"}])
def test_a_table_of_names_is_checked_by_its_names(tmp_path, name, asked):
    a = pd.DataFrame([[1.0, 1, 3, 90], [2, 2, 1, 70]], columns=[*"dacb"])
    asked = asked | {"diagonal": "top_k" not in asked}
    gcepc.crossprod(a, out=tmp_path / name, **asked)
    assert gcepc.verify(a, None, tmp_path / name, **asked)
    for names in "dcab", "dacz":
        assert not gcepc.verify(a.set_axis([*names], axis=1), None, tmp_path / name, **asked)
