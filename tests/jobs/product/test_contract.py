"""The accuracy contract, through the real planner, tasks and stores, in any order of arrival."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import gcepc_dask as gcepc
from gcepc_dask import Scheme
from inline import inline_product
from strategies import schemes
from support import DATA, assert_contract, dense, needs_data, random_matrix

MIXING = Scheme(k_p=3, delta_p=2, groups=3)
PANELS = Scheme(k_a=2, k_b=2, k_p=2, delta_p=2, groups=10)
wide_floats = pytest.mark.skipif(np.finfo(np.longdouble).maxexp < 2000, reason="no wide reference")


@st.composite
def operands(draw, rows):
    dtype = np.dtype(draw(st.sampled_from("ddddDfFlbB?")))
    shape = rows, draw(st.sampled_from([0, 1, 2, 5, 13, 13, 40]))
    density, seed = draw(st.sampled_from([0.05, 0.3, 1])), draw(st.integers(0, 999))
    array = random_matrix(shape, density, dtype, sparse=False, seed=seed)
    if dtype.char in "dD":
        rng, spread = np.random.default_rng(seed), draw(st.sampled_from([0, 30, 480]))
        array *= 2.0 ** rng.integers(-spread, spread + 1, shape[1])
        array *= 2.0 ** rng.integers(-min(spread, 20), 1, (rows, 1))
    return sp.csr_array(array) if draw(st.booleans()) else array


@wide_floats
@settings(max_examples=150)
@given(st.data(), st.none() | schemes(24), st.integers(0, 999), st.booleans())
def test_any_scheme_shape_dtype_scaling_and_order(tmp_path_factory, data, scheme, seed, matmul):
    rows = data.draw(st.sampled_from([0, 1, 4, 37, 37, 90]))
    a = data.draw(operands(rows))
    b = a if not matmul and data.draw(st.booleans()) else data.draw(operands(rows))
    if a.dtype.char in "dD" and b.dtype.char in "fF" and seed % 2:
        b = b.astype(np.result_type(a.dtype, b.dtype))
    k_a, k_b = (scheme.k_a, scheme.k_b) if scheme else (1, 1)
    tiles = data.draw(st.none() | st.sampled_from([(k_a, 2 * k_b), (2 * k_a, 2 * k_b)]))
    before = dense(a).copy(), dense(b).copy()
    left = (a.T.tocsr() if sp.issparse(a) else a.T) if matmul else a
    folder = tmp_path_factory.mktemp("contract")
    product, report = inline_product(
        folder, left, b, matmul=matmul, scheme=scheme, tiles=tiles, seed=seed
    )
    exact = a.dtype.kind in "biu" and b.dtype.kind in "biu"
    assert product.dtype == (np.int64 if exact else np.result_type(a.dtype, b.dtype))
    assert product.sparse == (sp.issparse(a) and sp.issparse(b))
    assert report.bound <= (0 if exact else 1e-10 + np.finfo(product.dtype).eps / 2)
    assert_contract(product.to_numpy(), a, b, report.bound)
    assert np.array_equal(dense(a), before[0]) and np.array_equal(dense(b), before[1])
    assert gcepc.verify(left, b, product, matmul=matmul)


@wide_floats
@pytest.mark.parametrize("scheme", [None, MIXING])
@pytest.mark.parametrize(("left", "right"), [(1e-200, 1e200), (1e-161, 1e-161), (1e300, 1e-10)])
def test_values_whose_squares_underflow_or_overflow(tmp_path, scheme, left, right):
    a, b = random_matrix((400, 9), 0.9) * left, random_matrix((400, 7), 0.9, seed=1) * right
    product, report = inline_product(tmp_path, a, b, scheme=scheme)
    assert_contract(product.to_numpy(), a, b, report.bound)
    assert gcepc.verify(a, b, product)


def test_terms_that_overflow_but_cancel(tmp_path):
    a, b = np.array([[2.0**600], [2.0**600]]), np.array([[2.0**600], [-(2.0**600)]])
    assert inline_product(tmp_path, a, b)[0].to_numpy().tolist() == [[0]]


@pytest.mark.parametrize("sparse", [False, True])
def test_long_sums_of_equal_values_meet_a_tight_rtol(tmp_path, sparse):
    a = np.full((200_000, 2), 0.1)
    a = sp.csr_array(a) if sparse else a
    product, report = inline_product(tmp_path, a, rtol=1e-12)
    assert report.bound <= 1e-12
    np.testing.assert_allclose(product.to_numpy(), 200_000 * 0.1**2, rtol=report.bound)


@pytest.mark.parametrize("scheme", [None, MIXING])
def test_integers_do_not_wrap(tmp_path, scheme):
    for ones in np.ones((256, 1), np.uint8), sp.csr_array(np.ones((256, 1), bool)):
        product = inline_product(tmp_path, ones, scheme=scheme)[0].to_numpy()
        assert (product.dtype, product.tolist()) == (np.int64, [[256]])


@pytest.mark.parametrize("kind", [np.array, sp.csr_array])
def test_integers_are_exact_up_to_int64_and_refused_beyond(tmp_path, kind):
    a = kind([[2**31 + 1, 2**40], [2**31 - 3, 0], [0, 1]])
    b = kind([[3], [2**31 + 5], [2**50]])
    expected = [[3 * (2**31 + 1) + (2**31 - 3) * (2**31 + 5)], [3 * 2**40 + 2**50]]
    assert inline_product(tmp_path, a, b)[0].to_numpy().tolist() == expected
    with pytest.raises(gcepc.AccuracyError, match=r"int64 ends.*float64"):
        inline_product(tmp_path, a)
    with pytest.raises(gcepc.AccuracyError, match=r"exactly.*planner"):
        inline_product(tmp_path, a, b, scheme=MIXING)


@pytest.mark.parametrize("sparse", [(True, True), (True, False), (False, True), (False, False)])
@pytest.mark.parametrize("scheme", [None, Scheme(k_p=3, groups=2)])
def test_nan_and_infinity_propagate_as_in_scipy(tmp_path, sparse, scheme):
    a, b = random_matrix((60, 40), 0.5), random_matrix((60, 35), 0.5, seed=1)
    a.data[[5, 500]], b.data[[0, 90]] = (np.nan, np.inf), (0, -np.inf)
    a, b = (x if kind else x.toarray() for x, kind in zip((a, b), sparse, strict=True))
    product = inline_product(tmp_path, a, b, scheme=scheme)[0]
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(product.to_numpy(), dense(a.T @ b), atol=1e-12)
    assert gcepc.verify(a, b, product)


def test_mixing_refuses_nan_and_names_its_position(tmp_path):
    a = np.ones((9, 9))
    a[7, 2] = np.nan
    with pytest.raises(gcepc.AccuracyError, match=r"b\[7, 2\] is NaN"):
        inline_product(tmp_path, np.ones((9, 2)), sp.csr_array(a), scheme=MIXING)
    with pytest.raises(gcepc.AccuracyError, match=r"a\[7, 2\] is NaN"):
        inline_product(tmp_path, a, np.ones((9, 2)), matmul=True, scheme=MIXING)


def test_an_rtol_out_of_reach_says_what_to_change(tmp_path):
    a = random_matrix((200, 5), 1)
    papers = Scheme(k_p=14, delta_p=14, groups=27, points="equispaced")
    with pytest.raises(gcepc.AccuracyError, match=r'raise rtol.*points="auto"'):
        inline_product(tmp_path, a, scheme=papers)
    with pytest.raises(gcepc.AccuracyError, match="raise rtol"):
        inline_product(tmp_path, a, rtol=1e-17)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("scheme", [None, PANELS])
def test_explicit_zeros_duplicates_and_unsorted_indices(tmp_path, scheme):
    data, indices = np.array([1e9, 0, -1e9, 2, 3, 1e-9]), np.array([2, 1, 2, 0, 3, 2])
    a = sp.csr_matrix((data.copy(), indices.copy(), [0, 4, 4, 6]), shape=(3, 5))
    product, report = inline_product(tmp_path, a, scheme=scheme)
    assert np.array_equal(a.data, data) and np.array_equal(a.indices, indices)
    assert_contract(product.to_numpy(), a.toarray(), a.toarray(), report.bound)


SHARED = [path.name for path in sorted(DATA.glob("matrices/*"))]


@needs_data
@pytest.mark.parametrize("name", SHARED)
def test_the_shared_matrices(tmp_path, name):
    source = gcepc.open_matrix(DATA / "matrices" / name)
    # The leading columns keep the wide reference quick.
    a = source.to_scipy()
    b = a[:, :120]
    for scheme in None, Scheme(k_a=2, k_p=3, delta_p=2, groups=5):
        exact = scheme is None or "Groebner" not in name
        product, report = inline_product(tmp_path, source, b if exact else b * 1.0, scheme=scheme)
        assert_contract(product.to_numpy(), a, b, report.bound)


@needs_data
def test_groebner_is_exact_by_default(tmp_path):
    path = DATA / "matrices" / "Groebner_id2003_aug.mtx"
    a = gcepc.open_matrix(path).to_scipy()
    product = inline_product(tmp_path, path)[0].to_scipy()
    assert product.dtype == np.int64 and abs(product).max() > 2**31
    assert (product != a.T @ a).nnz == 0
