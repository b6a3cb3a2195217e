"""Helpers that tests in several folders use."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="../shared/data is absent")


def read_mtx(path):
    return scipy.io.mmread(path, spmatrix=False)


def dense(array):
    return np.asarray(array.todense() if hasattr(array, "todense") else array)


def random_matrix(shape, density=0.1, dtype="f8", *, sparse=True, seed=0):
    rng, dtype = np.random.default_rng(seed), np.dtype(dtype)
    if dtype.kind in "biu":
        values = rng.integers(-100 if dtype.kind == "i" else 1, 100, shape)
    else:
        values = rng.standard_normal(shape)
        if dtype.kind == "c":
            values = values + 1j * rng.standard_normal(shape)
    array = (values * (rng.random(shape) < density)).astype(dtype)
    return sp.csr_array(array) if sparse else array


def assert_contract(found, a, b, bound):
    """Every entry of `found` is within bound·‖a_i‖·‖b_j‖ of aᵀb, plus its dtype's rounding."""
    wide = np.clongdouble if "c" in (a.dtype.kind, b.dtype.kind) else np.longdouble
    a, b = (sp.csr_array(x).astype(wide) for x in (a, b))
    truth = (a.T @ b).toarray()
    left, right = (np.sqrt(abs(x).power(2).sum(axis=0)) for x in (a, b))
    found = dense(found)
    assert found.shape == truth.shape
    if found.dtype.kind == "i":
        assert np.array_equal(found, truth)
        return
    info = np.finfo(found.dtype)
    allowed = bound * np.outer(left, right) + info.eps * abs(truth) + info.smallest_subnormal
    assert (abs(found - truth) <= allowed).all()
    possible = ((a != 0).astype(float).T @ (b != 0).astype(float)).toarray() > 0
    assert not found[~possible].any(), "an entry appeared where the patterns allow none"
