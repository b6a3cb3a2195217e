"""Dask arrays that are converted on a cluster, or made under query planning."""

import os
import signal
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest

import gcepc_dask as gcepc
from clusters import eventually
from faults import planted
from support import random_matrix

A = random_matrix((24, 10), 0.5, sparse=False)


@pytest.mark.parametrize(
    ("name", "transposed", "current"),
    [("a.zarr", False, False), ("a.npz", False, True), ("a.zarr", True, False)],
)
def test_a_frozen_worker_holds_up_no_conversion(client, tmp_path, name, transposed, current):
    source, out = gcepc.open_matrix(da.from_array(A, (4, 5)) * 2), tmp_path / "out"
    source, expected = (source.T, 2 * A.T) if transposed else (source, 2 * A)
    with planted(client, tmp_path, "staging", signal.SIGSTOP) as struck:
        if current:
            with client.as_current():
                result = gcepc.convert(source, out / name)
        else:
            result = gcepc.convert(source, out / name, client=client)
        assert len(struck()) == 1
    assert np.array_equal(result.to_numpy(), expected)
    eventually(lambda: not any(client.processing().values()) and os.listdir(out) == [name])
    if name == "a.zarr":
        eventually(lambda: len(os.listdir(out / name / "tiles")) == len(result.tiles))


@pytest.mark.parametrize("scheduler", [None, "sync"])
def test_without_a_cluster_dask_computes(tmp_path, scheduler):
    source = da.from_array(A, 4)
    result = gcepc.convert(source - source.mean(axis=0), tmp_path / "a.npy", client=scheduler)
    np.testing.assert_allclose(result.to_numpy(), A - A.mean(axis=0))


PLANNED = """
import dask.array as da, numpy as np, scipy.sparse as sp, pytest, gcepc_dask as gcepc
from gcepc_dask.jobs.dask_input import _separate_graphs

assert da.array_expr_enabled()
a = np.arange(48.0).reshape(8, 6)
x = da.from_array(a, chunks=(3, 4))
for lazy, b in (x, a), ((x + 1)[1:].rechunk((2, 6)), a[1:] + 1), (x - x.sum(0), a - a.sum(0)):
    matrix = gcepc.open_matrix(lazy)
    assert np.array_equal(gcepc.crossprod(lazy).to_numpy(), b.T @ b)
    assert np.array_equal(gcepc.convert(lazy, "b.npz", overwrite=True).to_numpy(), b)
    assert np.array_equal(matrix.to_dask().compute(), b) and np.array_equal(matrix[2], b[2])
    assert np.array_equal(matrix.T.to_dask().compute(), b.T) and matrix.describe()["chunks"] > 1
assert _separate_graphs(gcepc.open_matrix(x * 2).tile_tasks(None))
assert np.array_equal(gcepc.matmul(a.T, x[:, 0]).to_dask().compute(), a.T @ a[:, 0])
assert gcepc.verify(x, None, a.T @ a)
for source in a, sp.csr_array(a):
    lazy = gcepc.convert(source, "a.zarr", overwrite=True).to_dask()
    assert np.array_equal(gcepc.open_matrix(lazy * 2).to_numpy(), 2 * a)
    with pytest.raises(gcepc.InputError, match="the input"):
        gcepc.convert(lazy * 2, "a.zarr", overwrite=True)
"""


def test_arrays_under_query_planning(tmp_path):
    # The setting counts only before Dask's arrays are first imported.
    settings = os.environ | {"DASK_ARRAY__QUERY_PLANNING": "True"}
    subprocess.run([sys.executable, "-c", PLANNED], cwd=tmp_path, env=settings, check=True)
