"""Arrays of NumPy, SciPy and `sparse` that are in memory."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import blocks
from ..errors import InputError
from ..matrix import Windowed
from ..memory import DenseInMemory, SparseInMemory
from .binary import sparse_dtype


def is_instance(value: Any, module: str, *names: str) -> bool:
    """`isinstance` without the import: an object's module has been imported already."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, n) for n in names))


def is_sparse(array: Any) -> bool:
    return sp.issparse(array) or is_instance(array, "sparse", "SparseArray")


def in_memory(array: Any, name: str) -> Windowed:
    """A NumPy array, or one for which `is_sparse` holds."""
    if isinstance(array, np.ndarray):
        return DenseInMemory(array, name)
    if sp.issparse(array):
        return SparseInMemory(array, name)
    blocks.check_shape(array.shape, name)
    if array.fill_value != 0:
        raise InputError(f"{name} has the fill value {array.fill_value}. Only 0 can be used.")
    coo = array.asformat("coo")
    data = coo.data.astype(sparse_dtype(coo.dtype, name), copy=False)
    matrix = SparseInMemory(sp.coo_array((data, tuple(coo.coords)), shape=coo.shape), name)
    matrix.format = f"sparse.{type(array).__name__} array"
    return matrix
