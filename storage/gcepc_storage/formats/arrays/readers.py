"""Which reader takes an object, or a file of arrays. Each is imported only for its own format."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...errors import InputTypeError
from ...in_memory import in_memory, is_instance, is_sparse
from ...matrix import Matrix
from ..detect import Found
from .tree import Tree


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
        from .zarr_objects import open_zarr_object

        return open_zarr_object(source)
    if is_instance(source, "h5py", "Dataset", "Group"):
        from .hdf5 import tree_of

        return _open_hdf5(*tree_of(source))
    if is_instance(source, "anndata.abc", "CSRDataset", "CSCDataset"):
        return open_object(source.group)
    if is_instance(source, "anndata", "AnnData", "Raw"):
        from .anndata_objects import open_anndata

        return open_anndata(source, open_object)
    if is_instance(source, "pandas", "DataFrame", "Series"):
        from .frames import open_frame

        return open_frame(source)
    raise InputTypeError(
        f"Cannot read a matrix from an object of type {type(source).__name__}. Pass a path, a "
        "URL, a SciPy, NumPy, sparse, Zarr, HDF5 or Dask array, AnnData, or a pandas frame."
    )


def open_arrays(found: Found) -> Matrix:
    if found.kind == "npz":
        from .npz import SparseNpz

        return SparseNpz(found.location)
    if found.kind == "npy":
        from .npy import open_npy

        return open_npy(found.location)
    if found.kind == "10x":
        from .ten_x_folder import TenXFolder

        return TenXFolder(found.location, found.inner)
    if found.kind == "hdf5":
        from .hdf5 import Hdf5Tree

        return _open_hdf5(Hdf5Tree(found.location), found.inner)
    from .anndata_layout import open_element
    from .zarr_store import ZarrTree

    return open_element(ZarrTree(found.location, found.kind == "zipped-zarr"), found.inner)


def _open_hdf5(tree: Tree, inner: str) -> Matrix:
    from .anndata_layout import open_element
    from .ten_x_hdf5 import open_ten_x

    return open_ten_x(tree, inner) or open_element(tree, inner)
