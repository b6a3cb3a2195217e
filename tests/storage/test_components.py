"""The groups that a square matrix links."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

import gcepc_dask as gcepc
from gcepc_storage.matrices import windowed


@given(st.integers(1, 60), st.floats(0, 0.08), st.integers(0, 99), st.sampled_from("fib"))
def test_groups_are_numbered_as_by_scipy(size, density, seed, kind):
    graph = sp.random_array((size, size), density=density, rng=seed, format="csr")
    graph = (graph * 100).ceil().astype({"f": float, "i": int, "b": bool}[kind])
    expected = connected_components(graph, directed=False)[1]
    for form in graph, graph.tocsc(), graph.toarray(), sp.triu(graph + graph.T):
        matrix = gcepc.open_matrix(form)
        assert np.array_equal(matrix.connected_components(), expected)
        assert np.array_equal(matrix.T.connected_components(), expected)


def test_a_distance_of_zero_links_and_nan_does_not(tmp_path):
    points = np.array([[0.0, 0], [9, 9], [0, 0], [9, 8], [50, 50]])
    near = gcepc.similar(points, metric="euclidean", threshold=1, out=tmp_path / "near")
    for answer in near, gcepc.open_matrix(tmp_path / "near"):
        assert answer.connected_components().tolist() == [0, 1, 0, 1, 2]
    constant_first = np.array([[1.0, 1, 3], [1, 2, 1], [1, 4, 0]])
    linked = gcepc.crossprod(constant_first, metric="correlation").connected_components()
    assert linked.tolist() == [0, 1, 1]


def test_a_value_that_a_step_made_zero_links_nothing():
    graph = gcepc.open_matrix(sp.csr_array([[0, 0.9, 0], [0, 0, 0.1], [0, 0, 0]]))
    assert graph.map(lambda v: v * (v > 0.5)).connected_components().tolist() == [0, 0, 1]


def test_the_pairs_are_not_held(tmp_path, monkeypatch):
    pairs = sp.csr_array(np.kron(np.eye(2), np.ones((1000, 1000))))
    stored = gcepc.convert(pairs, tmp_path / "pairs")
    monkeypatch.setattr(windowed, "SLAB_BYTES", 2**20)
    stored.connected_components()
    tracemalloc.start()
    groups = stored.connected_components()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(groups, np.arange(2000) // 1000) and peak < pairs.data.nbytes / 2


def test_rows_and_columns_must_be_the_same_items(tmp_path):
    with pytest.raises(gcepc.InputError, match="not square"):
        gcepc.open_matrix(np.ones((2, 3))).connected_components()
    (edges := tmp_path / "edges.csv").write_text("from,to\nann,bob\ncy,dee\n")
    with pytest.raises(gcepc.InputError, match=r"different names.*symmetric=True"):
        gcepc.open_matrix(edges, labels=True).connected_components()
    both_ways = gcepc.open_matrix(edges, labels=True, symmetric=True)
    assert both_ways.connected_components().tolist() == [0, 0, 1, 1]
