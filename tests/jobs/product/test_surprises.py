"""Answers that rounding, gaps or names could make wrong without a word."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import gcepc_dask as gcepc
from gcepc_dask import Scheme
from inline import inline_product
from methods import forcing
from support import dense, random_matrix

MIXING = Scheme(k_a=2, k_p=2, delta_p=2)
KINDS = [np.array, sp.csr_array]


def pairs_of(product):
    return {(row, column): value for row, column, value in product.to_pandas().to_numpy()}


def test_a_query_is_not_matched_with_its_own_name(tmp_path):
    corpus = "doc,word\na,x\na,y\nb,x\nb,z\nc,y\nc,z\nc,w\n"
    (tmp_path / "corpus.csv").write_text(corpus)
    (tmp_path / "query.csv").write_text("doc,word\nc,y\nc,z\nc,w\n")
    a, b = (gcepc.open_matrix(tmp_path / name).T for name in ("query.csv", "corpus.csv"))
    job = {"metric": "cosine", "diagonal": False}
    found = gcepc.crossprod(a, b, **job)
    assert pairs_of(found) == pytest.approx({("c", "a"): 6**-0.5, ("c", "b"): 6**-0.5})
    everything = gcepc.crossprod(a, b, metric="cosine")
    assert everything.diagonal() == pytest.approx([1]) == everything.T.diagonal()
    assert gcepc.verify(a, b, found, **job) and not gcepc.verify(a, b, everything.to_scipy(), **job)


def test_the_square_of_a_graph_whose_sides_have_other_names(tmp_path):
    (path := tmp_path / "edges.csv").write_text("from,to\nann,bob\nbob,cy\ncy,bob\ncy,dan\n")
    assert pairs_of(gcepc.matmul(path, path, diagonal=False)) == {
        ("ann", "cy"): 1,
        ("bob", "dan"): 1,
    }
    assert gcepc.matmul(path, path).diagonal().tolist() == [1, 1]


@settings(max_examples=40)
@given(st.data(), st.sampled_from(["panels", "rows", "join", "search"]), st.integers(0, 99))
def test_any_two_lists_of_names_under_any_method(tmp_path_factory, data, method, seed):
    names = [data.draw(st.lists(st.sampled_from("pqrst"), min_size=2, max_size=9)) for _ in "ab"]
    a, b = (abs(random_matrix((8, len(x)), 0.6, "l", seed=seed + len(x))) for x in names)
    left = gcepc.open_matrix(pd.DataFrame.sparse.from_spmatrix(a.T, index=names[0]))
    right = pd.DataFrame.sparse.from_spmatrix(b, columns=names[1])
    scheme = data.draw(st.sampled_from([None, MIXING])) if method == "panels" else Scheme(groups=2)
    job = {"matmul": True, "diagonal": False, "top_k": 9}
    with forcing(method):
        found, report = inline_product(
            tmp_path_factory.mktemp("names"), left, right, scheme=scheme, tiles=(2, 2), **job
        )
    assert report.plan.method == method
    same = np.equal.outer(*names) if names[0] != names[1] else np.eye(len(names[0]), dtype=bool)
    truth = dense(a.T @ b)
    assert np.array_equal(found.to_numpy(), np.where(same, 0, truth))
    assert gcepc.verify(left, right, found, **job)
    if same.any():
        frame = pd.DataFrame(truth, *names)
        assert np.array_equal(gcepc.open_matrix(frame).diagonal(), truth[same])


def test_a_diagonal_without_a_shared_name_warns():
    with pytest.warns(UserWarning, match="No row has the name of a column"):
        assert not gcepc.open_matrix(pd.DataFrame([[1]], ["a"], ["b"])).diagonal().size


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("scheme", [None, MIXING])
@pytest.mark.parametrize("top_k", [None, 2])
@pytest.mark.parametrize("metric", ["cosine", "correlation", "dot", "covariance"])
def test_a_threshold_of_one_finds_every_exact_duplicate(tmp_path, kind, scheme, top_k, metric):
    a = np.random.default_rng(0).random((7, 150)) * (np.arange(7)[:, None] != np.arange(150) % 7)
    a /= a.std(axis=0, ddof=1) if metric == "covariance" else np.linalg.norm(a, axis=0)
    job = {"metric": metric, "threshold": 1, "top_k": top_k}
    found = inline_product(tmp_path, kind(np.hstack([a, a])), scheme=scheme, **job)[0].to_scipy()
    assert np.array_equal(found.toarray() != 0, np.tile(np.eye(150), (2, 2)))
    assert (found.data >= 1).all() and (found.data < 1 + 1e-12).all()


def test_the_same_in_single_precision_and_for_sets(tmp_path):
    a = np.random.default_rng(0).random((9, 200), "f4")
    a /= np.linalg.norm(a.astype(float), axis=0)
    assert inline_product(tmp_path, a, threshold=1)[0].nnz == 200
    sets = np.arange(10)[:, None] < np.array([3, 10])
    assert inline_product(tmp_path, sets, metric="jaccard", threshold=0.1 * 3)[0].nnz == 4


def test_long_columns_do_not_lift_a_small_entry_to_the_threshold(tmp_path):
    a = sp.csr_array([[1e12, 0], [0, 1e12], [1, 1]])
    assert inline_product(tmp_path, a, threshold=2.0, diagonal=False)[0].nnz == 0


@pytest.mark.parametrize("metric", ["dot", "cosine", "covariance", "correlation"])
@pytest.mark.parametrize("selection", [{"top_k": 2}, {"threshold": 0.1}, {"diagonal": False}])
def test_vectors_that_a_selection_would_drop_for_nan_are_named(metric, selection):
    frame = pd.DataFrame(random_matrix((9, 5), 1, sparse=False), columns=[*"vwxyz"])
    frame.loc[3, "x"] = frame.loc[0, "z"] = np.nan
    with pytest.warns(UserWarning, match="2 of the 5 vectors of b hold NaN.*'x'") as caught:
        gcepc.crossprod(frame[["v"]], frame, metric=metric, **selection)
    assert len(caught) == 1 and "fillna" not in str(caught[0].message)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("scheme", [None, MIXING])
@pytest.mark.parametrize(
    ("origin", "dtype"), [(1_700_000_000_000_000_123, "i8"), (-(2**63), "i8"), (2**64 - 9, "u8")]
)
def test_long_integers_are_centred_before_they_become_floats(tmp_path, kind, scheme, origin, dtype):
    small = np.random.default_rng(0).integers(0, 6, (30, 4))
    a = kind(small.astype(dtype) + np.array([origin, origin, 0, origin + 3], dtype))
    for metric, truth in ("covariance", np.cov(small.T)), ("correlation", np.corrcoef(small.T)):
        found, report = inline_product(tmp_path, a, metric=metric, scheme=scheme)
        np.testing.assert_allclose(found.to_numpy(), truth, rtol=0, atol=4 * report.bound)
        assert gcepc.verify(a, None, truth, metric=metric)
        assert not gcepc.verify(a, None, truth * 1.001, metric=metric)
    with gcepc.encode(a, gram=True, metric="covariance") as op:
        np.testing.assert_allclose(op @ np.eye(4), np.cov(small.T), atol=1e-11)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("flaw", [np.nan, np.inf])
@pytest.mark.parametrize(
    ("size", "options"),
    [(1e200, {}), (np.float32(1e30), {}), (1e200j, {}), (1e200, {"metric": "covariance"})],
)
def test_overflow_is_an_error_beside_a_column_with_nan(tmp_path, kind, flaw, size, options):
    a = np.array([[1, 1, 0], [-1, 2, 0], [0, 0, 0]], type(size)) * size
    a[2, 2] = flaw
    with pytest.raises(gcepc.AccuracyError, match="beyond the range"):
        inline_product(tmp_path, kind(a), **options)


def test_huge_values_beside_infinity_stay_right(tmp_path):
    a, b = sp.csr_array([[1e300, np.inf, np.nan]]), sp.csr_array([[1e-290, -1.0, 0]])
    np.testing.assert_allclose(inline_product(tmp_path, a, b)[0].to_numpy(), dense(a.T @ b))


@pytest.mark.parametrize("call", [gcepc.crossprod, gcepc.matmul])
def test_the_best_matches_of_one_vector_are_a_ranked_row(call):
    corpus = pd.DataFrame([[1.0, 3, 2, 0]] * 2, columns=[*"abcd"])
    table = call(np.ones(2), corpus, top_k=2).to_pandas()
    assert table.to_numpy().tolist() == [[0, "b", 6], [0, "c", 4]]
