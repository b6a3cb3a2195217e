"""Stores that a release wrote must open in every later one. Never write these files again."""

from pathlib import Path

import numpy as np

import gcepc_dask as gcepc

STORES = Path(__file__).with_name("version2")


def test_mirrored_sparse_tiles_with_one_list_of_names():
    matrix, a = gcepc.open_matrix(STORES / "sparse-labelled"), np.array([[1, 0, 2], [0, 3, 4]])
    assert matrix.sparse and np.array_equal(matrix.to_numpy(), a.T @ a)
    assert matrix.row_labels.tolist() == matrix.column_labels.tolist() == ["007", "NA", "日本"]
    assert matrix.labels[0].keyed and matrix.best_first


def test_a_dense_shard_with_integers_for_names():
    matrix = gcepc.open_matrix(STORES / "dense-sharded")
    assert (matrix.shape, matrix.dtype, matrix.profile().largest) == ((65, 1024), np.int8, 64)
    assert np.array_equal(matrix.to_numpy(), np.indices(matrix.shape)[0])
    assert np.array_equal(matrix.row_labels, 2**60 + np.arange(65))
    assert matrix.column_labels is None and not matrix.best_first
