"""Stores that a release wrote must open in every later one. Never write these files again."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import zarr

import gcepc_dask as gcepc
from gcepc_storage.places.location import Location
from gcepc_storage.store.grid import CHUNK_BYTES
from gcepc_storage.store.stored_matrix import StoredMatrix
from gcepc_storage.store.transaction import Transaction

STORES = Path(__file__).with_name("version1")
A = np.array([[1, 0, 2], [0, 3, 4]])


@pytest.mark.parametrize(
    ("name", "expected"), [("sparse-mirrored", A.T @ A), ("dense-profiled", A * 0.5j)]
)
def test_a_version_1_store_opens(name, expected):
    matrix = gcepc.open_matrix(STORES / name)
    assert (matrix.dtype, matrix.sparse) == (expected.dtype, name.startswith("sparse"))
    assert np.array_equal(matrix.to_numpy(), expected)
    assert matrix.profile().largest == np.abs(expected).max()
    # The files are too small to show this part of the format.
    assert CHUNK_BYTES == 2**20


def test_its_fingerprint_is_the_one_that_unfinished_products_have_on_record():
    expected = "b25e97bff0586eadb5c096c3dd6c5b62a225f180eb8d0916809781756bc5c0e0"
    assert gcepc.open_matrix(STORES / "sparse-mirrored").fingerprint() == expected


def test_an_unfinished_job_resumes(tmp_path):
    out = shutil.copytree(STORES / "unfinished", tmp_path / "c.zarr")
    with pytest.raises(gcepc.StoreError, match="unfinished"):
        gcepc.open_matrix(out)
    with Transaction(Location(out)) as run:
        earlier = run.resume("recipe")
        run.begin("recipe", earlier.note, earlier.tiles)
        tiles = [*earlier.tiles, run.folder.write(1, range(3), [sp.csr_array(A[1:])], "i8", True)]
        run.finish(StoredMatrix(run.folder.location, A.shape, "i8", True, tiles))
    assert np.array_equal(gcepc.open_matrix(out).to_numpy(), A)
    nodes = zarr.open_group(out, mode="r")["tiles"]
    assert [nodes[tile.name]["data"][:].tolist() for tile in tiles] == [[1, 2], [3, 4]]


@pytest.mark.parametrize("name", ["unfinished", "sparse-mirrored"])
def test_it_is_replaced_only_when_asked_and_then_without_a_trace(tmp_path, name):
    out = shutil.copytree(STORES / name, tmp_path / "c.zarr")
    with pytest.raises(FileExistsError, match="overwrite"):
        gcepc.convert(A, out)
    (tile,) = gcepc.convert(A, out, overwrite=True).tiles
    assert Location(out).files() == [f"tiles/{tile.name}/c.0.0", "zarr.json"]
