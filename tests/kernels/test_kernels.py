from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from gcepc_dask.kernels import combine
from gcepc_dask.kernels.accumulators import DenseSum, RowProducts, SparseSum, to_sparse
from gcepc_dask.kernels.scaling import Norms
from support import dense, random_matrix

densities = st.sampled_from([0, 0.003, 0.05, 0.3, 1])
sides = st.sampled_from([1, 2, 33, 70, 600])
dtypes = st.sampled_from("dlD")


def pairs(data, dtype, sparse):
    m, n = data.draw(sides), data.draw(sides)
    heights = data.draw(st.lists(st.integers(0, 60), min_size=1, max_size=3))
    return [
        tuple(
            random_matrix(
                (rows, width), data.draw(densities), dtype, sparse=kind, seed=rows + width
            )
            for width, kind in zip((m, n), sparse, strict=True)
        )
        for rows in heights
    ]


@given(st.data(), dtypes, st.tuples(st.booleans(), st.booleans()), st.booleans())
def test_a_dense_sum_of_any_pairing(data, dtype, sparse, symmetric):
    terms = [(a, a if symmetric else b) for a, b in pairs(data, dtype, sparse)]
    expected = sum(dense(a).T @ dense(b) for a, b in terms)
    total = DenseSum(expected.shape, dtype, symmetric=symmetric, run=16)
    for a, b in terms:
        total.add(a, b)
    found = np.concatenate(list(total.panels()))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11)
    assert np.array_equal(to_sparse(found).toarray(), found)


@given(st.data(), dtypes)
def test_a_sparse_sum_has_no_duplicates_and_no_zeros(data, dtype):
    terms = pairs(data, dtype, (True, True))
    # A term and its negative cancel exactly in integers.
    terms += [(terms[0][0], -terms[0][1])] * (dtype == "l")
    expected = sum(dense(a).T @ dense(b) for a, b in terms)
    total = SparseSum(expected.shape, dtype)
    for a, b in terms:
        total.add(a, b)
    found = sp.vstack(list(total.panels()), format="csr")
    assert found.nnz == np.count_nonzero(expected)
    np.testing.assert_allclose(found.toarray(), expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("shape", [(300, 2000), (40_000, 3_000_000)])
def test_a_sparse_sum_over_many_panels(shape):
    rng = np.random.default_rng(0)
    a = sp.random_array(shape, density=8 / shape[1], rng=rng, format="csr")
    heavy = sp.random_array((1, shape[1]), density=1200 / shape[1], rng=rng)
    a = sp.vstack([a, heavy], format="csr")
    total = SparseSum((shape[1], shape[1]), "d")
    total.add(a, a)
    panels = list(total.panels())
    assert len(panels) > 1
    assert abs(sp.vstack(panels) - a.T @ a).max() < 1e-13


@pytest.mark.parametrize("width", [63, 4097, 70_000, 2**18, 2**18 + 1])
@pytest.mark.parametrize("clustered", [False, True])
def test_rows_of_every_length_for_their_width(width, clustered):
    rng, lengths = np.random.default_rng(width), np.minimum(width, 2 ** np.arange(19))
    places = [
        np.arange(width - n, width) if clustered else rng.choice(width, n, replace=False)
        for n in lengths
    ]
    rows = np.repeat(np.arange(len(lengths)), lengths)
    b = sp.csr_array((rng.choice([-1.0, 1.0], len(rows)), (rows, np.concatenate(places))))
    # Each row adds two of b's, in which some entries cancel.
    left = sp.csr_array(np.eye(len(lengths)) + np.eye(len(lengths), k=-1))
    found = sp.vstack(list(RowProducts(b).panels(left)))
    truth = left @ b
    assert found.nnz == truth.nnz and (found != truth).nnz == 0


def test_nan_reaches_only_what_scipy_lets_it():
    a = random_matrix((50, 40), 0.6)
    a.data[[3, 300]] = np.nan, np.inf
    a.data[7] = 0
    for b in a, a.toarray():
        total = DenseSum((40, 40), "d", finite=False)
        total.add(a, b)
        np.testing.assert_allclose(total.result(), dense(a.T @ b), atol=1e-13)


@given(st.lists(st.integers(-1040, 1015), min_size=4, max_size=4), st.booleans(), dtypes)
def test_norms_at_any_magnitude(exponents, sparse, dtype):
    base = random_matrix((20, 4), 0.5, "l", sparse=False) * (1 + 1j if dtype == "D" else 1.0)
    array = base * 2.0 ** np.array(exponents)
    norms = Norms.zeros(4)
    for part in array[:7], array[7:]:
        norms.include(sp.csr_array(part) if sparse else part)
    found = np.ldexp(norms.fraction, norms.exponent - exponents)
    np.testing.assert_allclose(found, np.linalg.norm(base, axis=0), rtol=1e-14)
    np.testing.assert_allclose(np.linalg.norm(norms.divide(array), axis=0), 1, rtol=1e-14)


@given(dtypes, sides, densities, st.integers(0, 5), st.sampled_from([0, 2**24]))
def test_a_sum_of_sparse_blocks_whose_rows_are_unsorted(dtype, width, density, count, merged_bytes):
    rng, terms, truth = np.random.default_rng(count), [], np.zeros((9, width), dtype)
    for seed in range(count):
        block = random_matrix((9 - seed, width), density, dtype, seed=seed)
        block = sp.csr_array(block[:, rng.permutation(width)])
        terms.append((weight := 1 if dtype == "l" else seed - 1.0, block))
        truth[: 9 - seed] += weight * dense(block)
    with mock.patch.object(combine, "_MERGED_BYTES", merged_bytes):
        total = combine.weighted_sum(terms, truth.shape, dtype, sparse=True)
    assert total.dtype == dtype
    np.testing.assert_allclose(total.toarray(), truth, atol=1e-13)
