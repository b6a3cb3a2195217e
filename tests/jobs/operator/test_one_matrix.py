"""An operator stands for its matrix: in every dtype, under every scheme, and to the end."""

import os
import signal

import numpy as np
import pytest
import scipy
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import gcepc_dask as gcepc
from clusters import cluster_of, eventually, pids
from gcepc_dask import Scheme
from reference import assert_gram_contract
from strategies import schemes
from support import assert_contract, dense, random_matrix

DTYPES = "?", "i1", "u1", "i2", "u4", "i8", "f2", "f4", "f8", "c8", "c16"
GRAM_SCHEMES = [
    Scheme(groups=2),
    Scheme(k_p=3, groups=2),
    Scheme(k_p=2, delta_p=2, groups=5),
    Scheme(k_p=3, delta_p=2, groups=3),
]
OTHER_SCHEMES = [Scheme(k_a=2, groups=3), Scheme(k_b=2, k_p=2, delta_p=2)]


def matrix_of(dtype, sparse):
    return random_matrix((61, 9), 0.7, dtype, sparse=sparse and dtype != "f2")


def assert_products(a, scheme, gram):
    with gcepc.encode(a, gram=gram, scheme=scheme, share_workers=True) as op:
        assert set(op.schemes) == {scheme}
        for dtype in "d", "l":
            x, y = (random_matrix((n, 2), 1, dtype, sparse=False) for n in (9, 61))
            wide = dense(a).astype(np.result_type(a.dtype, "i8"))
            if gram:
                assert_gram_contract(op @ x, wide, x)
            else:
                assert_contract(op @ x, wide.T, x, 1e-10)
                assert_contract(op.T @ y, wide, y, 1e-10)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("sparse", [False, True])
def test_every_dtype_under_each_kind_of_scheme(dtype, sparse):
    for scheme in GRAM_SCHEMES:
        assert_products(matrix_of(dtype, sparse), scheme, gram=True)
    for scheme in GRAM_SCHEMES[2:] + OTHER_SCHEMES:
        assert_products(matrix_of(dtype, sparse), scheme, gram=False)


@settings(max_examples=20)
@given(st.sampled_from(DTYPES), st.booleans(), schemes(12))
def test_any_dtype_under_any_scheme(dtype, sparse, scheme):
    assert_products(matrix_of(dtype, sparse), scheme, gram=False)


def test_a_gram_product_that_overflows_is_an_error():
    with gcepc.encode(np.full((4, 2), 1e200), gram=True) as op, pytest.raises(gcepc.AccuracyError):
        op @ np.ones(2)


@pytest.mark.skipif(np.lib.NumpyVersion(scipy.__version__) < "1.18.0", reason="no batches yet")
@pytest.mark.parametrize("gram", [False, True])
@pytest.mark.parametrize("sparse", [False, True])
def test_batches_of_vectors_and_of_matrices(gram, sparse):
    a = random_matrix((7, 5), 0.8, "D", sparse=sparse)
    whole = dense(a.conj().T @ a if gram else a)
    with gcepc.encode(a, gram=gram) as op:
        for view, truth in (op, whole), (op.T, whole.T), (op.H, whole.conj().T):
            height, width = truth.shape
            for batch in (width,), (3,), (2, 3), (0,):
                x, y = (np.random.default_rng(0).random((*batch, n)) for n in (width, height))
                np.testing.assert_allclose(view.matvec(x), x @ truth.T)
                np.testing.assert_allclose(view.rmatvec(y), y @ truth.conj())
            stack = np.random.default_rng(0).random((width, width, 2))
            np.testing.assert_allclose(view @ stack, truth @ stack)


@pytest.mark.parametrize("gram", [False, True])
def test_vectors_of_another_length_never_reach_the_kernels(gram):
    with gcepc.encode(sp.eye_array(5).tocsr(), gram=gram) as op:
        for height in 4, 6:
            with pytest.raises(gcepc.InputError, match="takes vectors of 5"):
                op._matmat(np.ones((height, 2)))


@pytest.mark.parametrize("gram", [False, True])
def test_a_source_that_changes_gives_the_old_answer_or_an_error(tmp_path, gram):
    a, x, path = random_matrix((60, 8), 1, sparse=False), np.ones(8), tmp_path / "a.npy"
    np.save(path, a)
    truth = a.T @ (a @ x) if gram else a @ x
    with cluster_of(2) as client, gcepc.encode(path, gram=gram, client=client, stragglers=0) as op:
        before = path.stat()
        np.save(path, 2 * a)
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
        np.testing.assert_allclose(op @ x, truth)
        holder = next(address for address, keys in client.has_what().items() if keys)
        os.kill(pids(client)[holder], signal.SIGKILL)

        def refuses():
            try:
                np.testing.assert_allclose(op @ x, truth)
            except gcepc.InputError as error:
                return "a.npy has changed since it was encoded" in str(error)

        eventually(refuses)
        assert refuses()


def test_what_the_shares_cannot_take_is_not_answered_from_a_changed_source(tmp_path):
    np.save(path := tmp_path / "a.npy", np.ones((6, 2), int))
    with gcepc.encode(path) as op:
        np.save(path, np.full((6, 2), 2))
        with pytest.raises(gcepc.InputError, match="has changed"):
            op @ np.array([2**60, 1])


def test_a_source_that_was_copied_may_change(tmp_path):
    (path := tmp_path / "a.csv").write_text("row,col,value\n0,0,1\n1,1,2\n")
    with gcepc.encode(path) as op:
        path.unlink()
        assert (op @ np.array([2**60, 1])).tolist() == [2**60, 2]
