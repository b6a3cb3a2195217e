"""BLAS's products that add in place, which NumPy lacks. They release the GIL, unlike SciPy's."""

from __future__ import annotations

import ctypes
import functools
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

_PREFIXES = {"f": "s", "d": "d", "D": "z"}


@functools.cache
def _routine(name: str, arguments: int) -> Any:
    address = get_cython_function_address("scipy.linalg.cython_blas", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)


def _call(name: str, dtype: np.dtype, *arguments: Any) -> None:
    """Fortran takes everything by reference: letters, sizes and arrays."""
    held = [np.asarray(x, np.intc) if isinstance(x, int) else np.asarray(x) for x in arguments]
    _routine(_PREFIXES[dtype.char] + name, len(held))(*(x.ctypes.data for x in held))


def _by_columns(matrix: np.ndarray) -> tuple[np.ndarray, int, bool]:
    """An array, its leading dimension, and whether BLAS sees the transpose of `matrix` in it."""
    size = matrix.itemsize
    for view, turned in (matrix, True), (matrix.T, False):
        lead, rest = divmod(view.strides[0], size)
        if view.strides[1] == size and view.shape[1] <= lead < 2**31 and not rest:
            return view, lead, turned
    return np.ascontiguousarray(matrix), matrix.shape[1], True


def add_product(a: np.ndarray, b: np.ndarray, out: np.ndarray, upper: bool = False) -> None:
    """out += aᵀb, for a C-contiguous `out`. With `upper`, b is a, and one triangle is computed."""
    if not (a.size and b.size):
        return
    one, (m, n), k = np.ones((), out.dtype), out.shape, len(a)
    left, left_lead, left_turned = _by_columns(a)
    if upper:
        how = b"N" if left_turned else b"T"
        _call("syrk", out.dtype, b"L", how, n, k, one, left, left_lead, one, out, n)
        return
    # BLAS sees the transpose of `out`, which is bᵀa.
    right, right_lead, right_turned = _by_columns(b)
    forms = b"N" if right_turned else b"T", b"T" if left_turned else b"N"
    _call("gemm", out.dtype, *forms, n, m, k, one, right, right_lead, left, left_lead, one, out, n)
