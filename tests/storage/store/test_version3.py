"""Stores that a release wrote must open in every later one. Never write these files again."""

from pathlib import Path

import numpy as np

import gcepc_dask as gcepc

STORES = Path(__file__).with_name("version3")


def test_a_compressed_shard_with_compressed_names():
    matrix, (rows, cols) = gcepc.open_matrix(STORES / "sparse-counts"), np.indices((40, 4096))
    assert matrix.sparse and matrix.dtype == np.float64
    assert np.array_equal(matrix.to_numpy(), np.where(cols % 8, (rows + cols) % 5 + 1, 0))
    assert matrix.column_labels.tolist() == [f"gene {i // 64}" for i in range(4096)]


def test_a_pattern_without_values():
    matrix = gcepc.open_matrix(STORES / "pattern")
    assert matrix.dtype == np.int64
    assert np.array_equal(matrix.to_numpy(), np.indices((64, 64)).sum(axis=0) % 2)


def test_dense_values_in_a_narrower_type():
    found = gcepc.open_matrix(STORES / "dense-narrowed").to_numpy()
    assert found.dtype == np.float64 and np.array_equal(found, np.indices((30, 20))[0] - 9)
