from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from gcepc_dask.kernels import combine
from gcepc_dask.kernels.accumulators import DenseSum, RowProducts, SparseSum, to_sparse
from gcepc_dask.kernels.gram import GramSum
from gcepc_dask.kernels.hubs import Hubs
from gcepc_dask.kernels.moments import Moments, statistics_of
from gcepc_dask.kernels.pairs import Pairs
from gcepc_dask.kernels.quotient import Quotient
from gcepc_dask.kernels.scan import Arrangement, scan
from gcepc_dask.kernels.selection import Rule, select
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
    found = np.concatenate(list(total.strips()))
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
    found = sp.vstack(list(total.strips()), format="csr")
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
    panels = list(total.strips())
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
    found = sp.vstack(list(RowProducts(b).strips(left)))
    truth = left @ b
    assert found.nnz == truth.nnz and (found != truth).nnz == 0


@pytest.mark.parametrize("mean", [0, 1e12])
def test_moments_are_the_same_whichever_way_a_block_lies(mean):
    rng = np.random.default_rng(0)
    block = (mean + rng.normal(size=(700, 6))) * (rng.random((700, 6)) < [1, 1, 1, 1, 0.5, 0])
    block[300, 1], block[400, 2], block[:, 3] = np.nan, 1e200, block[:, 3] * 1e-200
    by_rows, by_columns = (statistics_of(np.asarray(block, order=order)) for order in "CF")
    np.testing.assert_allclose(by_columns.to_table()[:, :3], by_rows.to_table()[:, :3])
    for fact in "mean", "spread", "squares":
        np.testing.assert_allclose(getattr(by_columns, fact), getattr(by_rows, fact), rtol=1e-12)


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
    moments = Moments.empty(4)
    for part in array[:7], array[7:]:
        moments.include(sp.csr_array(part) if sparse else part)
    norms = moments.statistics(20).norms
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


@given(st.sampled_from([8, 9, 16, 17, 25, 33, 50, 64]), st.sampled_from("fd"), densities)
def test_sparse_rows_times_any_number_of_vectors(count, dtype, density):
    left = random_matrix((70, 45), density, dtype)
    b = np.random.default_rng(count).normal(size=(45, count))
    found = np.concatenate(list(RowProducts(b).strips(left)))
    np.testing.assert_allclose(found, dense(left).astype(float) @ b, rtol=0, atol=1e-12)


@pytest.mark.parametrize("count", [5, 16, 20])
@pytest.mark.parametrize("run", [128, 2**18])
def test_a_gram_product_over_panels_of_columns_in_any_order(count, run):
    a = random_matrix((300, 12_000), 0.03)
    # Indexing leaves the columns of a row unsorted.
    shuffled = a[:, np.random.default_rng(0).permutation(12_000)]
    assert not shuffled.has_sorted_indices
    x = np.random.default_rng(count).normal(size=(12_000, count))
    total = GramSum(x, run, sparse=True)
    total.add(a, range(300), 2.0)
    total.add(shuffled, range(7, 300), -1.0)
    expected = 2 * a.T @ (a @ x) - shuffled[7:].T @ (shuffled[7:] @ x)
    np.testing.assert_allclose(total.result(), expected, rtol=0, atol=1e-10)


@settings(max_examples=40)
@given(st.integers(0, 999), st.sampled_from([1, 7, 40, 700]), st.data())
def test_a_scan_past_hubs_keeps_what_the_whole_product_would(seed, k, data):
    rng, width = np.random.default_rng(seed), 2000
    # Small whole numbers make every sum exact, with many ties and some that cancel.
    b = (rng.random((30, width)) < np.r_[0.6, 0.3, 0.2, [0.01] * 27][:, None]).astype(float)
    b *= rng.integers(1, data.draw(st.sampled_from([2, 50])), b.shape)
    b[3:] *= rng.choice(data.draw(st.sampled_from([[1], [-1], [1, -1]])), (27, width))
    left = (rng.random((50, 30)) < np.r_[[0.6] * 3, [0.2] * 27]) * rng.choice(
        [1, 1, 2, -1], (50, 30)
    )
    quotient, entries = Quotient(), left @ b
    if data.draw(st.booleans()):
        terms = 2.0 ** rng.integers(4, size=width)
        quotient, entries = Quotient(True, np.zeros(50), terms, np.ones(50)), entries / terms
    threshold = data.draw(st.sampled_from([-np.inf, 2.0, 40.0]))
    # Leaving out nine tenths of the columns spoils the guess at a floor.
    pairs = Pairs(-50, data.draw(st.sampled_from([-51, 1800])))
    rule, floors = Rule(k, threshold, threshold, pairs), np.full(50, threshold)
    operands = sp.csr_array(left, dtype=float), sp.csr_array(b)
    assert len(Hubs.of(operands[1], quotient, wanted=True).lengths) == 3
    found = scan(*operands, Arrangement.plain(50, width), rule, floors, quotient)
    expected = (select(entries, 0, rule).toarray() != 0) * (left @ b)
    np.testing.assert_array_equal(sp.vstack(list(found)).toarray(), expected)
