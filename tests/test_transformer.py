"""`KNeighborsTransformer` beside scikit-learn's."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import neighbors
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import gcepc_dask as gcepc

RNG = np.random.default_rng(0)
X, QUERIES = RNG.normal(size=(40, 6)), RNG.normal(size=(9, 6))


@pytest.mark.parametrize("metric", ["minkowski", "sqeuclidean", "cosine", "correlation"])
@pytest.mark.parametrize("mode", ["distance", "connectivity"])
def test_the_graphs_are_scikit_learns(metric, mode):
    options = {"n_neighbors": 25, "metric": metric, "mode": mode, "algorithm": "brute"}
    ours, theirs = (x.KNeighborsTransformer(**options) for x in (gcepc, neighbors))
    for graph in (lambda x: x.fit_transform(X)), (lambda x: x.transform(QUERIES)):
        found, expected = graph(ours), graph(theirs)
        assert type(found) is type(expected) and found.shape == expected.shape
        assert np.array_equal(found.indices, expected.indices)
        np.testing.assert_allclose(found.data, expected.data, atol=1e-7)
    assert np.array_equal(ours.kneighbors()[1], theirs.kneighbors()[1])


def test_unrelated_samples_come_before_opposite_ones():
    x = sp.csr_array([[1.0, 0], [-1, 0], [0, 1], [0, 0]])
    distances, indices = gcepc.KNeighborsTransformer(metric="cosine").fit(x).kneighbors(None, 3)
    assert distances[0].tolist() == [1, 1, 2] and indices[0].tolist() == [2, 3, 1]
    assert distances[3].tolist() == [1, 1, 1] and indices[3].tolist() == [0, 1, 2]


def test_in_a_pipeline_and_from_a_file(tmp_path):
    np.save(tmp_path / "x.npy", X)
    classes, graph = X[:, 0] > 0, clone(gcepc.KNeighborsTransformer(n_neighbors=3))
    pipeline = make_pipeline(graph, neighbors.KNeighborsClassifier(3, metric="precomputed"))
    expected = neighbors.KNeighborsClassifier(3).fit(X, classes).predict(QUERIES)
    assert np.array_equal(pipeline.fit(tmp_path / "x.npy", classes).predict(QUERIES), expected)
    assert len(graph.get_feature_names_out()) == len(X)


@pytest.mark.parametrize("options", [{"p": 1}, {"metric": "l1"}, {"mode": ""}, {"n_neighbors": 40}])
def test_what_it_cannot_do_is_refused(options):
    with pytest.raises(gcepc.InputError, match=next(iter(options))):
        gcepc.KNeighborsTransformer(**options).fit_transform(X)


def test_only_it_needs_scikit_learn():
    code = (
        "import sys; sys.modules['sklearn'] = None; from gcepc_dask import *; print(similar);"
        "from gcepc_dask import KNeighborsTransformer"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "similar" in done.stdout and "pip install scikit-learn" in done.stderr
