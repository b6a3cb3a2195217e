"""What would take all the memory, the disk or the day is done another way, or refused at once."""

import errno
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp

import gcepc_dask as gcepc
from faults import planted
from gcepc_dask import cli
from gcepc_dask.cli import commands
from support import random_matrix

VAST = sp.coo_array(([2.0, 3.0], ([0, 999_999], [5, 899_999])), shape=(10**6, 900_000))


def test_the_operator_for_products_never_makes_a_matrix_dense(tmp_path):
    stored, x, y = gcepc.convert(VAST, tmp_path / "a.zarr"), np.arange(9e5), np.arange(1e6)
    for found, truth in [
        (stored @ x, VAST @ x),
        (y @ stored, y @ VAST),
        (np.matmul(stored.T, y[:, None]), VAST.T @ y[:, None]),
    ]:
        assert type(found) is np.ndarray
        np.testing.assert_array_equal(found, truth, strict=True)
    square = stored.T @ stored
    assert isinstance(square, gcepc.Product) and square[5, 5] == 4
    assert (square @ x)[5] == 20 and (stored @ VAST.T.tocsr()).nnz == 2


def test_it_gives_what_the_loaded_array_would():
    a, v = random_matrix((5, 3), 1, "l", sparse=False), np.arange(3)
    product = gcepc.matmul(a, v)
    for lazy in gcepc.open_matrix(a), gcepc.open_matrix(v), product:
        loaded = np.asarray(lazy)
        for x in np.ones(len(loaded), "f4"), np.ones((2, len(loaded)), int), np.ones((2, 2, 5)):
            if x.shape[-1] == len(loaded):
                np.testing.assert_array_equal(x @ lazy, x @ loaded, strict=True)
        np.testing.assert_array_equal(np.negative(lazy), -loaded)
        np.testing.assert_array_equal(np.ones(1) + lazy, 1 + loaded)
    with pytest.raises(TypeError):
        gcepc.open_matrix(a) @ "text"


@pytest.mark.parametrize(
    "load", [np.asarray, np.sqrt, np.median, lambda m: m.to_numpy(), lambda m: VAST.T.tocsr() @ m]
)
def test_other_densifying_beyond_free_memory_is_refused(load):
    with pytest.raises(gcepc.BudgetError, match=r"6.55 TiB.*is free.*matmul"):
        load(gcepc.open_matrix(VAST))


def test_free_memory_is_within_the_limit_of_the_process():
    script = """
import resource, numpy, psutil, scipy.sparse, gcepc_dask
matrix = gcepc_dask.open_matrix(scipy.sparse.eye_array(20_000))
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**30, -1))
numpy.asarray(matrix)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "BudgetError" in run.stderr and "it takes 2.98 GiB" in run.stderr


@pytest.mark.parametrize(
    ("largest", "flags"),
    [
        (10**8, "--metric cosine --top-k 3"),
        (10**8, "--metric correlation --threshold 0.5"),
        (10**9, ""),
        (3 * 10**10, "--top-k 1"),
    ],
)
def test_a_few_edges_with_a_huge_id_are_refused_with_advice_that_works(
    tmp_path, monkeypatch, capsys, largest, flags
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "e.csv").write_text(f"source,target\n0,1\n1,2\n2,3\n3,{largest}\n")
    command = ["crossprod", "e.csv", "-o", "c.zarr", *flags.split()]
    assert cli.main(command) == 2
    assert "--labels" in capsys.readouterr().err and not (tmp_path / "c.zarr").exists()
    assert cli.main([*command, "--labels"]) == 0
    assert gcepc.open_matrix("c.zarr").shape == (4, 4)


@pytest.mark.parametrize("error", [MemoryError("no room"), OSError(errno.ENOMEM, "no room")])
def test_a_failed_allocation_has_the_code_for_memory(client, tmp_path, monkeypatch, error):
    with (
        planted(client, tmp_path, "multiplying", error, times=99),
        pytest.raises(gcepc.BudgetError, match=r"no room.*--memory"),
    ):
        gcepc.crossprod(np.ones((3, 2)), client=client)

    def failing(options):
        raise error

    monkeypatch.setitem(commands.COMMANDS, "info", failing)
    assert cli.main(["info", "a"]) == 5


@pytest.mark.parametrize("out", ["c.zarr", "c.npy", None])
@pytest.mark.parametrize("sparse", [False, True])
def test_a_dense_answer_larger_than_the_disk_is_refused(tmp_path, out, sparse):
    a = np.arange(2 * 10**6, dtype="f4").reshape(2, -1)
    job = {"a": sp.csr_array(a), "metric": "covariance"} if sparse else {"a": a}
    with pytest.raises(gcepc.StoreError, match=r"will take \d.* TiB.*top_k or threshold"):
        gcepc.crossprod(**job, out=out and tmp_path / out)
    assert not list(tmp_path.iterdir())


def test_a_million_by_a_million_tiles_are_refused():
    for call in gcepc.crossprod, gcepc.plan:
        with pytest.raises(gcepc.InputError, match="1,000,000,000,000 tiles"):
            call(np.ones((3, 2)), tiles=(10**6, 10**6))
