"""Which reader takes an object, or a file of arrays. Each is imported only for its own format."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...errors import InputTypeError
from ...in_memory import in_memory, is_instance, is_sparse
from ...matrix import Matrix
from ..detect import Found


def open_object(source: Any) -> Matrix:
    if isinstance(source, Matrix):
        return source
    if hasattr(source, "__gcepc_matrix__"):
        return open_object(source.__gcepc_matrix__())
    if isinstance(source, np.ndarray) or is_sparse(source):
        return in_memory(source, "The sparse array" if is_sparse(source) else "The array")
    if is_instance(source, "dask.array", "Array"):
        from .dask_array import DaskSource

        return DaskSource(source)
    if is_instance(source, "zarr", "Array", "Group"):
        from .zarr_store import open_zarr_object

        return open_zarr_object(source)
    raise InputTypeError(
        f"Cannot read a matrix from an object of type {type(source).__name__}. Pass a path, a "
        "URL, or a SciPy, NumPy, sparse, Zarr or Dask array."
    )


def open_arrays(found: Found) -> Matrix:
    if found.kind == "npz":
        from .npz import SparseNpz

        return SparseNpz(found.location)
    if found.kind == "npy":
        from .npy import open_npy

        return open_npy(found.location)
    from .anndata_layout import open_element

    if found.kind == "hdf5":
        from .hdf5 import Hdf5Tree

        return open_element(Hdf5Tree(found.location), found.inner)
    from .zarr_store import ZarrTree

    return open_element(ZarrTree(found.location, found.kind == "zipped-zarr"), found.inner)
