"""Helpers that tests in several folders use."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="../shared/data is absent")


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
