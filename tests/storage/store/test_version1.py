"""Stores that a release wrote must open in every later one. Never write these files again."""

from pathlib import Path

import numpy as np
import pytest

import gcepc_dask as gcepc
from gcepc_storage.store.chunks import CHUNK_BYTES

A = np.array([[1, 0, 2], [0, 3, 4]])


@pytest.mark.parametrize(
    ("name", "expected"), [("sparse-mirrored", A.T @ A), ("dense-profiled", A * 0.5j)]
)
def test_a_version_1_store_opens(name, expected):
    matrix = gcepc.open_matrix(Path(__file__).with_name("version1") / name)
    assert (matrix.dtype, matrix.sparse) == (expected.dtype, name.startswith("sparse"))
    assert np.array_equal(matrix.to_numpy(), expected)
    assert matrix.profile().largest == np.abs(expected).max()
    # The files are too small to show this part of the format.
    assert CHUNK_BYTES == 2**20
