"""Rows in the types that a store keeps them in, from the store through the vector kernels."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import gcepc_dask as gcepc
from gcepc_dask.kernels.accumulators import RowProducts
from gcepc_dask.kernels.gram import GramSum
from gcepc_dask.worker.slabs import streamed_strips
from support import random_matrix

VALUES = {
    "ones": (lambda x: np.ones_like(x), np.uint8),
    "counts": (lambda x: np.ceil(200 * abs(x) % 200), np.uint8),
    "large counts": (lambda x: np.ceil(6e4 * abs(x) % 6e4), np.uint16),
    "signed": (lambda x: np.ceil(100 * abs(x) % 100) - 50, np.int8),
    "reals": (lambda x: x, np.float64),
}


@pytest.fixture(scope="module", params=VALUES)
def stored(request, tmp_path_factory):
    """Rows long enough for the Gram kernel to take them in several segments."""
    change, dtype = VALUES[request.param]
    a = sp.csr_array(random_matrix((300, 9000), 0.04))
    a.data = change(a.data)
    return a, gcepc.convert(a, tmp_path_factory.mktemp("compact") / "a.zarr"), dtype


@given(top=st.integers(0, 299), height=st.integers(1, 300), limit=st.integers(1, 10**6))
def test_slabs_join_to_the_rows_in_their_stored_types(stored, top, height, limit):
    a, matrix, dtype = stored
    rows = range(top, min(top + height, 300))
    slabs = list(matrix.compact_slabs(rows, range(9000), limit))
    assert all((x.columns.dtype, x.values.dtype) == (np.uint16, dtype) for x in slabs)
    assert all(x.columns.nbytes + x.values.nbytes <= limit or len(x.offsets) == 2 for x in slabs)
    parts = [sp.csr_array(x[::-1], (len(x.offsets) - 1, 9000)) for x in slabs]
    assert (sp.vstack(parts) != a[rows.start : rows.stop]).nnz == 0


def test_a_part_of_the_columns_is_read_as_any_window(stored):
    a, matrix, _ = stored
    (slab,) = matrix.compact_slabs(range(300), range(5, 900), 10**8)
    assert (sp.csr_array(slab[::-1], (300, 895)) != a[:, 5:900]).nnz == 0


@pytest.mark.parametrize("count", [1, 8, 19])
def test_the_kernels_take_them(stored, count):
    a, matrix, _ = stored
    x = np.random.default_rng(0).random((9000, count))
    total = GramSum(x, 2**14, sparse=True)
    for slab in matrix.compact_slabs(*matrix.whole, 10**6):
        total.add_rows(slab, 2.0)
    truth = 2 * a.T @ (a @ x)
    np.testing.assert_allclose(total.result(), truth, atol=1e-12 * abs(truth).max())
    strips = streamed_strips(matrix, range(300), RowProducts(x), 10**5)
    np.testing.assert_allclose(np.concatenate(list(strips)), a @ x, atol=1e-12 * abs(a @ x).max())
