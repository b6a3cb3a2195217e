"""Helpers that tests in several folders use."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from gcepc_dask.planning.workload import Operand
from gcepc_storage.matrices.profile import Profile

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


def described(name, shape, per_row, skew=0.0):
    """An operand that exists only as statistics. Without `per_row` it is dense."""
    profile = Profile.empty(shape)
    entries = shape[0] * min(shape[1], per_row or shape[1])
    for axis, other in (profile.rows, shape[1]), (profile.cols, shape[0]):
        widths = np.diff(axis.edges)
        weights = widths * np.arange(1.0, len(widths) + 1) ** -(skew if per_row else 0)
        axis.counts[:] = np.minimum(np.ceil(entries * weights / weights.sum()), widths * other)
        axis.peaks[:] = np.minimum(other, 2 * axis.counts // np.maximum(widths, 1) + 1)
    profile.largest, profile.smallest = 1.0, 1e-3
    grain = shape[1] if per_row else min(1024, shape[1])
    return Operand(name, profile, np.dtype(float), bool(per_row), grain)
