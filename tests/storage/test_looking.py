"""Transposes, indexing and frames, on every kind of matrix."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import gcepc_dask as gcepc
from gcepc_storage.store import stored_matrix
from inline import inline_product
from support import dense, random_matrix

A = random_matrix((30, 70), 0.08, "i8")
GRAM = (A.T @ A).toarray()


@pytest.fixture(scope="module")
def matrices(tmp_path_factory):
    folder = tmp_path_factory.mktemp("looking")
    found = [gcepc.open_matrix(x) for x in (GRAM, sp.csr_array(GRAM), da.from_array(GRAM, 40))]
    for name in "a.mtx", "a.npy", "a.h5ad":
        found.append(gcepc.convert(sp.csr_array(GRAM), folder / name))
    for number, a in enumerate([A, A.toarray()]):
        found.append(inline_product(folder / str(number), a, tiles=(3, 3))[0])
    return found + [matrix.T for matrix in found]


keys = (
    st.integers(-70, 69)
    | st.slices(70)
    | st.lists(st.integers(-70, 69), min_size=3, max_size=3)
    | st.just(np.arange(70) % 24 == 0)
)


@given(keys, st.none() | keys)
def test_indexing_follows_numpy(matrices, rows, cols):
    key = rows if cols is None else (rows, cols)
    for matrix in matrices:
        found = matrix[key]
        assert sp.issparse(found) <= matrix.sparse
        assert np.array_equal(dense(found), GRAM[key]), matrix


def test_counts_diagonals_and_arrays(matrices):
    for matrix in matrices:
        assert matrix.nnz == np.count_nonzero(GRAM)
        assert np.array_equal(matrix.diagonal(), GRAM.diagonal())
        assert np.array_equal(np.asarray(matrix), GRAM)
        assert np.array_equal(
            dense(matrix[np.ix_([5, 1], [69, 0, 5])]), GRAM[[5, 1]][:, [69, 0, 5]]
        )


@pytest.mark.parametrize("name", ["a.zarr", "a.mtx", "a.npy"])
def test_a_transpose_is_a_view_that_can_be_an_operand_or_converted(tmp_path, name):
    matrix = gcepc.convert(A, tmp_path / name)
    assert matrix.T.T is matrix and matrix.T.shape == (70, 30)
    assert np.array_equal(dense(matrix.T[[3, 60], 2:9]), A.toarray().T[[3, 60], 2:9])
    assert np.array_equal(gcepc.convert(matrix.T, tmp_path / "t.zarr").to_numpy(), A.toarray().T)
    for number, (a, b, matmul) in enumerate([(matrix.T, None, False), (matrix, matrix.T, True)]):
        product, report = inline_product(tmp_path / str(number), a, b, matmul=matmul, tiles=(2, 2))
        assert np.array_equal(product.to_numpy(), dense(A @ A.T)) and report.tiles == 3
        assert gcepc.verify(a, b, product, matmul=matmul)


@pytest.mark.parametrize("dtype", ["d", "f", "D"])
def test_a_large_store_loads_sorted(tmp_path, monkeypatch, dtype):
    monkeypatch.setattr(stored_matrix, "_LEAST_ASSEMBLED", 0)
    rng = np.random.default_rng(0)
    a = sp.random_array((3000, 2_000_000), density=3e-6, rng=rng, format="csr").astype(dtype)
    heavy = sp.random_array((2, 2_000_000), density=6e-4, rng=rng).astype(dtype)
    a = sp.vstack([a, heavy, heavy[::-1]], format="csr") if dtype == "d" else a
    found = inline_product(tmp_path, a, tiles=(1, 1) if dtype == "d" else (2, 2))[0].to_scipy()
    assert sp.csr_array((found.data, found.indices, found.indptr)).has_canonical_format
    assert abs(found - a.T @ a).max() < 1e-6


@pytest.mark.parametrize("sparse", [True, False])
def test_rows_of_a_mirrored_tile_of_many_chunks(tmp_path, sparse):
    a = random_matrix((40, 2400), 0.1, "i8")
    product = inline_product(tmp_path, a if sparse else a.toarray(), tiles=(2, 2))[0]
    truth = (a.T @ a).toarray()
    for rows, cols in ([1200, 2399], slice(None)), (list(range(1300, 1390, 3)), slice(77, 1111)):
        assert np.array_equal(dense(product[rows, cols]), truth[rows, cols])
    (tile,) = (tile for tile in product.tiles if tile.transposed)
    file = max(
        (tmp_path / "c.zarr" / "tiles" / tile.name).rglob("c.*"),
        key=lambda path: path.stat().st_size,
    )
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)
    with pytest.raises(gcepc.StoreError, match="checksum"):
        product[list(range(1200, 1260))]


@pytest.mark.parametrize(
    ("key", "error", "message"),
    [
        (70, IndexError, "no row 70"),
        ((0, [1, -71]), IndexError, "no column -71"),
        ((0, 0, 0), IndexError, "2 axes"),
        (1.5, IndexError, "integers, slices"),
        ([True], IndexError, "mask"),
        ("name", KeyError, "no row labels"),
    ],
)
def test_bad_indices(matrices, key, error, message):
    with pytest.raises(error, match=message):
        matrices[0][key]


def test_frames_and_labels_as_indices(client):
    frame = pd.DataFrame([[1.0, 2, 3], [0, 1, 5]], columns=["x", "y", "z"])
    product = gcepc.crossprod(frame, client=client)
    pd.testing.assert_frame_equal(
        product.to_pandas(), frame.T @ frame, check_index_type=False, check_column_type=False
    )
    assert product["y", "z"] == product.T[2, 1] == 11
    assert product.to_pandas(["z", "x"]).index.tolist() == ["z", "x"]
    best = gcepc.crossprod(frame, top_k=2, client=client)
    assert best.to_pandas([2, 1]).values.tolist() == [
        *(["z", "z", 34], ["z", "y", 11], ["y", "z", 11], ["y", "y", 5])
    ]
    with pytest.raises(KeyError, match="No rows have the label 'w'"):
        best["w"]
    vector = gcepc.crossprod(np.ones(2), frame, client=client)
    assert vector[1:].tolist() == [3, 8] and np.asarray(vector).shape == (3,) and vector["z"] == 8
    assert vector.row_labels.tolist() == ["x", "y", "z"] and vector.T is vector
